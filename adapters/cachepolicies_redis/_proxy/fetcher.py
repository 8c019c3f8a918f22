"""Serves the reads that the near cache missed: it joins a fetch in flight, or starts one.

A read that Redis may run out of its client's order is marked `movable`, and that client's next write then
waits for it. So no read is moved across a write.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from cachepolicies._histogram import BATCH_BOUNDS, SECONDS_BOUNDS, Histogram
from cachepolicies_redis._proxy import command_rules as rules
from cachepolicies_redis._proxy import resp
from cachepolicies_redis._proxy.flight import Flight
from cachepolicies_redis._proxy.prefetch import Siblings
from cachepolicies_redis._proxy.request import Call, Request

if TYPE_CHECKING:
    from cachepolicies_redis._proxy.hub import Hub
    from cachepolicies_redis._proxy.link import Link
    from cachepolicies_redis._proxy.near import Key
    from cachepolicies_redis._proxy.scope import Scope

# The variant of an MGET's keys for a user who may be allowed only one of GET and MGET.
MGET_ONLY = b"mget"
_HASH_READS = rules.FIELD_READS | rules.WHOLE_HASH_READS


class Fetcher:
    def __init__(self, hub: Hub) -> None:
        self.misses = self.delayed_hits = self.errors = self.prefetched = 0
        self.durations = Histogram(SECONDS_BOUNDS)
        self.batches = Histogram(BATCH_BOUNDS)
        self.siblings = Siblings(hub.blocks, hub.settings.prefetch) if hub.settings.prefetch else None
        self._hub = hub
        self._agenda = hub.agenda
        self._near = hub.near
        self._batch_sizes: dict[Link, int] = {}  # in this pass of the event loop
        self._block_lanes: dict[tuple[int, bytes], Scope] = {}

    def fetch(self, scope: Scope, key: Key, request: Request, may_move: bool) -> None:
        """`may_move`: the client has nothing in flight that this read must follow."""
        flight = self._near.flights.get(key)
        if flight is not None:
            self.join(flight)
            if self._is_unsent(flight):
                flight.follow(partial(self._followed_in_order, flight, request))
            else:
                request.movable = True
                flight.follow(partial(self._followed, scope, request))
            return
        lane = self.lane(scope, key[1]) if may_move and scope.lanes else scope
        flight = self.launch(lane, key, request.command.name)
        self.miss(key, flight)
        if flight is None:
            self._hub.router.send(scope, request)
            return
        flight.on_lane = lane is not scope
        request.movable = flight.on_lane
        self._read(lane, flight, request.command.name, request.args, request)
        if self.siblings is not None:
            self.prefetch(scope, lane, key)

    def _is_unsent(self, flight: Flight) -> bool:
        unsent = flight.round_trip == self._hub.counters.round_trips
        return unsent and not flight.on_lane and not flight.from_mget

    def _followed_in_order(self, flight: Flight, request: Request, reply: bytes | None) -> None:
        request.resolve(flight.reply)

    def _followed(self, scope: Scope, request: Request, reply: bytes | None) -> None:
        if reply is None:
            self._hub.router.send(scope, request)
        else:
            request.resolve(reply)

    def join(self, flight: Flight) -> None:
        self.delayed_hits += 1
        if self._hub.recorder is not None:
            self._hub.recorder.read(flight.key)

    def miss(self, key: Key, flight: Flight | None) -> None:
        self.misses += 1
        recorder = self._hub.recorder
        if recorder is not None and flight is not None:
            flight.row = recorder.read(key, pending=True)
        elif recorder is not None:
            recorder.read(key)
            recorder.invalidate(key)

    def lane(self, scope: Scope, name: bytes) -> Scope:
        """The least busy connection, unless one already has misses of this block to send."""
        if not scope.lanes:
            return scope
        block = scope.owner, self._hub.blocks.of(name)
        lane = self._block_lanes.get(block)
        if lane is None:
            if not self._block_lanes:
                self._agenda.defer(self)
            lane = self._block_lanes[block] = min(scope.lanes, key=lambda lane: lane.fetches)
        return lane

    def launch(self, lane: Scope, key: Key, command: bytes) -> Flight | None:
        """A flight whose read the caller must send next, or None if the reply could not be kept."""
        if key[1] in self._near.writing or (command == b"hlen" and self._hub.commands.has(b"hpttl")):
            return None
        link = self._hub.router.link(lane, key[1])
        if link is None or not link.tracked:
            return None
        if not self._batch_sizes:
            self._agenda.defer(self)
        self._batch_sizes[link] = self._batch_sizes.get(link, 0) + 1
        return Flight(self._hub, link, key, command == b"mget")

    def _read(
        self, lane: Scope, flight: Flight, command: bytes, args: list[bytes], request: Request | None
    ) -> None:
        if command in _HASH_READS and self._hub.commands.has(b"hpttl"):
            flight.watch_fields(command, args)
        lane.fetches += 1
        callback = partial(self._landed, lane, flight, request)
        self._hub.router.send(lane, Call(args, callback, None if request is None else request.raw))

    def _landed(self, lane: Scope, flight: Flight, request: Request | None, reply: bytes) -> None:
        lane.fetches -= 1
        flight.land(reply)
        if request is not None:
            request.resolve(reply)

    def prefetch(self, scope: Scope, lane: Scope, missed: Key) -> None:
        if self.siblings is None:
            return
        for key in self.siblings.of(missed):
            if key[2] == MGET_ONLY or key in self._near.flights or key in self._near.entries:
                continue
            command, *options = resp.decode(key[2]) if key[2] else [b"get"]
            flight = self.launch(lane, key, command) if self._near.covers(key[1]) else None
            if flight is not None:
                self.prefetched += 1
                flight.unread = True
                flight.on_lane = lane is not scope
                self._read(lane, flight, command, [command, key[1], *options], None)

    def count(self, seconds: float, failed: bool) -> None:
        if failed:
            self.errors += 1
        else:
            self.durations.observe(seconds)

    def flush(self) -> None:
        for size in self._batch_sizes.values():
            self.batches.observe(size)
        self._batch_sizes.clear()
        self._block_lanes.clear()
