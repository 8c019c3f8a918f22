"""One connection's reads that are waiting for a fill, or may come to.

Waiting only delays a reply: the client gets one that Redis gave to that very command, and never an error in
place of its nil. Replies leave in order, so one that is held holds up all behind it, and a multiplexing
client's filler may need those. So a read waits only while everything behind it is waiting too. Otherwise it
gets its nil, which also keeps it from seeing its own connection's later writes. The exception is the fill
itself, from the connection that was left to make it, if it comes too late to be of one pipeline with the
read.
"""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable, Container
from functools import partial

from cachepolicies_redis._proxy.cache_aside.core import commands
from cachepolicies_redis._proxy.cache_aside.core.commands import Lookup
from cachepolicies_redis._proxy.cache_aside.core.misses import KeyField
from cachepolicies_redis._proxy.cache_aside.core.waits import Wait
from cachepolicies_redis._proxy.cache_aside.feed import Feed
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Request

log = logging.getLogger("cachepolicies.proxy")

Deliver = Callable[[Request, bytes], object]
ReadAgain = Callable[[Request, Callable[[bytes], object]], object]

_PIPELINE_SECONDS = 0.005  # Commands that are sent together arrive within this.
_LEAST_TIMEOUT = 0.02  # A client that leaves sooner has only finished sending.
_SHARE_OF_TIMEOUT = 0.8


class _Held:
    def __init__(self, db: int, awaited: list[KeyField]) -> None:
        self.db = db
        self.awaited = {name for _, name, _ in awaited}  # what it lacked at first
        self.since = asyncio.get_running_loop().time()  # This clock stands still while a batch is taken.
        self.is_reading = False
        self.is_overdue = False  # It must end as soon as it has read again.
        self.timers: dict[str, asyncio.TimerHandle] = {}
        self.wait: Wait


def _missing(db: int, lookups: list[Lookup]) -> list[KeyField]:
    return [(db, each.name, each.field) for each in lookups if each.size is None]


class Holds:
    def __init__(self, feed: Feed, deliver: Deliver, read_again: ReadAgain) -> None:
        # The caller adds those that may wait, in the client's order, and takes the first off if it will not.
        self.reads: list[Request] = []
        self._held: dict[Request, _Held] = {}
        self._feed = feed
        self._waits = feed.meter.waits
        self._deliver = deliver
        self._read_again = read_again
        self._fill: Request | None = None

    def followed_by(self, request: Request) -> None:
        """A command that cannot wait has been taken."""
        if self._is_own_fill(request):
            self._fill = request
            sent_before = asyncio.get_running_loop().time() - _PIPELINE_SECONDS
            self.give_up(spared={read for read, held in self._held.items() if held.since < sent_before})
        else:
            self.give_up()

    def written(self, request: Request) -> None:
        if request is self._fill:
            self._fill = None
            self._make_way(len(self.reads))

    def _make_way(self, count: int) -> None:
        """Ends the waits of the first reads. One that is already fetching the value may finish."""
        ahead = self.reads[:count]
        fetching = {read: None for read in ahead if read in self._held and self._held[read].is_reading}
        self.reads[:count] = fetching
        for read in ahead:
            if read in fetching:
                self._held[read].is_overdue = True
            else:
                self._give_up(read)

    def _is_own_fill(self, request: Request) -> bool:
        if len(request.args) < 3 or request.command.name not in commands.WRITES or self._fill is not None:
            return False
        return any(
            miss is not None and miss.place[1] == request.args[1] and miss.holder is self._feed.connection
            for miss in (held.wait.miss for held in self._held.values())
        )

    def begin(self, request: Request, db: int, lookups: list[Lookup], asked_at: float) -> bool:
        """For one of `reads`, which Redis has answered. Returns whether it waits."""
        if not (missing := _missing(db, lookups)):
            return False
        held = _Held(db, missing)
        held.wait = Wait(self._feed.connection, missing, self._feed.now(), partial(self._wake, request))
        if not self._goes_on(held, asked_at):
            return False
        self._held[request] = held
        held.timers["limit"] = asyncio.get_running_loop().call_later(self._waits.limit, self._expire, request)
        return True

    def _goes_on(self, held: _Held, asked_at: float) -> bool:
        now = self._feed.now()
        if (until := self._waits.hold(held.wait, asked_at)) is None:
            return False
        if "lease" in held.timers:
            held.timers["lease"].cancel()
        held.timers["lease"] = asyncio.get_running_loop().call_later(until - now, held.wait.wake)
        return True

    def pass_by(self, request: Request) -> None:
        """Its reply is ready, so those ahead of it may not wait."""
        if request in self.reads:
            place = self.reads.index(request)
            del self.reads[place]
            self._make_way(place)

    def give_up(self, spared: Container[Request] = ()) -> None:
        reads = [read for read in self.reads if read not in spared]
        self.reads[:] = [read for read in self.reads if read in spared]
        for read in reads:
            self._give_up(read)

    def client_left(self) -> None:
        """It may have timed out, so from now on no read is held for as long."""
        now, waits = self._feed.now(), self._waits
        seconds = max((now - held.wait.began for held in self._held.values()), default=0.0)
        if seconds >= _LEAST_TIMEOUT and _SHARE_OF_TIMEOUT * seconds < waits.limit:
            waits.limit = _SHARE_OF_TIMEOUT * seconds
            log.warning(
                "a client disconnected after --fill-wait had held its read for %.3f s, which may be its "
                "timeout; no read is now held for more than %.3f s",
                *(seconds, waits.limit),
            )

    def close(self) -> None:
        self.client_left()
        for request in list(self._held):
            self._waits.leave(self._release(request).wait)
        self.reads.clear()

    def _expire(self, request: Request) -> None:
        self.pass_by(request)
        self._give_up(request)

    def _give_up(self, request: Request) -> None:
        if request in self._held:
            assert request.reply is not None
            self._end(request, request.reply)

    def _wake(self, request: Request) -> None:
        if (held := self._held.get(request)) is not None and not held.is_reading:
            held.is_reading = True
            # Not at once: write-back may answer it at once, and the core is in the middle of an event.
            asyncio.get_running_loop().call_soon(self._ask, request)

    def _ask(self, request: Request) -> None:
        if request in self._held:
            self._read_again(request, partial(self._answered, request, self._feed.now()))

    def _answered(self, request: Request, asked_at: float, reply: bytes) -> None:
        if (held := self._held.get(request)) is None:
            return
        held.is_reading = False
        if not resp.is_error(reply):
            held.wait.places = _missing(held.db, self._feed.lookups(request, reply))
            if held.wait.places and not held.is_overdue and self._goes_on(held, asked_at):
                return
        self.pass_by(request)
        if resp.is_error(reply):
            self._give_up(request)
        else:
            self._end(request, reply)

    def _release(self, request: Request) -> _Held:
        held = self._held.pop(request)
        for timer in held.timers.values():
            timer.cancel()
        return held

    def _end(self, request: Request, reply: bytes) -> None:
        held, now = self._release(request), self._feed.now()
        lookups = self._feed.lookups(request, reply)
        held.wait.places = _missing(held.db, lookups)
        self._waits.end(held.wait)
        try:
            for lookup, family in zip(lookups, self._feed.read(held.db, lookups), strict=True):
                if lookup.name in held.awaited:
                    family.count_wait(
                        (now - held.wait.began) / len(held.awaited), found=lookup.size is not None
                    )
            self._feed.changed(held.db, request, reply)
        except Exception as error:
            self._feed.report_bug(error)
        self._deliver(request, reply)
