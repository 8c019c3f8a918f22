"""Watches one primary with MONITOR while that is within the budget, and rests while it is not."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from math import inf

from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Primary, RefusedError
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Call, Request, ask
from cachepolicies_redis._proxy.settings import Credentials, StartupError
from cachepolicies_redis._proxy.upstream.connection import Connection
from cachepolicies_redis._proxy.upstream.node import Node
from cachepolicies_redis._proxy.upstream.shortfalls import is_refusal
from cachepolicies_redis._watch import budget
from cachepolicies_redis._watch.budget import Load, Reading, Spending
from cachepolicies_redis._watch.inference import Doubt, Habits, Inference
from cachepolicies_redis._watch.lines import parse_line

log = logging.getLogger("cachepolicies.watch")

POLL_SECONDS = 0.25
_REST_SECONDS = 5.0  # between two samples, so that they take a twentieth of the time or so
_PATIENCE_SECONDS = 2.0  # for the write that would show an unprobed read to be a miss
_OVERCOUNT = 1.2  # times Redis's count of misses, past which they cannot be put down to its lag
_PROBES_A_POLL = 500
_PROBES = [(b"MEMORY", b"USAGE"), (b"EXISTS",)]  # Neither counts as a use of the key.
_READ_AT_ONCE = 64 * 1024  # bytes, after which the socket is emptied again
_GATHERING_SECONDS = 0.004  # between small reads, so that Redis need not wake this process for each command
_USE_THE_PROXY = "`cachepolicies proxy --cache-aside GLOB` measures the same without it"


class Tap:
    """`figures` adds up what is reported, for all primaries. `send` runs a command in a database."""

    def __init__(
        self,
        primary: Primary,
        node: Callable[[], Node],
        send: Callable[[int, Request], object],
        credentials: Credentials | None,
        meter: Meter,
        habits: Habits,
        figures: Counter[str],
    ) -> None:
        self.inference = Inference(meter, habits, _PATIENCE_SECONDS, self._probe)
        self.reading = Reading(0.0, {})
        self.is_suspended = False  # The process is about to be stopped, and could not read.
        self._primary = primary
        self._node = node
        self._send = send
        self._credentials = credentials
        self._meter = meter
        self._figures = figures
        self._connection: Connection | None = None
        self._attached_to: Node | None = None
        self._rests_until = self._misses_in_redis = 0.0
        self._spending = Spending()
        self._unread: deque[bytes] = deque()
        self._unread_bytes = 0
        self._partial: list[bytes] = []  # the start of a line
        self._is_reading = self._is_timed = False
        self._probes, self._probes_left = list(_PROBES), _PROBES_A_POLL

    @property
    def is_attached(self) -> bool:
        return self._connection is not None

    async def start(self) -> None:
        """Refuses to start where it would do harm, or could never work."""
        try:
            await self._read_info()
            await asyncio.sleep(2 * POLL_SECONDS)
            load = await self._read_info()
        except RefusedError as error:
            raise StartupError(f"cannot read INFO, which tells what watching would cost: {error}") from None
        if load.would_saturate:
            raise StartupError(
                f"watching would slow Redis at {self._node().address}: {load}. Try a quieter time; or "
                + _USE_THE_PROXY
            )
        if (refusal := await self._attach()) is not None:
            raise StartupError(f"Redis refuses MONITOR ({resp.refusal_text(refusal)}); {_USE_THE_PROXY}")

    async def run(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            self._probes_left = _PROBES_A_POLL
            try:
                load = await self._read_info()
            except RefusedError:
                self.detach()
                continue
            if not self.is_attached:
                if time.monotonic() >= self._rests_until and load.may_be_sampled:
                    await self._attach_again()
            elif self._node() is not self._attached_to:
                self.detach()
            elif load.busy > budget.MOST_BUSY:
                self._rest(
                    f"Redis was {load.busy:.0%} busy, and the budget is {budget.MOST_BUSY:.0%} of a core"
                )

    async def finish(self) -> None:
        """Takes a last reading, so that Redis's counts cover all that was seen."""
        try:
            await asyncio.wait_for(self._read_info(), 4 * POLL_SECONDS)
        except (RefusedError, TimeoutError):
            pass
        self.detach()

    async def _read_info(self) -> Load:
        # Taken before asking, so that Redis has counted every one of these misses when it answers.
        was_attached, misses = self.is_attached, self.inference.misses
        fields = await self._primary.info(b"default")
        before, after = self.reading, Reading(time.monotonic(), fields)
        self.reading = after
        if before.fields and (evicted := after["evicted_keys"] - before["evicted_keys"]) > 0:
            self._figures["evicted_by_redis"] += int(evicted)
            self.inference.distrust()
        if was_attached:
            self._figures["attached_milliseconds"] += round(1000 * (after.at - before.at))
            for name in ("keyspace_hits", "keyspace_misses"):
                self._figures[name] += int(max(after[name] - before[name], 0))
            self._misses_in_redis += max(after["keyspace_misses"] - before["keyspace_misses"], 0)
            is_counted = b"keyspace_misses" in fields
            self.inference.overcounts = is_counted and misses > _OVERCOUNT * self._misses_in_redis
        return Load.between(before, after)

    # Attaching and detaching.

    async def _attach(self) -> bytes | None:
        """Returns the error, if it fails."""
        node = self._node()
        connection = node.dialer.new_connection(self)
        await node.dialer.connect(connection, self._credentials, 0, 2)
        if self.is_suspended:
            connection.close()
        if connection.failure is not None:
            return connection.failure
        connection.tunnel()
        connection.begin()
        self._connection, self._attached_to, self._is_timed = connection, node, False
        self._spending = Spending()
        if resp.is_error(reply := await ask(connection.send_early, b"MONITOR")):
            self.detach()
            return reply
        return None

    async def _attach_again(self) -> None:
        self._meter.misses.open.clear()  # They may have been filled meanwhile.
        self.inference.now = max(self.inference.now, time.monotonic() - POLL_SECONDS)
        self.inference.distrust()
        if (refusal := await self._attach()) is not None and not resp.is_outage(refusal):
            log.warning("cannot attach again: %s", resp.refusal_text(refusal))
            self._rests_until = time.monotonic() + _REST_SECONDS

    def _rest(self, reason: str) -> None:
        if not self._figures["detachments"]:
            log.warning("%s, so it is watched in samples for as long as that lasts", reason)
        self._figures["detachments"] += 1
        self._rests_until = time.monotonic() + _REST_SECONDS
        self.detach()

    def detach(self) -> None:
        if self._connection is not None:
            self._connection.close()

    def connection_ending(self, connection: Connection) -> None:
        if connection is self._connection:
            self._connection, self._unread_bytes, self._partial = None, 0, []
            self._unread.clear()
            self.inference.tell(everything=True)

    # The stream.

    def pushed(self, frame: bytes) -> None:
        self._unread.append(frame)
        self._unread_bytes += len(frame)
        if self._unread_bytes > budget.MOST_UNREAD:
            self._rest(f"more than {budget.MOST_UNREAD // 2**20} MiB of MONITOR's output was unread")
            return
        if len(frame) < _READ_AT_ONCE and self._connection is not None:
            self._connection.set_paused(True)
            asyncio.get_running_loop().call_later(_GATHERING_SECONDS, self._connection.set_paused, False)
        if not self._is_reading:
            self._read_some()

    def _read_some(self) -> None:
        self._is_reading = False
        if not self._unread:
            return
        data = self._unread.popleft()
        if len(data) > _READ_AT_ONCE:
            self._unread.appendleft(data[_READ_AT_ONCE:])
            data = data[:_READ_AT_ONCE]
        *texts, rest = data.split(b"\n")
        if texts:
            texts[0], self._partial = b"".join([*self._partial, texts[0]]), []
            self._unread_bytes -= sum(map(len, texts)) + len(texts)
        self._partial.append(rest)
        if self._unread:
            self._is_reading = True
            asyncio.get_running_loop().call_soon(self._read_some)
        if texts:
            self._take(texts)

    def _take(self, texts: list[bytes]) -> None:
        inference, size = self.inference, 0
        for text in texts:
            try:
                line = parse_line(text[:-1])
                if not self._is_timed:
                    self._is_timed, inference.clock_offset = True, time.monotonic() - line.time
                size += sum(map(len, line.args))
                inference.take(line)
            except (ValueError, IndexError):  # Redis shows a command before it finds it malformed.
                pass
        self._figures["commands"] += len(texts)
        inference.tell()
        if self._spending.is_excessive(budget.cost_of(len(texts), size), inference.now):
            self._rest("Redis was spending too long on showing what is written to it")
        elif inference.now > -inf and time.monotonic() - inference.now > budget.LONGEST_LAG:
            self._rest(f"MONITOR's output was read more than {budget.LONGEST_LAG:g} s late")

    # Probes.

    def _probe(self, db: int, key: bytes, doubt: Doubt) -> None:
        if self._probes and self._probes_left:
            self._probes_left -= 1
            self._figures["probes"] += 1
            self._send(db, Call([*self._probes[0], key], partial(self._probed, self._probes[0], doubt)))

    def _probed(self, probe: tuple[bytes, ...], doubt: Doubt, reply: bytes) -> None:
        if not resp.is_error(reply):
            doubt.is_answered, doubt.size = True, resp.number_in(reply) or None
            self.inference.tell()
        elif is_refusal(reply) and probe in self._probes:
            self._probes.remove(probe)
