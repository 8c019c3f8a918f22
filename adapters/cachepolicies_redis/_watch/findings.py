"""Sorts the families that were seen by what their keys are for, and finds globs for the cached ones."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from typing import Literal

from cachepolicies_redis._proxy.cache_aside.core.families import Family
from cachepolicies_redis._proxy.cache_aside.core.keys import KEY_OVERHEAD, SMALL_VALUE
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.protocol.patterns import compile_globs
from cachepolicies_redis._watch.inference import Habits

Kind = Literal["recomputed", "sessions", "locks", "queues", "counters", "other"]

_LEAST_FILLS = 3
_LEAST_SIBLINGS = 3  # families under one prefix, for a single glob to stand for them all
_PREFIX = re.compile(rb"[^a-z]*(?:[a-z][^:/.]*[:/.]+){2}", re.IGNORECASE)  # the first two words of a name


def kinds_of(meter: Meter, habits: Habits) -> dict[Kind, list[Family]]:
    """Each kind's families, with those that lose the most time first."""
    kinds: dict[Kind, list[Family]] = defaultdict(list)
    for family in sorted(meter.families.by_name.values(), key=lambda family: -family.fill_seconds):
        if family.databases:
            kinds[_kind_of(family, habits.get(family, Counter()))].append(family)
    return kinds


def _kind_of(family: Family, habits: Counter[str]) -> Kind:
    """A wrong guess only leaves a family out of the globs that are suggested."""
    if habits["queue"]:
        return "queues"
    if habits["counter"] > family.fills:
        return "counters"
    if b"sess" in family.name.lower() or (family.hits and 2 * family.updates > family.hits + family.fills):
        return "sessions"
    # A family that is only ever stored beside others is a cached one if it is read too.
    is_read = family.hits or (family.misses and not family.has_locks)
    if family.fills >= _LEAST_FILLS and (family.recomputed_in or is_read):
        return "recomputed"
    return "locks" if family.has_locks and not family.hits else "other"


def globs_for(kinds: dict[Kind, list[Family]]) -> tuple[list[str], list[str]]:
    """Globs for --cache-aside, and for --cache-aside-except."""
    precious = [*kinds["sessions"], *kinds["queues"]]
    unknown = [each for each in kinds["other"] if not each.fills and _holds_large_values(each)]
    by_prefix: dict[bytes, list[bytes]] = defaultdict(list)
    for family in kinds["recomputed"]:
        prefix = _PREFIX.match(family.name)
        by_prefix[prefix[0] if prefix else b""].append(family.name)
    names = []
    for start, siblings in by_prefix.items():
        is_alone = not any(other.name.startswith(start) for other in (*precious, *unknown))
        names += [start + b"*"] if start and is_alone and len(siblings) >= _LEAST_SIBLINGS else siblings
    globs = list(map(_glob, names))
    matches = compile_globs(globs)
    return globs, [_glob(each.name) for each in (*precious, *unknown) if matches(each.name)]


def _holds_large_values(family: Family) -> bool:
    return family.bytes > family.keys * (len(family.name) + KEY_OVERHEAD + SMALL_VALUE)


def _glob(name: bytes) -> str:
    """What a terminal could not show becomes a wildcard."""
    return os.fsdecode(re.sub(rb"[^ -~]", b"?", re.sub(rb"[?[\\]", rb"\\\g<0>", name)))
