"""Slowly takes off the record the keys that have gone unseen. EXISTS does not count as a use of a key."""

from __future__ import annotations

import asyncio
from functools import partial

from cachepolicies_redis._proxy.cache.table import SHARDS
from cachepolicies_redis._proxy.cache_aside.core.keys import Keys
from cachepolicies_redis._proxy.cache_aside.core.ledger import TrackedKey
from cachepolicies_redis._proxy.cache_aside.eviction.deleter import Guard
from cachepolicies_redis._proxy.cache_aside.eviction.primary import RefusedError, accepted
from cachepolicies_redis._proxy.protocol.request import ask
from cachepolicies_redis._proxy.runtime import rest
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.router import Router

_AUDITED_AT_ONCE = 64
_PAUSE_SECONDS = 0.25
_SECONDS_BETWEEN_AUDITS = 10.0


class Audit:
    """It hurries while it is finding keys that have gone, and begins at once when `due` is set."""

    def __init__(self, router: Router, groups: LoginGroups, keys: Keys, guard: Guard) -> None:
        self.due = asyncio.Event()
        self._router = router
        self._groups = groups
        self._keys = keys
        self._guard = guard

    async def run(self) -> None:
        while True:
            await rest(self.due, _SECONDS_BETWEEN_AUDITS)
            self.due.clear()
            try:
                for db in list(self._keys.index.tables):
                    await self._audit(db)
            except RefusedError as error:
                if not error.passing:
                    await asyncio.sleep(60 * _SECONDS_BETWEEN_AUDITS)  # Redis logs each refusal.

    async def _audit(self, db: int) -> None:
        table = self._keys.index.tables[db]
        entries: list[TrackedKey] = []
        for shard in range(SHARDS):
            entries += table.items_of(shard)
            while len(entries) >= _AUDITED_AT_ONCE or (entries and shard == SHARDS - 1):
                batch, entries[-_AUDITED_AT_ONCE:] = entries[-_AUDITED_AT_ONCE:], []
                if not await self._forget_the_gone(db, [entry for entry in batch if entry.tick]):
                    await asyncio.sleep(_PAUSE_SECONDS)

    async def _forget_the_gone(self, db: int, entries: list[TrackedKey]) -> bool:
        """Returns whether there were any."""
        exists = partial(ask, partial(self._router.send, self._groups.own_in(db)), b"EXISTS")
        if not entries or accepted(await exists(*[entry.key for entry in entries])) == len(entries):
            return False
        ticks = [entry.tick for entry in entries]
        replies = await asyncio.gather(*(exists(entry.key) for entry in entries))
        for entry, tick, reply in zip(entries, ticks, replies, strict=True):
            if reply == b":0\r\n" and tick and entry.tick == tick and not self._guard.is_busy(db, entry.key):
                self._keys.vanished(entry)
        return True
