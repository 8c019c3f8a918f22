"""Turns one client's commands and replies into the core's events."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import groupby
from math import inf

from cachepolicies_redis._proxy.cache_aside.clock import read_clock
from cachepolicies_redis._proxy.cache_aside.core import commands
from cachepolicies_redis._proxy.cache_aside.core.blocks import Connection
from cachepolicies_redis._proxy.cache_aside.core.commands import Lookup, Write
from cachepolicies_redis._proxy.cache_aside.core.families import Family
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Call, Request


class Feed:
    """`send` runs a command under the client's login. `filled` hears that a block may have begun."""

    def __init__(
        self,
        meter: Meter,
        send: Callable[[Request], object],
        filled: Callable[[], object],
        report_bug: Callable[[Exception], object],
    ) -> None:
        self.meter = meter
        self.report_bug = report_bug  # Not even another package's policy may keep a reply from its client.
        self.connection = Connection()
        self._send = send
        self._filled = filled

    def now(self) -> float:
        return read_clock(self.meter.clock)

    def lookups(self, request: Request, reply: bytes) -> list[Lookup]:
        """Those of cache-aside keys."""
        name, covers = request.command.name, self.meter.index.covers
        if name not in commands.READS or resp.is_error(reply):
            return []
        return [each for each in commands.lookups(name, request.args, reply) if covers(each.name)]

    def may_store(self, request: Request) -> bool:
        """Whether it stores a cache-aside key, or is a script that might."""
        command = request.command
        stores = command.name in commands.WRITES or command.runs_script
        return bool(stores) and any(map(self.meter.index.covers, command.keys(request.args)))

    def read(self, db: int, lookups: list[Lookup]) -> list[Family]:
        self.now()
        return self.meter.read(self.connection, db, lookups)

    def transacted(self, db: int, outcomes: Iterable[tuple[Request, bytes]]) -> None:
        """A transaction has one caller, so a run of reads in it counts as one MGET."""
        for _, group in groupby(outcomes, lambda outcome: outcome[0].command.name in commands.READS):
            run = list(group)
            if lookups := [each for outcome in run for each in self.lookups(*outcome)]:
                self.read(db, lookups)
            for request, reply in run:
                self.changed(db, request, reply)

    def changed(self, db: int, request: Request, reply: bytes) -> None:
        """For any command. Only those that write have anything to tell."""
        command, args, meter = request.command, request.args, self.meter
        if reply.startswith(b"-OOM") and command.name in commands.WRITES:
            for write in commands.writes(command.name, args, None, 0.0):
                meter.refused(db, write)
        if not command.effect or resp.is_error(reply):
            return
        self.now()
        if not meter.changed(self.connection, db, command.name, args, reply, time.time()):
            for name in {name for name in command.keys(args) if meter.awaits(self.connection, db, name)}:
                self._ask_after(db, name, max(map(len, args)))
        self._filled()

    def _ask_after(self, db: int, name: bytes, likely_size: int) -> None:
        """A script, or a command that is not understood, has named a missed key, and may have filled it."""
        lengths: list[bytes] = []
        self._send(Call([b"STRLEN", name], lengths.append))
        self._send(Call([b"PTTL", name], partial(self._told, db, name, likely_size, lengths)))

    def _told(self, db: int, name: bytes, likely_size: int, lengths: list[bytes], reply: bytes) -> None:
        if (life := resp.number_in(reply)) is not None and life != -2:
            size = (resp.number_in(lengths[0]) if lengths else None) or likely_size
            self.now()
            try:  # For all that is known, a script has stored it with NX, as a lock.
                write = Write(name, size, life / 1000 if life >= 0 else inf, claims=True)
                self.meter.stored(self.connection, db, write)
            except Exception as error:
                self.report_bug(error)
            self._filled()

    def close(self) -> None:
        self.now()
        self.meter.closed(self.connection)
