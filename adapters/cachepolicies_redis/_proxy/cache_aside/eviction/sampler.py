"""Finds keys to evict among those that no policy ranks: older than the proxy, or beyond its record.

Like Redis itself, it keeps no list of them. It walks the keys with SCAN, a few for each that is wanted, and
judges them by their family's cost, their size and what Redis knows of their use.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from cachepolicies_redis._proxy.cache_aside.core.families import Family
from cachepolicies_redis._proxy.cache_aside.core.keys import KEY_OVERHEAD, SMALL_VALUE, value_size
from cachepolicies_redis._proxy.cache_aside.core.ledger import Ledger
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Memory, Primary, accepted
from cachepolicies_redis._proxy.cache_aside.eviction.rule import Kept, Rule

_SAMPLES = 3  # for each key that is taken
_LEAST_SCANNED, _MOST_SCANNED = 32, 1024
# As Redis's defaults have it: a new key's counter, the hits for its next step, and the seconds to lose one.
_LFU_START, _LFU_FACTOR, _LFU_DECAY = 5, 10, 60.0


class Victim(NamedTuple):
    worth: float
    db: int
    name: bytes
    size: int  # with what Redis needs for the key
    family: Family
    cause: str = "capacity"


def worth(cost: float, size: float, idle_seconds: float) -> float:
    """The yardstick by which a sampled key is compared with a policy's victim."""
    return cost / size / (idle_seconds + 1)


@dataclass
class _Walk:
    keys: int
    scanned: int = 0
    cursor: bytes = b"0"


class Sampler:
    """A pass walks all databases side by side, so what it has seen at any moment stands for the whole."""

    def __init__(self, primary: Primary, meter: Meter, rule: Rule, ranked: Container[Ledger | None]) -> None:
        self.kept: Counter[Kept] = Counter()  # in this pass, like the next
        self.deleted_bytes = 0
        self._primary = primary
        self._meter = meter
        self._rule = rule
        self._ranked = ranked
        self._started_at = meter.clock.now
        self._walks: dict[int, _Walk] = {}
        self._keys = self._scanned = self._found_bytes = 0

    @property
    def pass_is_over(self) -> bool:
        return not self._walks

    @property
    def evictable_bytes(self) -> float:
        """An estimate, for all the keys that it could find."""
        scale = 1.0 if self.pass_is_over else max(self._keys / max(self._scanned, 1), 1.0)
        return max(scale * self._found_bytes - self.deleted_bytes, 0.0)

    async def take(self, wanted: int, memory: Memory) -> list[Victim]:
        """The least valuable of a sample that is in proportion to the keys `wanted`. The least comes last."""
        if self.pass_is_over:
            await self._begin_pass()
        if self.pass_is_over:
            return []
        db, walk = min(self._walks.items(), key=lambda item: item[1].scanned / item[1].keys)
        matching = (self._scanned - self.kept[Kept.UNMATCHED] + 1) / (self._scanned + 1)
        count = int(min(max(_SAMPLES * wanted, _LEAST_SCANNED) / matching, _MOST_SCANNED))
        walk.cursor, names = accepted(
            await self._primary.ask(db, b"SCAN", walk.cursor, b"COUNT", b"%d" % count)
        )
        index = self._meter.index
        covered = list(filter(index.covers, names))
        unranked = [
            name for name in covered if getattr(index.find(db, name), "ledger", None) not in self._ranked
        ]
        by_frequency = b"lfu" in memory.policy
        lines = await self._primary.inspect(db, unranked, b"FREQ" if by_frequency else b"IDLETIME")
        judged = (self._judge(db, *each, memory, by_frequency) for each in zip(unranked, lines, strict=True))
        victims = sorted(filter(None, judged), key=lambda victim: -victim.worth)
        self.kept[Kept.UNMATCHED] += len(names) - len(covered)
        self._found_bytes += sum(victim.size for victim in victims)
        self._scanned += len(names)
        walk.scanned += len(names)
        if walk.cursor == b"0":
            del self._walks[db]
        return victims[len(victims) * (_SAMPLES - 1) // _SAMPLES :]

    async def _begin_pass(self) -> None:
        for name, text in (await self._primary.info(b"keyspace")).items():
            if name.startswith(b"db") and name[2:].isdigit():
                self._walks[int(name[2:])] = _Walk(max(int(text.partition(b",")[0].partition(b"=")[2]), 1))
        self._keys = sum(walk.keys for walk in self._walks.values())
        self._scanned = self._found_bytes = self.deleted_bytes = 0
        self.kept = Counter()

    def _judge(self, db: int, name: bytes, line: bytes, memory: Memory, by_frequency: bool) -> Victim | None:
        notes, facts = self._meter.index.find(db, name), memory.facts(name, line)
        if facts.kind == b"none":
            return None
        _, _, usage, warmth = line.split(b" ")
        size = (
            int(usage)
            if usage.isdigit()
            else KEY_OVERHEAD + SMALL_VALUE
            if notes is None
            else int(notes.size)
        )
        # Memory tells a value's size only roughly, so one that may be large is left for the check to judge.
        facts = facts._replace(
            size=size - len(name) - KEY_OVERHEAD // 2 if notes is None else value_size(notes)
        )
        if (reason := self._rule.why_kept(db, name, facts, notes)) is not None:
            self.kept[reason] += 1
            return None
        families = self._meter.families
        family = families.of(name, db)
        cost = families.assumed_cost(family) if notes is None else notes.cost
        return Victim(worth(cost, size, self._idle_seconds(warmth, by_frequency)), db, name, size, family)

    def _idle_seconds(self, warmth: bytes, by_frequency: bool) -> float:
        unseen_for = self._meter.clock.now - self._started_at
        if not warmth.isdigit():
            return unseen_for
        if not by_frequency:
            return int(warmth)
        steps = int(warmth) - _LFU_START
        hits = 1 + steps + _LFU_FACTOR * steps * (steps - 1) / 2 if steps > 0 else 1
        return (min(unseen_for, _LFU_DECAY) + _LFU_DECAY * max(-steps, 0)) / hits
