"""Cache-aside's figures: the totals, which name no key, and the table for `cachepolicies top`."""

from __future__ import annotations

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from cachepolicies_redis._proxy.cache_aside.clock import read_clock
from cachepolicies_redis._proxy.cache_aside.core import figures
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.governor import Governor
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Primary, RefusedError
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.router import Router

_HOT_KEYS_SHOWN = 20
_FORBIDDEN = resp.error(
    "NOPERM this user may read none of the cache-aside keys; it needs +getrange and the right to read them"
)

# Sends a command to a database, under the client's login. None is for a user who is allowed everything.
Ask = Callable[..., Awaitable[bytes]] | None


class Report:
    """`settle` brings the meter up to the present, if its events are not behind."""

    def __init__(
        self,
        meter: Meter,
        governor: Governor | None,
        router: Router,
        groups: LoginGroups,
        settle: Callable[[], object] = lambda: None,
    ) -> None:
        self._settle = settle
        self._meter = meter
        self._governor = governor
        self._router = router
        self._groups = groups
        self._started = read_clock(meter.clock)

    def totals(self) -> dict[str, float]:
        self._settle()
        return figures.totals(self._meter) | ({} if self._governor is None else self._governor.totals())

    def table(self, *, redis_evicts: bool) -> dict[str, Any]:
        """Everything that `top` shows, for a user who may read every key."""
        totals = self.totals()
        return {
            "seconds": round(self._meter.clock.now - self._started, 3),
            "totals": totals,
            "dry_run": self._governor is not None and self._governor.dry_run,
            "families": [
                figures.row(each, redis_evicts=redis_evicts) for each in figures.active_families(self._meter)
            ],
            "hidden_families": 0,
            "hottest": [
                {"key": figures.text(name), "db": db, "recent_reads": round(reads)}
                for (db, name), reads in self._meter.hot_keys.hottest(_HOT_KEYS_SHOWN)
            ],
        }

    async def _has_redis_evicted(self) -> bool:
        """True too if it will not say."""
        with suppress(RefusedError):
            primaries = [Primary(self._router, self._groups, each) for each in self._router.primaries()]
            stats = await asyncio.gather(*(primary.info(b"stats") for primary in primaries))
            return any(each.get(b"evicted_keys") != b"0" for each in stats)
        return True

    async def top(self, ask: Ask) -> bytes:
        """The reply to CACHEPOLICIES TOP: JSON, with only what this user may read."""
        table = self.table(redis_evicts=await self._has_redis_evicted())
        if ask is not None:
            # Redis judges. Taken as a key, a family's name is allowed only by a pattern that covers every id.
            families = figures.active_families(self._meter)
            hottest = dict(self._meter.hot_keys.hottest(_HOT_KEYS_SHOWN))
            places = [*{(db, each.name) for each in families for db in each.databases} | hottest.keys()]
            replies = await asyncio.gather(*(ask(db, b"GETRANGE", name, b"1", b"0") for db, name in places))
            readable = set()
            for (db, name), reply in zip(places, replies, strict=True):
                if not resp.is_error(reply) or reply.startswith(b"-WRONGTYPE"):
                    readable.add((db, figures.text(name)))
                elif not reply.startswith(b"-NOPERM"):
                    return reply
            if places and not readable:
                return _FORBIDDEN
            names = {name for _, name in readable}
            table["families"] = [row for row in table["families"] if row["family"] in names]
            table["hidden_families"] = len(families) - len(table["families"])
            table["hottest"] = [row for row in table["hottest"] if (row["db"], row["key"]) in readable]
        return resp.bulk(json.dumps(table).encode())
