"""The near cache: replies that the policy keeps, found by key name for invalidation.

A cache key is (owner, name, variant): the scope that read it, the Redis key, and the rest of the command,
which is empty for GET. Negative owners belong to the interceptor.

Invariant: `_index` names every entry and every joinable fetch, and nothing else. So invalidating a name
removes its entries and spoils its fetches in one step, and a spoiled fetch is neither stored nor joined.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from cachepolicies import DeclinedError
from cachepolicies._cache import make_cache
from cachepolicies._core import ManualClock
from cachepolicies.policies._delayed_hits import HISTORY_PER_ENTRY
from cachepolicies_redis._proxy.patterns import compile_globs

if TYPE_CHECKING:
    from cachepolicies_redis._proxy.flight import Flight
    from cachepolicies_redis._proxy.hub import Hub

Key = tuple[int, bytes, bytes]

# Bytes that an entry takes beyond its key and reply: its objects and its share of the tables, uncompiled and
# just after the tables have grown. test_proxy_limits.py holds every policy to these.
ENTRY_OVERHEAD = 1200
_POLICY_OVERHEAD = {
    "block": 300,
    "multi-level": 150,
    "modified-landlord": 700,
    "extra-slots": 700,
    "delayed-hits": 300 + 450 * HISTORY_PER_ENTRY,
}


class Names(Protocol):
    def add(self, name: bytes) -> None: ...

    def remove(self, name: bytes) -> None: ...


class NearCache:
    def __init__(self, hub: Hub) -> None:
        settings = hub.settings
        self.entry_overhead = ENTRY_OVERHEAD + _POLICY_OVERHEAD.get(settings.policy, 0)
        self.clock = ManualClock(time.monotonic())
        self.entries = make_cache(
            settings.policy,
            settings.max_memory,
            timer=self.clock,
            on_evict=self._evicted,
            on_writeback=self._write_back,
            block=self._block_of,
            rent=settings.rent,
        )
        self.flights: dict[Key, Flight] = {}
        self.writing: dict[bytes, int] = {}  # names with writes in flight, which are not cached meanwhile
        self.filtered = bool(settings.include or settings.exclude)
        self.observer: Callable[[Key, Any], object] | None = None
        self.names: Names | None = None  # hears of each name that enters or leaves the index
        self.hits = self.invalidations = 0
        self.prefetch_useful = self.prefetch_wasted = 0
        self._hub = hub
        self._blocks = hub.blocks
        self._core = self.entries
        self._included = compile_globs(settings.include or ["*"])
        self._excluded = compile_globs(settings.exclude)
        self._index: dict[bytes, Any] = {}  # a name's one key, or the set of its several
        self._unread_prefetches: set[Key] = set()

    @property
    def empty(self) -> bool:
        return not self._index

    def covers(self, name: bytes) -> bool:
        return not self.filtered or (bool(self._included(name)) and not self._excluded(name))

    def lookup(self, key: Key) -> bytes | None:
        """One request, as the policy sees it."""
        entry = self._core._lookup(key)
        if self.observer is not None:
            self.observer(key, entry)
        if entry is None:
            return None
        self.hits += 1
        if self._unread_prefetches and key in self._unread_prefetches:
            self._unread_prefetches.remove(key)
            self.prefetch_useful += 1
        reply: bytes = entry.value
        return reply

    def size_of(self, key: Key, reply: bytes) -> int:
        return self.entry_overhead + len(key[1]) + len(key[2]) + len(reply)

    def begin_flight(self, key: Key, flight: Flight) -> None:
        self.flights[key] = flight
        if self.names is not None:
            self.names.add(key[1])
        others = self._index.setdefault(key[1], key)
        if type(others) is set:
            others.add(key)
        elif others != key:
            self._index[key[1]] = {others, key}

    def end_flight(self, key: Key, reply: bytes | None, cost: float, ttl: float, unread: bool) -> bool:
        """Stores the reply of an unspoiled fetch if it can be kept, and says whether it was."""
        stored = False
        if reply is not None and ttl > 0:
            size = self.size_of(key, reply)
            if size <= self._core._capacity:
                try:
                    self._core._insert(key, reply, size, cost, ttl, False)
                    self._core._measured(key, True, 1.0)
                except DeclinedError:
                    pass
                except Exception as error:  # another package's policy must not keep a reply from its client
                    self._hub.report_bug(error)
                stored = key in self._core._entries
        del self.flights[key]
        if not stored:
            self._unindex(key)
        if unread and stored:
            self._unread_prefetches.add(key)
        elif unread:
            self.prefetch_wasted += 1
        return stored

    def begin_write(self, names: list[bytes]) -> None:
        writing = self.writing
        for name in names:
            writing[name] = writing.get(name, 0) + 1
            if name in self._index:
                self.invalidate(name)

    def end_write(self, names: list[bytes]) -> None:
        writing = self.writing
        for name in names:
            count = writing.pop(name)
            if count > 1:
                writing[name] = count - 1

    def invalidate(self, name: bytes) -> None:
        """In every database, since tracking names none."""
        keys = self._index.pop(name, None)
        if keys is not None:
            if self.names is not None:
                self.names.remove(name)
            for key in keys if type(keys) is set else (keys,):
                self._drop(key)

    def drop_where(self, chosen: Callable[[bytes], bool] | None, owner: int | None = None) -> None:
        """Drops the entries of chosen names (None: all), of one owner or of all."""
        for name in list(self._index):
            keys = self._index.get(name)
            if keys is not None and (chosen is None or chosen(name)):
                for key in list(keys) if type(keys) is set else (keys,):
                    if owner is None or key[0] == owner:
                        self._drop(key)
                        self._unindex(key)

    def clear(self) -> None:
        self.drop_where(None)

    def tidy(self) -> None:
        """Releases some of what has expired or is no longer worth its rent."""
        self.clock.now = time.monotonic()
        self._core._tidy(self.clock.now, 4096)

    def _drop(self, key: Key) -> None:
        flight = self.flights.pop(key, None)
        if flight is not None:
            flight.spoil()
        if self.entries.pop(key, None) is not None:
            self.invalidations += 1
        self._forget_prefetch(key)
        if self._hub.recorder is not None:
            self._hub.recorder.invalidate(key)

    def _unindex(self, key: Key) -> None:
        if key in self._core._entries:
            return
        keys = self._index.get(key[1])
        if type(keys) is set:
            keys.discard(key)
            if len(keys) == 1:
                self._index[key[1]] = keys.pop()
        elif keys == key:
            del self._index[key[1]]
            if self.names is not None:
                self.names.remove(key[1])

    def _forget_prefetch(self, key: Key) -> None:
        if self._unread_prefetches and key in self._unread_prefetches:
            self._unread_prefetches.remove(key)
            self.prefetch_wasted += 1

    def _evicted(self, key: Key, value: object, cause: str) -> None:
        if key[0] < 0:
            return
        self._forget_prefetch(key)
        if key not in self.flights:
            self._unindex(key)
            if cause == "expired" and self._hub.recorder is not None:
                self._hub.recorder.invalidate(key)

    def _write_back(self, entries: dict[Key, Any]) -> None:
        if self._hub.interceptor is not None:
            self._hub.interceptor.write_back(entries)

    def _block_of(self, key: Key) -> bytes:
        return self._blocks.of(key[1])
