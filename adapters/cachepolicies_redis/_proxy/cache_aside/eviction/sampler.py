"""Finds keys to evict among those that no policy ranks: older than the proxy, or beyond its record.

Like Redis itself, it keeps no list of them. It walks the keys with SCAN, a few for each that is wanted, and
judges them by their family's cost, their size and what Redis knows of their use.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from operator import itemgetter
from typing import NamedTuple

from cachepolicies_redis._proxy.cache_aside.core.families import Family
from cachepolicies_redis._proxy.cache_aside.core.keys import KEY_OVERHEAD, SMALL_VALUE, family_of, value_size
from cachepolicies_redis._proxy.cache_aside.core.ledger import TrackedKey
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Memory, Primary, RefusedError, accepted
from cachepolicies_redis._proxy.cache_aside.eviction.rule import Facts, Kept, Rule

_SAMPLES = 3  # for each key that is taken
_LEAST_SCANNED, _MOST_SCANNED = 32, 1024
_SURVEY = 32_768  # cache-aside keys, which tell as much about the rest as a whole pass would
_LEAST_REMEMBERED, _MOST_REMEMBERED = 256, 4096  # keys, in the estimate of those not yet scanned
_RECOUNT_SECONDS = 1.0
_LEAST_OVERHEAD = 16  # bytes that any server takes for a key, beyond its name and its value
# As Redis's defaults have it: a new key's counter, the hits for its next step, and the seconds to lose one.
_LFU_START, _LFU_FACTOR, _LFU_DECAY = 5, 10, 60.0


class Victim(NamedTuple):
    worth: float
    db: int
    name: bytes
    size: int  # with what Redis needs for the key
    family: Family
    notes: TrackedKey | None  # its record when it was chosen
    cause: str = "capacity"


def worth(cost: float, size: float, wait: float) -> float:
    """The yardstick for sampled keys and a policy's victims. `wait` is the likely seconds to the next use."""
    return cost / size / wait


@dataclass
class _Walk:
    """One database's part of a pass."""

    keys: int = 1
    scanned: int = 0
    cursor: bytes | None = b"0"  # None once it is over
    found: float = 0.0  # the bytes that may be evicted among those scanned, like the next for each key
    density: float | None = None

    def note(self, scanned: int, found: float) -> None:
        self.scanned += scanned
        self.found += found
        remembered = scanned if self.density is None else max(self.scanned, _LEAST_REMEMBERED)
        density = self.density or 0.0
        self.density = density + (found - scanned * density) / min(max(remembered, 1), _MOST_REMEMBERED)

    @property
    def evictable_bytes(self) -> float:
        unscanned = 0 if self.cursor is None else max(self.keys - self.scanned, 0)
        return self.found + unscanned * (self.density or 0.0)


class Sampler:
    """A pass walks all databases side by side, so what it has seen at any moment stands for the whole.

    It passes over the keys for which `is_accounted_for` is true.
    """

    def __init__(
        self, primary: Primary, meter: Meter, rule: Rule, is_accounted_for: Callable[[int, bytes], bool]
    ) -> None:
        self.kept: Counter[Kept] = Counter()  # in this pass
        self.surveys = 0  # Each is the rest of a pass, or enough keys to judge by.
        self.usual_wait = 0.0  # in the latest sample
        self._primary = primary
        self._meter = meter
        self._rule = rule
        self._is_accounted_for = is_accounted_for
        self._started_at = meter.clock.now
        self._walks: dict[int, _Walk] = {}
        self._counted_at = -inf
        self._surveyed = 0

    @property
    def evictable_bytes(self) -> float:
        """An estimate, for all the keys that it could find."""
        return sum(walk.evictable_bytes for walk in self._walks.values())

    def chosen(self, victim: Victim) -> None:
        self._walks[victim.db].found -= victim.size

    async def take(self, wanted: int, memory: Memory) -> list[Victim]:
        """The least valuable of a sample that is in proportion to the keys `wanted`. The least comes last."""
        if not self._unfinished() or time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            await self._count_keys()
        try:
            victims = await self._sample(wanted, memory) if self._unfinished() else []
        finally:
            if self._surveyed >= _SURVEY or not self._unfinished():
                self.surveys, self._surveyed = self.surveys + 1, 0
        victims.sort(key=itemgetter(0), reverse=True)
        return victims[len(victims) * (_SAMPLES - 1) // _SAMPLES :]

    def _unfinished(self) -> list[int]:
        return [db for db, walk in self._walks.items() if walk.cursor is not None]

    async def _count_keys(self) -> None:
        """Begins a pass if the last is over. Otherwise it only takes in the keys that have come since."""
        databases, self._counted_at = await self._primary.databases(), time.monotonic()
        if not self._unfinished():
            self.kept.clear()
            ended = {db: walk for db, walk in self._walks.items() if db in databases}
            self._walks = {db: _Walk(density=walk.found / max(walk.scanned, 1)) for db, walk in ended.items()}
        for db, keys in databases.items():
            walk = self._walks.setdefault(db, _Walk())
            walk.keys = max(walk.keys, keys)

    async def _sample(self, wanted: int, memory: Memory) -> list[Victim]:
        walks = self._walks
        db = min(self._unfinished(), key=lambda db: walks[db].scanned / walks[db].keys)
        walk, scanned = walks[db], sum(walk.scanned for walk in walks.values())
        matching = (scanned - self.kept[Kept.UNMATCHED] + 1) / (scanned + 1)
        count = int(min(max(_SAMPLES * wanted, _LEAST_SCANNED) / matching, _MOST_SCANNED))
        try:
            reply = await self._primary.ask(db, b"SCAN", walk.cursor or b"0", b"COUNT", b"%d" % count)
            cursor, names = accepted(reply)
            covered = list(filter(self._meter.index.covers, names))
            unranked = [name for name in covered if not self._is_accounted_for(db, name)]
            lines = await self._primary.inspect(db, unranked, b"FREQ" if memory.is_lfu else b"IDLETIME")
        except RefusedError as error:
            if not error.passing:  # The other databases may be open to it.
                walk.cursor = None
                self.kept[Kept.HIDDEN] += max(walk.keys - walk.scanned, 0)
            raise
        victims = self._judge(db, dict(zip(unranked, lines, strict=True)), memory)
        self.kept[Kept.UNMATCHED] += len(names) - len(covered)
        self._surveyed += len(covered)
        walk.cursor = None if cursor == b"0" else cursor
        walk.note(len(names), sum(victim.size for victim in victims))
        return victims

    def _judge(self, db: int, lines: dict[bytes, bytes], memory: Memory) -> list[Victim]:
        """Memory tells a value's size only roughly, so one that may be large is left for the check."""
        families, find, why_kept = self._meter.families, self._meter.index.find, self._rule.why_kept
        mean_size = (memory.used - memory.empty) // sum(walk.keys for walk in self._walks.values())
        readings = {line: self._read(line, memory) for line in set(lines.values())}
        victims, waits = [], 0.0
        for name, line in lines.items():
            kind, lasts, size, wait = readings[line]
            if kind == b"none":
                continue
            if (notes := find(db, name)) is None:
                size = size or max(mean_size, len(name) + KEY_OVERHEAD + SMALL_VALUE)
                facts = Facts(size - len(name) - _LEAST_OVERHEAD, kind, lasts)
            else:
                size, facts = size or int(notes.size), Facts(value_size(notes), kind, lasts)
            if (reason := why_kept(db, name, facts, notes)) is not None:
                self.kept[reason] += 1
                continue
            family = families.of(name, db) if notes is None else family_of(notes)
            cost = families.assumed_cost(family) if notes is None else notes.cost
            victims.append(Victim(worth(cost, size, wait), db, name, size, family, notes))
            waits += wait
        self.usual_wait = waits / max(len(victims), 1)
        return victims

    def _read(self, line: bytes, memory: Memory) -> tuple[bytes, bool, int, float]:
        """A key's type, whether Redis would keep it, its memory or else 0, and its likely wait."""
        kind, life, usage, warmth = line.split(b" ")
        wait = self._meter.clock.now - self._started_at + 1  # It has not been seen used in that time.
        if warmth.isdigit() and memory.is_lfu:
            steps = int(warmth) - _LFU_START
            hits = 1 + steps + _LFU_FACTOR * steps * (steps - 1) / 2 if steps > 0 else 1
            wait = (min(wait, _LFU_DECAY) + _LFU_DECAY * max(-steps, 0)) / hits
        elif warmth.isdigit():
            wait = int(warmth) + 1
        return kind, memory.keeps(life), int(usage) if usage.isdigit() else 0, wait
