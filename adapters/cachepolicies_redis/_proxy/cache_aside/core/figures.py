"""What a meter has learnt, as the totals and the rows that `top` shows."""

from __future__ import annotations

from collections.abc import Mapping

from cachepolicies_redis._proxy.cache_aside.core.families import COUNTS, Family
from cachepolicies_redis._proxy.cache_aside.core.keys import CAUSES
from cachepolicies_redis._proxy.cache_aside.core.meter import STAMPEDE, Meter
from cachepolicies_redis._proxy.cache_aside.core.waits import has_stopped_waiting


def totals(meter: Meter) -> dict[str, float]:
    """The figures that name no key."""
    families = meter.families
    return {count: round(families.total(count), 6) for count in (*COUNTS, "keys", "bytes")} | {
        "recomputations": meter.recomputations,
        "families": len(active_families(meter)),
        "families_not_waiting": sum(map(has_stopped_waiting, families.by_name.values())),
        "untracked": meter.keys.untracked,
    }


def active_families(meter: Meter) -> list[Family]:
    """Those that lose the most time come first."""
    families = [each for each in meter.families.by_name.values() if each.reads + each.keys or each.victims]
    return sorted(
        families, key=lambda each: (each.fill_seconds + each.wait_seconds, each.reads), reverse=True
    )


def row(family: Family, *, redis_evicts: bool) -> dict[str, object]:
    """`redis_evicts` says whether Redis has evicted keys by itself, which explains those that went unseen."""
    misses = _by_cause(family.filled_misses, redis_evicts)
    seconds = _by_cause(family.seconds_by_cause, redis_evicts)
    seconds[STAMPEDE] = family.seconds_by_cause.get(STAMPEDE, 0)
    return {
        "family": text(family.name),
        "reads": family.reads,
        "hits": family.hits,
        "hit_ratio": round(family.hits / family.reads, 4) if family.reads else None,
        "misses_by_cause": misses | {"never_filled": family.misses - family.filled_misses.total()},
        "recomputations": family.fills,
        "mean_recomputation_seconds": round(family.assumed_seconds, 6) if family.fills else None,
        "recomputation_seconds_by_cause": {cause: round(each, 6) for cause, each in seconds.items()},
        "keys": family.keys,
        "bytes": family.bytes,
        "lost_seconds": round(family.fill_seconds + family.wait_seconds, 6),
        "saved_seconds": round(family.saved_seconds, 6),
        "waits": family.waits,
        "shared_fills": family.shared_fills,
        "waiting_paused": has_stopped_waiting(family),
        "victims": [{"db": db, "keys": keys, "bytes": size} for db, (keys, size) in family.victims.items()],
    }


def _by_cause(amounts: Mapping[str, float], redis_evicts: bool) -> dict[str, float]:
    known = {cause: amounts.get(cause, 0) for cause in CAUSES}
    for unseen, otherwise in (("vanished", "deleted"), ("lapsed", "expired")):
        known["evicted" if redis_evicts else otherwise] += known.pop(unseen)
    return known


def text(name: bytes) -> str:
    return name.decode(errors="backslashreplace")
