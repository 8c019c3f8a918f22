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

from cachepolicies._engine.meters import ManualClock
from cachepolicies_redis._proxy.cache_aside.clock import read_clock
from cachepolicies_redis._proxy.cache_aside.eviction.chooser import MOST_AT_ONCE, Chooser
from cachepolicies_redis._proxy.cache_aside.eviction.deleter import Deleter
from cachepolicies_redis._proxy.cache_aside.eviction.headroom import Headroom
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Memory, Primary, RefusedError
from cachepolicies_redis._proxy.cache_aside.eviction.sampler import Victim
from cachepolicies_redis._proxy.runtime import rest
from cachepolicies_redis._proxy.settings import MemoryTarget

log = logging.getLogger("cachepolicies.proxy")

# As shares of the target.
FLOOR = 0.1  # that cache-aside keys may keep, whatever else fills Redis
_STEP = 0.004
_NEAR_FLOOR = 1.25 * FLOOR  # as far as an estimate may be off

_NEEDED = "+info +unlink +scan +type +pttl +strlen +select"
_POLL_SECONDS = 0.2
_SPIKE_SECONDS = 1.2  # Redis takes up to a second to report a client's buffers.
_PATIENCE_SECONDS = 1.0  # that writes wait while nothing is found to evict
_WARNING_SECONDS = 600.0
_VAIN_SURVEYS = 2  # The first may have begun before the last key went.


class Evictor:
    """`totals` counts the keys deleted for "capacity" and for "rent", and the "errors"."""

    def __init__(
        self,
        primary: Primary,
        wanted: MemoryTarget,
        clock: ManualClock,
        chooser: Chooser,
        deleter: Deleter,
        headroom: Headroom,
        totals: Counter[str],
    ) -> None:
        self.chooser = chooser
        self.memory: Memory | None = None
        self.at_floor = False  # It is over the target, and has looked in vain for more that may go.
        self.due = asyncio.Event()
        self.primary = primary
        self._wanted = wanted
        self._clock = clock
        self._sampler = chooser.sampler
        self._deleter = deleter
        self._spared = deleter.spared
        self._headroom = headroom
        self._totals = totals
        self._owed = 0.0  # bytes that this proxy has stored, and not yet evicted as many for
        self._keys_wanted = 0  # in the next round, to judge by the last
        self._pressed_since = self._short_since = inf
        self._vain_surveys = 0
        self._room_lacked = -inf  # the free memory that writes have waited for in vain
        self._warned_at: dict[str, float] = {}

    def grown(self, size: float) -> None:
        self._owed += size
        self.chooser.stored_bytes += size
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
                self.chooser.shed.clear()
                self._headroom.measured(self, None)
                self._failed("nothing is evicted", error)
                await asyncio.sleep(_POLL_SECONDS)
            await rest(self.due, _POLL_SECONDS)

    async def measure(self) -> Memory:
        answered = self._headroom.answered
        memory = self.memory = await self.primary.memory(self._wanted)
        read_clock(self._clock)
        if memory.free + self.chooser.ledger.size >= self._room_lacked:
            self._room_lacked = -inf
        may_help = self._room_lacked == -inf and not memory.fault and self._spared is None
        self._headroom.measured(self, memory if may_help else None, answered)
        return (
            memory if self._spared is None else replace(memory, buffers=memory.buffers + self._spared.size())
        )

    async def _round(self) -> bool:
        """Returns whether there may be more to do at once."""
        chooser, deleter = self.chooser, self._deleter
        owed, surveys, steps = self._owed, self._sampler.surveys, chooser.given_up + deleter.settled
        memory = await self.measure()
        more = chooser.ledger.tidy_some(MOST_AT_ONCE)
        if memory.fault:
            self._warn("target", "nothing is evicted: %s", memory.fault)
            chooser.shed.clear()
            return more
        shortage = self._headroom.shortage(self)
        amount = max(self._amount(memory, owed), shortage)
        victims = await self._choose(amount, 0.0 if shortage else FLOOR * memory.target, memory)
        gone = await deleter.delete(victims + chooser.take_shed(), memory, self._sampler.kept)
        unmet = max(amount - sum(victim.size for victim in gone), 0.0)
        self._keys_wanted = MOST_AT_ONCE if unmet else len(victims)
        if self._spared is None:
            self._totals.update(victim.cause for victim in gone)
        advanced = chooser.given_up + deleter.settled > steps
        self._owed -= max(owed - unmet, 0.0) if advanced else owed
        self._note_shortage(shortage, memory, advanced=advanced)
        self._note_floor(memory, self._sampler.surveys - surveys, advanced=advanced, unmet=bool(unmet))
        if more or shortage or chooser.shed:
            return True
        if advanced:
            return bool(unmet) or time.monotonic() - self._pressed_since >= _SPIKE_SECONDS
        return bool(unmet) and memory.excess > 0 and not self.at_floor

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
        if amount <= 0:
            return []
        sampled = []
        try:
            sampled = await self._sampler.take(0 if self.at_floor and floor else self._keys_wanted, memory)
        except RefusedError as error:
            if error.passing:
                raise
            self._failed("some keys that are not on record cannot be found", error)
        read_clock(self._clock)
        return self.chooser.choose(sampled, min(amount, self.chooser.evictable_bytes - floor), memory.target)

    def _note_shortage(self, shortage: float, memory: Memory, *, advanced: bool) -> None:
        """Stops holding writes back, while nothing is found to evict for them."""
        now = time.monotonic()
        self._short_since = min(self._short_since, now) if shortage and not advanced else inf
        if advanced:
            self._room_lacked = -inf
        elif now - self._short_since >= _PATIENCE_SECONDS:
            self._room_lacked = memory.free + shortage
            self._headroom.measured(self, None)

    def _note_floor(self, memory: Memory, surveys: int, *, advanced: bool, unmet: bool) -> None:
        """At the floor, each key that is stored lets one go. That is no reason to search in a hurry again."""
        left = self.chooser.evictable_bytes
        if memory.excess <= -_STEP * memory.target or (advanced and left > _NEAR_FLOOR * memory.target):
            self._vain_surveys = 0
        elif unmet:
            self._vain_surveys += surveys
        self.at_floor = self._vain_surveys >= _VAIN_SURVEYS and memory.excess > 0
        if self.at_floor and surveys and unmet and (left <= FLOOR * memory.target or not advanced):
            kept = [f"{count:,} {why.value}" for why, count in (+self._sampler.kept).most_common()]
            self._warn(
                "floor",
                "Redis is %s bytes over --redis-memory, and eviction has stopped at its floor, with about %s "
                "bytes of keys left that it might delete; Redis's own tables and buffers take %s bytes; %s",
                *(f"{figure:,.0f}" for figure in (memory.excess, left, memory.overhead)),
                f"of the other keys that it has seen, {', '.join(kept)}" if kept else "it sees no other keys",
            )

    def _failed(self, outcome: str, error: Exception) -> None:
        self._totals["errors"] += 1
        if not isinstance(error, RefusedError):
            self._warn("failed", "a round of eviction failed: %r", error)
        elif not error.passing:
            hint = f"; the login in --upstream needs {_NEEDED}" if error.is_of_a_command else ""
            self._warn(outcome, "%s, as Redis answers: %s%s", outcome, error, hint)

    def _warn(self, kind: str, text: str, *details: object) -> None:
        if time.monotonic() - self._warned_at.get(kind, -inf) >= _WARNING_SECONDS:
            self._warned_at[kind] = time.monotonic()
            log.warning(text, *details)
