"""A dry run leaves its victims in Redis, so it must remember them, and discount their memory."""

from __future__ import annotations

import logging

from cachepolicies_redis._proxy.cache_aside.core.families import Families
from cachepolicies_redis._proxy.cache_aside.core.figures import text
from cachepolicies_redis._proxy.cache_aside.core.keys import KEY_OVERHEAD, Keys

log = logging.getLogger("cachepolicies.proxy")

_MARK_BYTES = 2**24
_EXPIRED_AT_ONCE = 4096
_LONGEST_PAUSE = 60.0


class Spared:
    """Up to `room` of one primary's victims stay on record, which sees them go. The rest are marked."""

    def __init__(self, keys: Keys, room: int) -> None:
        self.ledger = keys.new_unranked_ledger()
        self._keys = keys
        self._room = room
        self._marks = bytearray()
        self._marked_bytes = 0

    def add(self, db: int, name: bytes, size: int) -> None:
        keys = self._keys
        if keys.index.find(db, name) is not None or (self.ledger.keys < self._room and not keys.is_full):
            keys.put(keys.draft(db, name, size - len(name) - KEY_OVERHEAD), self.ledger)
        else:
            self._marks = self._marks or bytearray(_MARK_BYTES)
            place, bit = _mark(db, name)
            self._marks[place] |= bit
            self._marked_bytes += size

    def is_marked(self, db: int, name: bytes) -> bool:
        place, bit = _mark(db, name)
        return bool(self._marks and self._marks[place] & bit)

    def size(self) -> int:
        self.ledger.tidy_some(_EXPIRED_AT_ONCE)
        return int(self.ledger.size) + self._marked_bytes


def _mark(db: int, name: bytes) -> tuple[int, int]:
    rest, place = divmod(hash((db, name)), _MARK_BYTES)
    return place, 1 << rest % 8


class DryRunLog:
    """Gives the totals of each family whose totals have changed, less and less often."""

    def __init__(self, families: Families) -> None:
        self._families = families
        self._logged: dict[tuple[bytes, int], int] = {}  # keys, by family and database
        self._due_at = self._pause = 0.0

    def tick(self, now: float) -> None:
        if now < self._due_at:
            return
        before, self._logged = self._logged, {}
        for family in self._families.by_name.values():
            for db, (keys, size) in family.victims.items():
                self._logged[family.name, db] = keys
                if before.get((family.name, db)) != keys:
                    layout = "dry run: would have deleted %s keys, %s bytes, of the family %a in database %d"
                    log.info(layout, f"{keys:,}", f"{size:,}", text(family.name), db)
        if self._logged != before:
            self._pause = min(2 * self._pause or 1.0, _LONGEST_PAUSE)
            self._due_at = now + self._pause
