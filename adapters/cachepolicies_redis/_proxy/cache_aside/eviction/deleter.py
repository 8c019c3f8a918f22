"""Has Redis confirm that each victim is one that the rule lets go, and deletes it in the same step."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from cachepolicies_redis._proxy.cache_aside.core.figures import text
from cachepolicies_redis._proxy.cache_aside.core.keys import KEY_OVERHEAD, Keys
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
    def __init__(self, primary: Primary, keys: Keys, rule: Rule, guard: Guard, *, dry_run: bool) -> None:
        # A dry run's victims are still in Redis, so they stay on record, and their memory is discounted.
        self.spared = keys.new_unranked_ledger() if dry_run else None
        self._spared_off_record = 0
        self._primary = primary
        self._keys = keys
        self._rule = rule
        self._guard = guard
        self._reads_values = True

    @property
    def spared_bytes(self) -> int:
        return 0 if self.spared is None else int(self.spared.size) + self._spared_off_record

    async def delete(self, victims: list[Victim], memory: Memory, kept: Counter[Kept]) -> list[Victim]:
        """Returns those that have gone, and counts in `kept` those that the rule protects."""
        gone = []
        for db in {victim.db for victim in victims}:
            batch = {each.name: each for each in victims if each.db == db and self._is_free(each)}
            checked = {}
            for name, line in zip(batch, await self._primary.inspect(db, list(batch), CHECK), strict=True):
                if self._is_free(batch[name]) and self._may_go(batch[name], memory.facts(name, line), kept):
                    checked[name] = line
            gone += [batch[name] for name in await self._remove(db, checked)]
        for victim in gone:
            self._note_gone(victim)
        return gone

    def _is_free(self, victim: Victim) -> bool:
        return self._primary.owns(victim.name) and not self._guard.is_busy(victim.db, victim.name)

    def _may_go(self, victim: Victim, facts: Facts, kept: Counter[Kept]) -> bool:
        keys, db, name = self._keys, victim.db, victim.name
        notes = keys.index.find(db, name)
        if facts.kind == b"none":
            if notes is not None:
                keys.vanished(notes)
            return False
        if facts.head is None and self._reads_values:
            self._reads_values = False
            log.warning("the login in --upstream needs +getrange to tell a HyperLogLog from a cached string")
        if (reason := self._rule.why_kept(db, name, facts, notes)) is not None:
            kept[reason] += 1
            entry = keys.draft(db, name, max(facts.size, 0))  # so that a later survey can tell by itself
            entry.pinned = reason in (Kept.NOT_PLAIN, Kept.LOCK_OR_COUNTER)
            keys.put(entry, keys.unranked)
            return False
        family = victim.family
        if db not in family.recomputed_in and db not in family.warned_in and not (notes and notes.recomputed):
            family.warned_in.add(db)
            log.warning(
                "%s keys of the family %a in database %d, though none has been seen missed and then stored; "
                "if they cannot be recomputed, name them in --cache-aside-except",
                *("deleting" if self.spared is None else "dry run: would delete", text(family.name), db),
            )
        return True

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
        keys, db, name = self._keys, victim.db, victim.name
        tally = victim.family.victims.setdefault(db, [0, 0])
        tally[:] = tally[0] + 1, tally[1] + victim.size
        notes = keys.index.find(db, name)
        if self.spared is None:
            if notes is None or notes.ledger is keys.unranked:  # Or else it has been stored again since.
                keys.left(db, name, "evicted")
        elif notes is None and keys.is_full:
            self._spared_off_record += victim.size
        else:
            keys.put(keys.draft(db, name, victim.size - len(name) - KEY_OVERHEAD), self.spared)
