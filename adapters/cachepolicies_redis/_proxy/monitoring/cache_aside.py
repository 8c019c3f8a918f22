"""Cache-aside's metrics, and the command behind `cachepolicies top`."""

from __future__ import annotations

from collections.abc import Awaitable, Iterator
from functools import partial

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from cachepolicies_redis._proxy.cache_aside.report import Report
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import ask
from cachepolicies_redis._proxy.upstream.access_rules import AccessRules
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup
from cachepolicies_redis._proxy.upstream.router import Router

_PREFIX = "cachepolicies_proxy_cache_aside_"
_COUNTERS = {
    "hits": "Reads of cache-aside keys that got a value.",
    "misses": "Reads of cache-aside keys that got a nil.",
    "fills": "Values that the application recomputed after a nil.",
    "recomputations": "Recomputations, each of one value or of several that were stored together.",
    "fill_seconds": "Time that the application spent recomputing.",
    "saved_seconds": "Time that hits would have taken to recompute.",
    "waits": "Reads that waited for another client's fill.",
    "shared_fills": "Waits that ended with a value.",
    "wait_seconds": "Time that reads spent waiting for fills.",
    "untracked": "Keys that were left out or forgotten, past --cache-aside-keys.",
    "evictions": "Keys deleted from Redis to keep it under --redis-memory.",
    "rent_evictions": "Keys deleted from Redis for not earning their --rent.",
    "eviction_errors": "Rounds of eviction that Redis refused or did not answer.",
}
_GAUGES = {
    "keys": "Cache-aside keys that Redis is believed to hold.",
    "bytes": "The memory that those keys take in Redis, estimated.",
    "families": "Families of keys.",
    "families_not_waiting": "Families that have stopped waiting for fills, as it did not pay.",
    "redis_used_bytes": "The used_memory of all primaries.",
    "redis_target_bytes": "What --redis-memory allows all primaries.",
    "primaries_at_floor": "Primaries that are over the target with too little left to evict.",
}


def collect(report: Report) -> Iterator[Metric]:
    for name, value in report.totals().items():
        if name in _COUNTERS:
            yield CounterMetricFamily(_PREFIX + name, _COUNTERS[name], value)
        else:
            yield GaugeMetricFamily(_PREFIX + name, _GAUGES[name], value)


async def top(
    report: Report | None, router: Router, access_rules: AccessRules, group: LoginGroup, args: list[bytes]
) -> bytes:
    if len(args) != 2:
        return resp.error("ERR wrong number of arguments for 'cachepolicies|top' command")
    if report is None:
        return resp.error("ERR the proxy measures no keys; start it with --cache-aside GLOB")
    if access_rules.unrestricted(group):
        return await report.top(None)
    others: dict[int, LoginGroup] = {}  # Each must SELECT its database, which Redis may refuse.

    def ask_in(db: int, *command: bytes) -> Awaitable[bytes]:
        if db != group.db and db not in others:
            others[db] = LoginGroup(group.credentials, db, 2)
        return ask(partial(router.send, others.get(db, group)), *command)

    try:
        return await report.top(ask_in)
    finally:
        for other in others.values():
            other.disconnect()
