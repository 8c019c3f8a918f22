"""One fetch of one cache key, and those who wait for it.

PTTL goes before the read. It gives the expiry, which Redis announces late or never, and it starts tracking,
so any change after it is announced. The expiry is counted from before the PTTL was sent, so it errs early.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import inf
from time import monotonic
from typing import TYPE_CHECKING, Any

from cachepolicies._costs.timing import miss_cost
from cachepolicies_redis._proxy import command_rules as rules
from cachepolicies_redis._proxy import resp
from cachepolicies_redis._proxy.request import Call
from cachepolicies_redis._proxy.resp import is_error

if TYPE_CHECKING:
    from cachepolicies_redis._proxy.hub import Hub
    from cachepolicies_redis._proxy.link import Link
    from cachepolicies_redis._proxy.near import Key

# Given None if the reply does not hold for this follower, which must then ask Redis itself.
Follower = Callable[[bytes | None], object]

_MISSING = b":-2\r\n"
_PERSISTENT = b":-1\r\n"
_NEVER = inf
_NULLS = (b"$-1\r\n", b"_\r\n")


class Flight:
    def __init__(self, hub: Hub, link: Link, key: Key, from_mget: bool = False) -> None:
        self.key = key
        self.from_mget = from_mget
        self.spoiled = self.stored = False
        self.on_lane = False
        self.unread = False  # a prefetch that nobody has joined
        self.round_trip = hub.counters.round_trips
        self.row: list[Any] | None = None  # in the recording
        self._hub = hub
        self._near = hub.near
        self._link = link
        self._started = monotonic()
        self._deadline = -_NEVER
        self._missing = False
        self.reply = b""
        self._seconds = 0.0
        self._fields: list[bytes] | None = None  # of a hash that is read whole
        self._followers: list[tuple[Follower, float]] = []
        self._near.begin_flight(key, self)
        self._link.filled = True
        self._link.send(Call((b"PTTL", key[1]), self._learn_expiry))

    def spoil(self) -> None:
        self.spoiled = True
        if self.unread:
            self._near.prefetch_wasted += 1

    def follow(self, follower: Follower) -> None:
        if self.unread:
            self.unread = False
            self._near.prefetch_useful += 1
        self._followers.append((follower, monotonic()))

    def watch_fields(self, command: bytes, args: list[bytes]) -> None:
        """A hash's fields may expire on their own, which PTTL does not show. Call before sending the read."""
        if command in rules.FIELD_READS:
            self._probe_fields(args[2:], partial(self._learn_field_expiry, self._started, False))
        else:
            self._fields = []
            self._link.send(Call((b"HKEYS", self.key[1]), self._learn_fields))

    def _learn_fields(self, reply: bytes) -> None:
        self._fields = [] if is_error(reply) else resp.decode(reply)

    def _probe_fields(self, fields: list[bytes], callback: Callable[[bytes], object]) -> None:
        self._link.send(Call((b"HPTTL", self.key[1], b"FIELDS", b"%d" % len(fields), *fields), callback))

    def _learn_field_expiry(self, asked_at: float, after_read: bool, reply: bytes) -> None:
        lives = [0] if is_error(reply) else resp.decode(reply)
        for life in lives:
            if life >= 0 or (life == -2 and after_read):
                self._deadline = min(self._deadline, asked_at + (life - 1) / 1000 if life > 0 else -_NEVER)
        if after_read:
            self._finish()

    def _learn_expiry(self, reply: bytes) -> None:
        if reply in (_MISSING, _PERSISTENT):
            self._missing = reply == _MISSING
            self._deadline = _NEVER
        elif reply.startswith(b":"):
            self._deadline = self._started + (int(reply[1:]) - 1) / 1000
        elif reply.startswith((b"-NOPERM", b"-ERR unknown")) and b"'pttl'" in reply.lower():
            self._link.stop_caching(reply)

    def land(self, reply: bytes) -> None:
        self.reply = reply
        self._seconds = monotonic() - self._started
        if self._fields is None or self._missing:
            self._finish()
        elif self._fields and not is_error(reply):
            self._probe_fields(self._fields, partial(self._learn_field_expiry, monotonic(), True))
        else:
            self._deadline = -_NEVER
            self._finish()

    def _finish(self) -> None:
        hub, reply = self._hub, self.reply
        near = self._near
        now = monotonic()
        near.clock.now = now
        failed = is_error(reply)
        hub.fetcher.count(self._seconds, failed)
        # MGET gives null for a key of another type, where GET gives an error.
        ambiguous = self.from_mget and not self._missing and reply in _NULLS
        if not self.spoiled:
            keep = self._link.tracked and not failed and not ambiguous
            ttl = min(self._deadline, self._started + hub.settings.max_age) - now
            cost = miss_cost(self._seconds, sum([now - joined_at for _, joined_at in self._followers]))
            self.stored = near.end_flight(self.key, reply if keep else None, cost, ttl, self.unread)
        if hub.recorder is not None:
            hub.recorder.fetched(self.row, near.size_of(self.key, reply), self._seconds)
            if not self.stored and not self.spoiled:
                hub.recorder.invalidate(self.key)
        for follower, joined_at in self._followers:
            holds = joined_at < self._deadline or resp.is_outage(reply)
            follower(reply if holds and not ambiguous else None)
