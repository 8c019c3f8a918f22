"""Gives each primary an evictor, for as long as it is one, and each key to the ledger of its primary."""

from __future__ import annotations

import asyncio
import logging
from collections import Counter
from collections.abc import Hashable
from typing import Any

from cachepolicies_redis._proxy.cache_aside.core.keys import value_size
from cachepolicies_redis._proxy.cache_aside.core.ledger import Ledger, TrackedKey
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.chooser import Chooser
from cachepolicies_redis._proxy.cache_aside.eviction.deleter import Deleter, Guard
from cachepolicies_redis._proxy.cache_aside.eviction.dry_run import DryRunLog, Spared
from cachepolicies_redis._proxy.cache_aside.eviction.evictor import Evictor
from cachepolicies_redis._proxy.cache_aside.eviction.headroom import Headroom
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Primary, RefusedError
from cachepolicies_redis._proxy.cache_aside.eviction.rule import Facts, Rule
from cachepolicies_redis._proxy.protocol.patterns import has_literal_text
from cachepolicies_redis._proxy.runtime import Runtime
from cachepolicies_redis._proxy.settings import MemoryTarget, Settings, StartupError, make_policy
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.router import Router

log = logging.getLogger("cachepolicies.proxy")

_CAPACITY_IF_UNKNOWN = 2**30  # Some policies divide their room, and Redis may be down at the start.
_FORGOTTEN_AT_ONCE = 4096


class Governor:
    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        router: Router,
        groups: LoginGroups,
        meter: Meter,
        guard: Guard,
    ) -> None:
        assert settings.redis_memory is not None
        self.headroom = Headroom()
        self.dry_run = settings.dry_run
        self._evictors: dict[Hashable, Evictor] = {}
        self._totals: Counter[str] = Counter()
        self._runtime = runtime
        self._settings = settings
        self._wanted: MemoryTarget = settings.redis_memory
        self._router = router
        self._groups = groups
        self._meter = meter
        self._guard = guard
        self._rule = Rule(settings.cache_aside, meter.index, meter.families)
        self._capacity = self._wanted.of(_CAPACITY_IF_UNKNOWN)
        self._tasks: dict[Hashable, asyncio.Task[Any]] = {}
        self._former: list[Ledger] = []
        self._dry_run_log = DryRunLog(meter.families)
        self.headroom.wanted.listeners.append(self._hurry)

    async def start(self) -> None:
        """Refuses to start where it could never work. Redis may be down."""
        for identity in self._router.primaries():
            try:
                memory = await Primary(self._router, self._groups, identity).memory(self._wanted)
                if memory.used and memory.fault:
                    raise StartupError(memory.fault)
                self._capacity = memory.target or self._capacity
                await self._evictor(identity).measure()  # so that the first writes know their room
            except RefusedError as error:
                if error.passing:
                    continue
                raise StartupError(
                    f"--redis-memory needs the login in --upstream to be allowed INFO and UNLINK: {error}"
                ) from None
            if 0 < memory.maxmemory <= memory.target:
                log.warning("--redis-memory is not below Redis's maxmemory, so Redis will evict first")
        await asyncio.gather(*(evictor.primary.try_scripts() for evictor in self._evictors.values()))
        if not all(map(has_literal_text, self._settings.cache_aside)):
            log.warning(
                "--cache-aside matches every key, so only families that are seen recomputed will lose keys; "
                "sessions can look like them, so try --dry-run, and name any in --cache-aside-except"
            )
        self._meter.keys.ranking = self
        self.tick()

    def totals(self) -> dict[str, float]:
        memories = [each.memory for each in self._evictors.values() if each.memory is not None]
        return {
            "evictions": self._totals["capacity"],
            "rent_evictions": self._totals["rent"],
            "eviction_errors": self._totals["errors"],
            "redis_used_bytes": sum(memory.used for memory in memories),
            "redis_target_bytes": sum(memory.target for memory in memories),
            "primaries_at_floor": sum(each.at_floor for each in self._evictors.values()),
        }

    # The record's `Ranking`.

    def ledger_for(self, entry: TrackedKey) -> Ledger | None:
        evictor = self._evictor_of(entry.key)
        is_kept = self._rule.why_kept(entry.db, entry.key, Facts(value_size(entry)), entry)
        return None if is_kept or evictor is None else evictor.chooser.ledger

    def grown(self, name: bytes, size: float) -> None:
        if (evictor := self._evictor_of(name)) is not None:
            evictor.grown(size)

    def missed(self, name: bytes) -> None:
        if (evictor := self._evictor_of(name)) is not None:
            evictor.chooser.ledger.missed(name)

    def _evictor_of(self, name: bytes) -> Evictor | None:
        return self._evictors.get(self._router.primary_of(name))

    def _evictor(self, identity: Hashable) -> Evictor:
        if identity not in self._evictors:
            meter, primary = self._meter, Primary(self._router, self._groups, identity)
            spared = Spared(meter.keys, self._settings.cache_aside_keys // 4) if self.dry_run else None
            deleter = Deleter(primary, meter.keys, self._rule, self._guard, spared)
            chooser = Chooser(primary, make_policy(self._settings, self._capacity), meter, self._rule, spared)
            self._evictors[identity] = Evictor(
                primary, self._wanted, meter.clock, chooser, deleter, self.headroom, self._totals
            )
            meter.keys.ledgers.append(chooser.ledger)
        return self._evictors[identity]

    def _hurry(self) -> None:
        for evictor in self._evictors.values():
            evictor.due.set()

    def tick(self) -> None:
        primaries = self._router.primaries()
        for identity in primaries:
            if identity not in self._tasks:
                self._tasks[identity] = self._runtime.spawn(self._evictor(identity).run())
        for identity in self._tasks.keys() - primaries:
            self._tasks.pop(identity).cancel()
            evictor = self._evictors.pop(identity)
            self.headroom.measured(evictor, None)
            self._former += evictor.chooser.ledgers
        if self._former:  # Its keys are found again where they now are.
            ledger = self._former[-1]
            for _ in range(min(ledger.keys, _FORGOTTEN_AT_ONCE)):
                ledger.give_up(ledger.next_victim())
            if not ledger.keys:
                self._meter.keys.ledgers.remove(self._former.pop())
        if self.dry_run:
            self._dry_run_log.tick(self._meter.clock.now)
