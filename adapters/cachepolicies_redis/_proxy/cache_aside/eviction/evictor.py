"""Keeps one primary under its target, by giving up what is worth least.

It is a closed loop: measure `used_memory`, evict a little, measure again. One round takes what this proxy has
stored since the last and one small step more. So several proxies need no agreement, and together go at most a
step each too far.
"""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter
from dataclasses import replace
from math import inf

from cachepolicies.policies._policy import Policy
from cachepolicies_redis._proxy.cache_aside.clock import read_clock
from cachepolicies_redis._proxy.cache_aside.core.keys import family_of, value_size
from cachepolicies_redis._proxy.cache_aside.core.ledger import Ledger, TrackedKey
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.deleter import Deleter
from cachepolicies_redis._proxy.cache_aside.eviction.headroom import Headroom, is_full
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Memory, Primary, RefusedError
from cachepolicies_redis._proxy.cache_aside.eviction.rule import Rule
from cachepolicies_redis._proxy.cache_aside.eviction.sampler import Sampler, Victim, worth
from cachepolicies_redis._proxy.runtime import rest
from cachepolicies_redis._proxy.settings import MemoryTarget

log = logging.getLogger("cachepolicies.proxy")

# As shares of the target.
FLOOR = 0.1  # that cache-aside keys may keep, whatever else fills Redis
_STEP = 0.004

_MOST_AT_ONCE = 256  # keys
_POLL_SECONDS = 0.2
_SPIKE_SECONDS = 1.2  # Redis takes up to a second to report a client's buffers.
_PATIENCE_SECONDS = 1.0  # that writes wait while nothing is found to evict
_WARNING_SECONDS = 600.0


class Evictor:
    """`totals` counts the keys deleted for "capacity" and for "rent", and the "errors"."""

    def __init__(
        self,
        primary: Primary,
        wanted: MemoryTarget,
        policy: Policy,
        meter: Meter,
        rule: Rule,
        deleter: Deleter,
        headroom: Headroom,
        totals: Counter[str],
    ) -> None:
        self.ledger = Ledger(meter.index, policy, meter.clock, self._departed)
        self.memory: Memory | None = None
        self.at_floor = False  # It is over the target, and a whole pass over its keys has deleted none.
        self.due = asyncio.Event()
        self.primary = primary
        self._wanted = wanted
        self._keys = meter.keys
        self._sampler = Sampler(primary, meter, rule, {self.ledger, deleter.spared or self.ledger})
        self._deleter = deleter
        self._headroom = headroom
        self._totals = totals
        self._shed: list[tuple[TrackedKey, str]] = []  # by the policy itself, as under a rent
        self._owed = 0.0  # bytes that this proxy has stored, and not yet evicted as many for
        self._keys_wanted = 0  # in the next round, to judge by the last
        self._pressed_since = self._fruitless_since = inf
        self._fruitless_passes = 0
        self._helpless = False  # Writes have waited in vain.
        self._warned_at: dict[str, float] = {}

    def grown(self, size: float) -> None:
        self._owed += size
        memory = self.memory
        if memory is not None and self._owed >= max(-memory.excess / 4, _STEP * memory.target):
            self.due.set()

    async def run(self) -> None:
        while True:
            self.due.clear()
            try:
                if await self._round():
                    continue
            except Exception as error:  # Another package's policy may fail once, and work again.
                self._totals["errors"] += 1
                self._headroom.measured(self, None)
                if not isinstance(error, RefusedError):
                    self._warn("failed", "a round of eviction failed: %r", error)
                elif not error.passing:
                    self._warn(
                        "refused", "nothing is evicted, as Redis refuses the login in --upstream: %s", error
                    )
                await asyncio.sleep(_POLL_SECONDS)
            await rest(self.due, _POLL_SECONDS)

    async def measure(self) -> Memory:
        answered = self._headroom.answered
        memory = self.memory = await self.primary.memory(self._wanted)
        self._helpless = self._helpless and is_full(memory)
        may_help = not (self._helpless or memory.fault or self._deleter.spared)
        self._headroom.measured(self, memory if may_help else None, answered)
        return replace(memory, used=memory.used - self._deleter.spared_bytes)

    async def _round(self) -> bool:
        """Returns whether there may be more to do at once."""
        owed = self._owed
        memory = await self.measure()
        read_clock(self._keys.clock)
        more = self.ledger.tidy_some(_MOST_AT_ONCE)
        if memory.fault:
            self._warn("target", "nothing is evicted: %s", memory.fault)
            self._shed.clear()
            return more
        shed, self._shed[:_MOST_AT_ONCE] = self._shed[:_MOST_AT_ONCE], []
        victims = [self._victim(entry, cause) for entry, cause in shed if not self._is_back(entry)]
        amount, shortage = self._amount(memory, owed), self._headroom.shortage(memory)
        if shortage:
            victims += await self._choose(max(amount, shortage), 0.0, memory)
        elif amount > 0:
            victims += await self._choose(amount, FLOOR * memory.target, memory)
        gone = await self._deleter.delete(victims, memory, self._sampler.kept)
        if self._deleter.spared is None:
            self._totals.update(victim.cause for victim in gone)
        self._sampler.deleted_bytes += sum(victim.size for victim in gone if victim.worth)
        is_cut_short = len(victims) >= _MOST_AT_ONCE
        self._owed -= min(sum(victim.size for victim in victims), owed) if is_cut_short else owed
        needs_more = bool(shortage) or (amount > 0 and self._pressed_since < inf)
        self._note_progress(memory, fruitless=needs_more and not gone)
        hurries = self._headroom.is_wanted or (needs_more and not self.at_floor)
        return more or is_cut_short or hurries or bool(self._shed)

    def _amount(self, memory: Memory, owed: float) -> float:
        """It aims a step under the target, which is about what arrives between two rounds."""
        step, now = _STEP * memory.target, time.monotonic()
        excess = memory.excess + step
        is_pressed = excess > 1.5 * owed + 2 * step  # by more than this proxy has stored
        was_pressed = self._pressed_since < inf
        self._pressed_since = min(self._pressed_since, now) if is_pressed else inf
        if is_pressed and was_pressed and now - self._pressed_since < _SPIKE_SECONDS:
            return owed
        return min(excess, 1.5 * owed + 2 * step)

    async def _choose(self, amount: float, floor: float, memory: Memory) -> list[Victim]:
        """Takes the policy's victims and the sampled keys, whichever is worth less, up to `amount` bytes."""
        ledger, sampler = self.ledger, self._sampler
        sampled = await sampler.take(0 if self.at_floor else self._keys_wanted, memory)
        now = read_clock(self._keys.clock)
        victims: list[Victim] = []
        above_floor = ledger.size + sampler.evictable_bytes - floor
        while amount > 0 and above_floor > 0 and len(victims) < _MOST_AT_ONCE and (sampled or ledger.keys):
            entry = ledger.next_victim() if ledger.keys else None
            if entry is None or (
                sampled and sampled[-1].worth <= worth(entry.cost, entry.size, now - entry.used_at)
            ):
                victims.append(sampled.pop())
                if not sampled:  # The next sample may have more that are worth as little.
                    break
            else:
                ledger.give_up(entry)
                victims.append(self._victim(entry, "capacity"))
            amount, above_floor = amount - victims[-1].size, above_floor - victims[-1].size
        self._keys_wanted = _MOST_AT_ONCE if amount > 0 else len(victims)
        return victims

    def _victim(self, entry: TrackedKey, cause: str) -> Victim:
        """It stays on record, unranked, until it is deleted. If it is not, a sample finds it again."""
        keys = self._keys
        unranked = keys.draft(entry.db, entry.key, value_size(entry), family_of(entry))
        unranked.take_notes_from(entry)
        unranked.cost, unranked.expires = entry.cost, entry.expires
        keys.put(unranked, keys.unranked)
        return Victim(0.0, entry.db, entry.key, int(entry.size), family_of(entry), cause)

    def _is_back(self, entry: TrackedKey) -> bool:
        return self._keys.index.find(entry.db, entry.key) is not None

    def _departed(self, entry: TrackedKey, cause: str) -> None:
        if cause == "expired":
            self._keys.expired(entry)
        else:
            self._shed.append((entry, cause))

    def _note_progress(self, memory: Memory, *, fruitless: bool) -> None:
        now = time.monotonic()
        self._fruitless_since = min(self._fruitless_since, now) if fruitless else inf
        self._fruitless_passes = self._fruitless_passes + self._sampler.pass_is_over if fruitless else 0
        self.at_floor = self._fruitless_passes > 1  # The first may have begun before the last key went.
        if self._headroom.is_wanted and (self.at_floor or now - self._fruitless_since > _PATIENCE_SECONDS):
            self._helpless = True
            self._headroom.measured(self, None)
        if self.at_floor and self._sampler.pass_is_over:
            left = int(self.ledger.size + self._sampler.evictable_bytes)
            reasons = [f"{count:,} {why.value}" for why, count in (+self._sampler.kept).most_common()]
            self._warn(
                "floor",
                "Redis is %s bytes over --redis-memory, and eviction has stopped at its floor, with %s "
                "bytes of keys that it may delete; %s",
                *(f"{max(memory.excess, 0):,}", f"{left:,}"),
                f"of the other keys, {', '.join(reasons)}"
                if reasons
                else "the rest is not keys, but buffers or tables",
            )

    def _warn(self, kind: str, text: str, *details: object) -> None:
        if time.monotonic() - self._warned_at.get(kind, -inf) >= _WARNING_SECONDS:
            self._warned_at[kind] = time.monotonic()
            log.warning(text, *details)
