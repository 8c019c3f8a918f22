"""A family is a key with its ids taken out, as in `user:*:feed`. It holds what is known of such keys."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from math import exp, inf, log

from cachepolicies_redis._proxy.cache_aside.core.ledger import Tally

MOST_FAMILIES = 512
OVERFLOW = b"*"
_LONGEST_NAME = 160
# Past so many different words in one place, the further ones are taken for ids.
_WORDS_AT_THE_START = 128
_WORDS_FURTHER_ON = 24
_MOST_SHAPES = 8192
_TIMINGS_REMEMBERED = 256
_SHORTEST = 1e-6
_COST_BEFORE_ANY_TIMING = 0.01
_EXTREMES_FADE = 0.998  # with each fill; slowly, since the rare slow fills are the ones most worth sharing

_ID = re.compile(
    rb"""(?<![a-z0-9\x80-\xff])
    (?: [0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12} | [0-9a-f]{12,} | [a-f]*[0-9][0-9a-f]*
      | ([a-z]+)[0-9]+  # a numbered word, which keeps its letters
      | [a-z\x80-\xff]*[0-9][a-z0-9\x80-\xff]* )
    (?![a-z0-9\x80-\xff])""",
    re.IGNORECASE | re.VERBOSE,
)
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_PARTS = re.compile(rb"[a-z\x80-\xff]+\*?|.", re.IGNORECASE | re.DOTALL)


def _star(match: re.Match[bytes]) -> bytes:
    return b"*" if match[1] is None else match[1] + b"*"


def shape_of(key: bytes) -> bytes:
    """The key without its ids. That is its family's name, unless there are too many shapes like it."""
    shape = _ID.sub(_star, key[:_LONGEST_NAME])
    return shape if len(key) <= _LONGEST_NAME else shape.removesuffix(b"*") + b"*"


class Family(Tally):
    def __init__(self, name: bytes) -> None:
        super().__init__()
        self.name = name
        self.databases: set[int] = set()
        self.misses = self.fills = 0
        self.updates = 0  # overwrites that were part of no recomputation
        self.waits = self.shared_fills = 0  # the second are the waits that ended with a hit
        self.fill_seconds = self.wait_seconds = 0.0
        self.filled_misses: Counter[str] = Counter()  # by their cause
        self.seconds_by_cause: defaultdict[str, float] = defaultdict(float)
        self.timings = 0
        self.log_cost = 0.0  # the mean logarithm of its latest timings
        self.reads_when_swept = 0
        # What waiting goes by.
        self.first_missed_at = inf
        self.unfilled_run = 0  # misses since its last fill
        self.quickest, self.slowest = inf, 0.0  # of its latest fills, from the nil to the store
        self.is_followed = False  # Its fill has been seen to come before the rest of a block.
        self.credit: dict[bool, int] = {}  # for waits, by whether the reader's connection has had a nil
        # What eviction goes by.
        self.recomputed_in: set[int] = set()  # databases
        self.has_locks = False
        self.warned_in: set[int] = set()
        self.victims: dict[int, list[int]] = {}  # keys and bytes, by database

    @property
    def reads(self) -> int:
        return self.hits + self.misses

    def learn(self, cost: float) -> None:
        self.timings = min(self.timings + 1, _TIMINGS_REMEMBERED)
        self.log_cost += (log(max(cost, _SHORTEST)) - self.log_cost) / self.timings

    def note_duration(self, seconds: float) -> None:
        self.slowest = max(self.slowest * _EXTREMES_FADE, seconds)
        self.quickest = min(self.quickest / _EXTREMES_FADE + _SHORTEST, seconds)

    def count_wait(self, seconds: float, *, found: bool) -> None:
        self.waits += 1
        self.wait_seconds += seconds
        self.shared_fills += found

    def count_fill(self, seconds: float, cause: str) -> None:
        self.fills += 1
        self.fill_seconds += seconds
        self.seconds_by_cause[cause] += seconds
        self.assumed_seconds = self.fill_seconds / self.fills


COUNTS = ("hits", "misses", "fills", "waits", "shared_fills", "fill_seconds", "wait_seconds", "saved_seconds")


class Families:
    """At most MOST_FAMILIES, whatever the keys. Those that find no room share the one named OVERFLOW."""

    def __init__(self) -> None:
        self.by_name = {OVERFLOW: Family(OVERFLOW)}
        self._retired = Family(b"")  # the counts of those that have been forgotten
        self._all = Family(b"")  # the timings of every family
        self._yardstick: Family | None = None
        self._by_shape: dict[bytes, Family] = {}
        self._words_after: dict[bytes, set[bytes]] = {}

    def of(self, key: bytes, db: int = 0) -> Family:
        # Where the only ids are numbers, this finds the family far sooner than the key's shape does.
        zeroed = key.translate(_DIGITS_TO_ZERO)
        if (family := self._by_shape.get(zeroed)) is None:
            shape = shape_of(key)
            if len(self._by_shape) >= _MOST_SHAPES:
                self._by_shape.clear()
            family = self._by_shape[shape] = self._by_shape.get(shape) or self._named(
                self._generalised(shape)
            )
            if zeroed.replace(b"0", b"") == shape.replace(b"*", b"") and len(key) <= _LONGEST_NAME:
                self._by_shape[zeroed] = family
        family.databases.add(db)
        return family

    def _generalised(self, shape: bytes) -> bytes:
        name, first = b"", True
        for part in _PARTS.findall(shape):
            if part[:1].isalpha() or part[0] >= 0x80:
                words = self._words_after.get(name, ())
                if part not in words and len(words) >= (_WORDS_AT_THE_START if first else _WORDS_FURTHER_ON):
                    part = b"*"
                first = False
            name += part
        return name

    def _named(self, name: bytes) -> Family:
        if name not in self.by_name:
            if len(self.by_name) >= MOST_FAMILIES:
                return self.by_name[OVERFLOW]
            self.by_name[name] = Family(name)
            self._note_words(name)
        return self.by_name[name]

    def _note_words(self, name: bytes) -> None:
        for part in _PARTS.finditer(name):
            if part[0][:1].isalpha() or part[0][0] >= 0x80:
                self._words_after.setdefault(name[: part.start()], set()).add(part[0])

    def note_recomputed(self, family: Family, db: int, key: bytes) -> None:
        if db not in family.recomputed_in and shape_of(key) == family.name:
            family.recomputed_in.add(db)

    def is_recomputed(self, db: int, key: bytes) -> bool:
        """Whether a key of this very shape has been missed and then stored. Merged shapes prove nothing."""
        family = self.by_name.get(shape_of(key))
        return family is not None and db in family.recomputed_in

    def learn(self, family: Family, cost: float) -> None:
        family.learn(cost)
        self._all.learn(cost)
        self._yardstick = self._yardstick or family

    def assumed_cost(self, family: Family) -> float:
        """The cost of a key that was never timed."""
        known = family if family.timings else self._all
        return exp(known.log_cost) if known.timings else _COST_BEFORE_ANY_TIMING

    def relative_cost(self, family: Family) -> float:
        """What its keys cost against those of the first family that was timed. A few timings prove little."""
        if self._yardstick is None:
            return 1.0
        return exp(self._believed(family) - self._believed(self._yardstick))

    def _believed(self, family: Family) -> float:
        weight = max(family.timings - 1, 0) / (family.timings + 1)
        return weight * family.log_cost + (1 - weight) * self._all.log_cost

    def total(self, count: str) -> float:
        figure: float = sum(getattr(family, count) for family in (self._retired, *self.by_name.values()))
        return figure

    def sweep(self) -> None:
        """If the table is full, forgets those with no keys and no reads since the last sweep."""
        full = len(self.by_name) >= MOST_FAMILIES
        for name, family in list(self.by_name.items()):
            if full and not family.keys and family.reads == family.reads_when_swept and name != OVERFLOW:
                del self.by_name[name]
                for count in COUNTS:
                    setattr(self._retired, count, getattr(self._retired, count) + getattr(family, count))
            family.reads_when_swept = family.reads
        if full:
            self._by_shape.clear()
            self._words_after.clear()
            for name in self.by_name:
                self._note_words(name)
