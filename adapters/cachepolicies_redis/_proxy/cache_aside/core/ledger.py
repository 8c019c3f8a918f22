"""What Redis is believed to hold: an entry for each key, ranked by a policy, and never its value.

It is only a belief. Redis may have evicted a key and others may have deleted it, so nothing that a client is
told depends on it.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any

from cachepolicies._engine.core import Engine
from cachepolicies._engine.meters import ManualClock
from cachepolicies.policies._entry import Entry
from cachepolicies.policies._policy import Policy
from cachepolicies_redis._proxy.cache.table import NameTable, hide_from_collector
from cachepolicies_redis._proxy.protocol.patterns import compile_globs, literal_start

_LONGEST_NAME = 4096


class Tally:
    """The figures that a hit or an entry adds to."""

    def __init__(self) -> None:
        self.hits = self.keys = self.bytes = 0
        self.saved_seconds = 0.0
        self.assumed_seconds = 0.0  # that a hit saves on a key which was never timed


class TrackedKey(Entry):
    """The record of one key. Its `key` is the name, and its `cost` includes the time that others waited."""

    __slots__ = ("db", "ledger", "pinned", "recomputed", "seconds", "tally", "ttl_known", "used_at")

    def __init__(self, db: int, name: bytes, tally: Tally, size: int) -> None:
        Entry.__init__(self)
        self.db = db
        self.key = name
        self.hash = hash(name)
        self.tally = tally
        self.size = size
        self.cost = self.used_at = 0.0
        self.seconds = 0.0  # that a hit saves, or 0 if it was never timed
        self.recomputed = False  # It has been missed and then stored.
        self.pinned = False  # It was written as a lock or a counter is.
        self.ttl_known = False
        self.ledger: Any = None

    def take_notes_from(self, other: TrackedKey) -> None:
        self.seconds, self.used_at = other.seconds, other.used_at
        self.recomputed, self.pinned, self.ttl_known = other.recomputed, other.pinned, other.ttl_known


class Index:
    """Finds the entries of all ledgers by name. `sample` hears of a hit, and says when it wants the next."""

    def __init__(
        self, globs: tuple[str, ...], exceptions: tuple[str, ...], sample: Callable[[int, bytes], int]
    ) -> None:
        self.count = 0
        self.first_table = NameTable()
        self.tables = {0: self.first_table}
        self._matches = compile_globs(globs)
        self._excepted = compile_globs(exceptions) if exceptions else None
        self._starts = tuple([literal_start(glob) for glob in globs])
        self._sample = sample
        self._until_sample = 1

    def covers(self, name: bytes) -> bool:
        """Whether it is a cache-aside key."""
        if not name.startswith(self._starts) or len(name) > _LONGEST_NAME or not self._matches(name):
            return False
        return self._excepted is None or not self._excepted(name)

    def find(self, db: int, name: bytes) -> TrackedKey | None:
        table = self.tables.get(db) if db else self.first_table
        entry: TrackedKey | None = None if table is None else table.get(name)
        return entry

    def add(self, entry: TrackedKey) -> None:
        if entry.db not in self.tables:
            self.tables[entry.db] = NameTable()
        self.tables[entry.db].put(entry.key, entry)
        self._count_in(entry, 1)

    def remove(self, entry: TrackedKey) -> None:
        self.tables[entry.db].remove(entry.key)
        self._count_in(entry, -1)

    def _count_in(self, entry: TrackedKey, sign: int) -> None:
        self.count += sign
        entry.tally.keys += sign
        entry.tally.bytes += sign * int(entry.size)

    def hit(self, entry: TrackedKey) -> None:
        tally = entry.tally
        tally.hits += 1
        tally.saved_seconds += entry.seconds or tally.assumed_seconds
        entry.ledger.note_use(entry)

    def note_read(self, db: int, name: bytes) -> None:
        self._until_sample -= 1
        if not self._until_sample:
            self._until_sample = self._sample(db, name)


class Ledger(Engine):
    """`departed` hears of each entry that has expired or that the policy has shed by itself, and why."""

    def __init__(
        self, index: Index, policy: Policy, clock: ManualClock, departed: Callable[[TrackedKey, str], object]
    ) -> None:
        super().__init__(policy, clock)
        self.timed = True
        self.capacity = inf  # Only Redis knows when it is full.
        self._index = index
        self._on_departure = departed

    @property
    def keys(self) -> int:
        return self.count

    @property
    def size(self) -> float:
        return self.used

    def put(self, entry: TrackedKey, relative_cost: float) -> TrackedKey:
        """Adds or overwrites, and returns the entry that is on record. The policy may raise to refuse."""
        older = self._index.find(entry.db, entry.key)
        if older is not None and older.ledger is not self:
            older.ledger.forget(older)
        before = 0 if older is None else int(older.size)
        hide_from_collector(entry)
        entry.ledger = self
        self.store(entry, self.now())
        if older is not None and older.tick:
            older.tally.bytes += int(older.size) - before
            older.take_notes_from(entry)
            entry = older
        self.measured(entry, False, relative_cost)
        return entry

    def note_use(self, entry: TrackedKey) -> None:
        entry.used_at = self.now()
        self.hit(entry, entry.used_at)

    def missed(self, name: bytes) -> None:
        if self.policy.watches_misses:
            self.policy.miss(hash(name), self.now())

    def forget(self, entry: TrackedKey) -> None:
        self.take_out(entry, None)
        self.reprice(self.now())

    def next_victim(self) -> Any:
        """The entry that the policy values least. The ledger must not be empty."""
        return self.victim(None, self.now())

    def give_up(self, victim: TrackedKey) -> None:
        """Takes it off the record, and lets the policy remember it as evicted. `departed` hears nothing."""
        self._index.remove(victim)
        self.unlink(victim, "capacity")
        self.reprice(self.now())

    def tidy_some(self, limit: int) -> bool:
        """Lets go of what has expired or is not worth its rent. Returns whether there may be more."""
        count = self.count
        self.tidy(self.now(), limit)
        return count - self.count >= limit

    # The engine's table.

    def namesake(self, entry: Entry) -> Entry | None:
        tracked: Any = entry
        return self._index.find(tracked.db, tracked.key)

    def enter(self, entry: Entry) -> bool:
        tracked: Any = entry
        self._index.add(tracked)
        return True

    def take_out(self, entry: Entry, cause: str | None) -> None:
        tracked: Any = entry
        self._index.remove(tracked)
        self.unlink(entry, cause)
        if cause is not None:
            self._on_departure(tracked, cause)
