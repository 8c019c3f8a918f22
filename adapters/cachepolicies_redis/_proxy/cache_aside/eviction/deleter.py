"""Has Redis confirm that each victim is one that the rule lets go, and deletes it in the same step."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from cachepolicies_redis._proxy.cache_aside.core.figures import text
from cachepolicies_redis._proxy.cache_aside.core.keys import Keys
from cachepolicies_redis._proxy.cache_aside.eviction.dry_run import Spared
from cachepolicies_redis._proxy.cache_aside.eviction.primary import CHECK, Memory, Primary
from cachepolicies_redis._proxy.cache_aside.eviction.rule import Facts, Kept, Rule
from cachepolicies_redis._proxy.cache_aside.eviction.sampler import Victim

log = logging.getLogger("cachepolicies.proxy")


class Guard(Protocol):
    def is_busy(self, db: int, name: bytes) -> bool:
        """Whether a write or a transaction is under way, or write-back holds the key."""

    def deleting(self, names: list[bytes]) -> Callable[[], object]:
        """Returns what is to be called once Redis has answered."""


class Deleter:
    """In a dry run, the victims go to `spared` instead."""

    def __init__(self, primary: Primary, keys: Keys, rule: Rule, guard: Guard, spared: Spared | None) -> None:
        self.spared = spared
        self.settled = 0  # victims that will not be chosen again, as they have gone or are known to stay
        self._primary = primary
        self._keys = keys
        self._rule = rule
        self._guard = guard
        self._reads_values = True

    async def delete(self, victims: list[Victim], memory: Memory, kept: Counter[Kept]) -> list[Victim]:
        """Returns those that have gone, and counts in `kept` those that must stay."""
        gone = []
        for db in {victim.db for victim in victims}:
            batch = {each.name: each for each in victims if each.db == db and self._primary.owns(each.name)}
            lines = await self._primary.inspect(db, list(batch), CHECK)
            checked = {
                name: line
                for name, line in zip(batch, lines, strict=True)
                if self._may_go(batch[name], memory.facts(name, line), kept)
            }
            for name in await self._remove(db, checked):
                self._note_gone(batch[name])
                gone.append(batch[name])
        return gone

    def _may_go(self, victim: Victim, facts: Facts, kept: Counter[Kept]) -> bool:
        _, db, name, _, family, notes, _ = victim
        if self._keys.index.find(db, name) is not notes:  # It has been used since it was chosen.
            return False
        if self._guard.is_busy(db, name):
            kept[Kept.IN_USE] += 1
            return False
        if facts.kind == b"none":
            if notes is not None:
                self._keys.vanished(notes)
            return False
        if facts.head is None and self._reads_values:
            self._reads_values = False
            log.warning(
                "the login in --upstream needs +getrange to tell a HyperLogLog or a counter from a cached "
                "string; without it, the shortest strings stay, and a HyperLogLog written elsewhere may go"
            )
        if (reason := self._rule.why_kept(db, name, facts, notes)) is not None:
            kept[reason] += 1
            self._note_kept(victim, facts, reason)
            return False
        if db not in family.recomputed_in and db not in family.warned_in and not (notes and notes.recomputed):
            family.warned_in.add(db)
            log.warning(
                "%s keys of the family %a in database %d, though none has been seen missed and then stored; "
                "if they cannot be recomputed, name them in --cache-aside-except",
                *("deleting" if self.spared is None else "dry run: would delete", text(family.name), db),
            )
        return True

    def _note_kept(self, victim: Victim, facts: Facts, reason: Kept) -> None:
        """Puts what the check has found on record, if there is room, so that a sample can tell by itself."""
        keys = self._keys
        if victim.notes is not None or not keys.is_full:
            entry = keys.draft(victim.db, victim.name, max(facts.size, 0), victim.family)
            entry.pinned = reason in (Kept.NOT_PLAIN, Kept.LOCK_OR_COUNTER)
            entry.recomputed &= reason is Kept.NO_TTL  # Or else this is not the value that was recomputed.
            keys.put(entry, keys.unranked)
            self.settled += 1

    async def _remove(self, db: int, checked: dict[bytes, bytes]) -> list[bytes]:
        if self.spared is not None:
            return list(checked)
        done = self._guard.deleting(list(checked))
        try:
            counts = await self._primary.delete(db, checked)
        finally:
            done()
        return [name for name, count in zip(checked, counts, strict=True) if count]

    def _note_gone(self, victim: Victim) -> None:
        _, db, name, size, family, notes, _ = victim
        self.settled += 1
        tally = family.victims.setdefault(db, [0, 0])
        tally[0] += 1
        tally[1] += size
        if self.spared is not None:
            self.spared.add(db, name, size)
        elif self._keys.index.find(db, name) is notes:  # Or else it has been stored again since.
            self._keys.left(db, name, "evicted")
