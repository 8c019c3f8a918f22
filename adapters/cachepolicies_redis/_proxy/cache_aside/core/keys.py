"""The record of the keys that Redis is believed to hold, and of why others have left it."""

from __future__ import annotations

import logging
from array import array
from collections.abc import Callable
from math import inf
from typing import Protocol, cast

from cachepolicies import DeclinedError
from cachepolicies._engine.meters import ManualClock
from cachepolicies.policies import lookup
from cachepolicies_redis._proxy.cache_aside.core.commands import Write
from cachepolicies_redis._proxy.cache_aside.core.families import Families, Family
from cachepolicies_redis._proxy.cache_aside.core.ledger import Index, Ledger, TrackedKey
from cachepolicies_redis._proxy.cache_aside.core.misses import Miss

log = logging.getLogger("cachepolicies.proxy")

KEY_OVERHEAD = 80  # about what Redis takes for a key, beyond its name and its value
SMALL_VALUE = 128  # A value up to this size may be a lock or a counter.
_EXPIRY_LAG = 0.1  # seconds: Redis starts a TTL before its reply is seen
_DEPARTURES_REMEMBERED = 2**20

# Why a key is missing. The last two are for one that went unseen, early or with a TTL that was not known.
CAUSES = ("first_request", "expired", "deleted", "evicted", "vanished", "lapsed")


class Ranking(Protocol):
    """Eviction, as the record sees it."""

    def ledger_for(self, entry: TrackedKey) -> Ledger | None:
        """The ledger that ranks this key, if it may be evicted."""

    def grown(self, name: bytes, size: float) -> None:
        """A write has added about this many bytes."""

    def missed(self, name: bytes) -> None: ...


def family_of(entry: TrackedKey) -> Family:
    return cast(Family, entry.tally)


def value_size(entry: TrackedKey) -> int:
    return int(entry.size) - len(entry.key) - KEY_OVERHEAD


class Keys:
    """`invalidated` hears of each key that has expired or that the application has deleted."""

    def __init__(
        self,
        index: Index,
        families: Families,
        clock: ManualClock,
        limit: int,
        invalidated: Callable[[int, bytes], object],
    ) -> None:
        self.index = index
        self.clock = clock
        self.ranking: Ranking | None = None
        self.ledgers: list[Ledger] = []
        self.unranked = self.new_unranked_ledger()  # has the keys that no policy may give up
        self.untracked = 0
        self._families = families
        self._limit = limit
        self._invalidated = invalidated
        self._departures = array("I", [0]) * _DEPARTURES_REMEMBERED  # bits of a key's hash, and a cause

    @property
    def is_full(self) -> bool:
        return self.index.count >= self._limit

    def new_unranked_ledger(self) -> Ledger:
        policy = lookup("lru").load()(inf)
        self.ledgers.append(Ledger(self.index, policy, self.clock, lambda entry, _: self.expired(entry)))
        return self.ledgers[-1]

    def draft(self, db: int, name: bytes, size: int, family: Family | None = None) -> TrackedKey:
        """An entry for a value of this size, with what is known of the key. It is not on record yet."""
        older = self.index.find(db, name)
        family = family_of(older) if older is not None else family or self._families.of(name, db)
        entry = TrackedKey(db, name, family, size + len(name) + KEY_OVERHEAD)
        if older is not None and older.expires > self.clock.now:
            entry.take_notes_from(older)
            entry.expires, entry.cost = older.expires, older.cost
        if not entry.seconds:
            entry.cost = self._families.assumed_cost(family)
        return entry

    def stored(self, db: int, write: Write, missed: Miss | None, seconds: float = 0.0) -> TrackedKey:
        """`missed` is the miss that this write fills, if any, and `seconds` its cost so far."""
        older, size = self.index.find(db, write.name), write.size
        if older is not None and write.fields:
            size = size + value_size(older) if missed else max(size, value_size(older))
        entry = self.draft(db, write.name, size, None if missed is None else missed.family)
        entry.used_at = self.clock.now
        if write.ttl is not None:
            entry.expires, entry.ttl_known = self.clock.now + write.ttl, True
        if seconds:
            entry.cost = entry.seconds = seconds
        # A lock may be looked at before it is taken.
        if write.claims and (size <= SMALL_VALUE or not missed):
            entry.pinned = True
            family_of(entry).has_locks |= size <= SMALL_VALUE
        elif missed and missed.is_proved:
            entry.recomputed = True
            self._families.note_recomputed(missed.family, db, write.name)
        if self.ranking is not None:
            self.ranking.grown(write.name, max(entry.size - (0 if older is None else older.size), 0))
        return self.put(entry)

    def found(self, db: int, name: bytes, size: int) -> TrackedKey:
        """A read has found a key that is not on record."""
        entry = self.draft(db, name, size)
        entry.used_at = self.clock.now
        return self.put(entry)

    def counted(self, db: int, name: bytes) -> None:
        """Nothing in Redis tells a hash of counters or a bitmap from a cached value, so the record must."""
        older = self.index.find(db, name)
        if older is not None and older.pinned:
            older.ledger.note_use(older)  # so that it is the last to be forgotten for want of room
            return
        entry = self.draft(db, name, 0 if older is None else value_size(older))
        entry.pinned = True
        self.put(entry)

    def put(self, entry: TrackedKey, ledger: Ledger | None = None) -> TrackedKey:
        """Puts a draft on record, by default in the ledger that should have it."""
        if self.is_full and self.index.find(entry.db, entry.key) is None:
            self._make_room()
        if ledger is None and self.ranking is not None:
            ledger = self.ranking.ledger_for(entry)
        try:
            return (ledger or self.unranked).put(entry, self._families.relative_cost(family_of(entry)))
        except DeclinedError:
            return entry

    def _make_room(self) -> None:
        if not self.untracked:
            log.warning(
                "there are more than %d cache-aside keys, so only a part is tracked; see --cache-aside-keys",
                self._limit,
            )
        self.untracked += 1
        ledger = max(self.ledgers, key=lambda ledger: ledger.keys)
        ledger.give_up(ledger.next_victim())

    def price(self, entry: TrackedKey, seconds: float, cost: float) -> None:
        """Its recomputation is over. A hit saves `seconds`, and the policy is to rank it by `cost`."""
        family = family_of(entry)
        self._families.learn(family, cost)
        if entry.tick:
            entry.seconds, entry.cost = seconds, cost
            entry.ledger.measured(entry, True, self._families.relative_cost(family))

    def set_ttl(self, db: int, name: bytes, ttl: float) -> None:
        if (entry := self.index.find(db, name)) is not None:
            entry.ledger.set_expiry(entry, self.clock.now + ttl)
            entry.ttl_known = True

    # Leaving.

    def left(self, db: int, name: bytes, cause: str) -> None:
        """The key has gone from Redis, for one of CAUSES."""
        if (entry := self.index.find(db, name)) is not None:
            entry.ledger.forget(entry)
        slot, mark = _departure(db, name)
        self._departures[slot] = mark | CAUSES.index(cause)
        if cause in ("expired", "deleted"):
            self._invalidated(db, name)

    def expired(self, entry: TrackedKey) -> None:
        self.left(entry.db, entry.key, "expired")

    def vanished(self, entry: TrackedKey) -> None:
        """Redis lacks a key that is on record."""
        due = entry.expires <= self.clock.now + _EXPIRY_LAG
        self.left(entry.db, entry.key, "expired" if due else "vanished" if entry.ttl_known else "lapsed")

    def missed(self, db: int, name: bytes, *, whole: bool) -> str:
        """A read has missed the key, or one field of it. Returns why, as one of CAUSES."""
        if (entry := self.index.find(db, name)) is not None:
            if not whole and entry.expires > self.clock.now + _EXPIRY_LAG:
                return "first_request"
            self.vanished(entry)
        slot, mark = _departure(db, name)
        cause = self._departures[slot] ^ mark
        return CAUSES[cause if cause < len(CAUSES) else 0]


def _departure(db: int, name: bytes) -> tuple[int, int]:
    """Where a key's departure is noted, and the mark that tells it from others', with three bits free."""
    mark, slot = divmod(hash(name) + db, _DEPARTURES_REMEMBERED)
    return slot, mark << 3 & 0xFFFFFFFF
