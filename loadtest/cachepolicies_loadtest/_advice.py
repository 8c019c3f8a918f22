"""Which policy and size to take, and how to adopt them."""

from __future__ import annotations

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from cachepolicies import policies as registry
from cachepolicies_loadtest._result import Result
from cachepolicies_loadtest._settings import Settings, Size
from cachepolicies_loadtest._units import format_bytes, format_number
from cachepolicies_loadtest.traces import Trace
from cachepolicies_loadtest.traces._table import RECORDING_NOTE
from cachepolicies_loadtest.traces._trace import Floats, Ids

# With no rent more memory is never dearer, so the advice is the smallest size that comes this close.
_CLOSE_ENOUGH = 1.05
_ASSUMED_BYTES = 1_024


@dataclass(frozen=True, kw_only=True)
class Recommendation:
    policy: str
    size: int
    unit: Literal["entries", "bytes"]
    reason: str
    python: str | None
    """Code that adopts it; None for a policy that is not registered."""
    proxy: str | None
    """The command that adopts it; None if the proxy cannot run the policy."""


def recommend(trace: Trace, settings: Settings, results: Sequence[Result]) -> Recommendation | None:
    """None if no online policy was replayed, or if the prices are a paper's rather than production's."""
    online = [result for result in results if result.kind == "online"]
    if not online or settings.model:
        return None
    rows = [result for result in online if result.unit == online[0].unit]
    allowed = min(row.total_cost for row in rows) * (1 if settings.rent else _CLOSE_ENOUGH)
    size = min(row.size for row in rows if row.total_cost <= allowed)
    rivals = [row for row in rows if row.size == size]
    # Between equals, the simpler policy.
    best = min(rivals, key=lambda row: (float(f"{row.total_cost:.12g}"), row.policy != "lru"))
    info = {info.name: info for info in registry.available()}.get(best.policy)
    in_proxy = info and info.practical and not _needs_a_delay(settings, best)
    return Recommendation(
        policy=best.policy,
        size=best.size,
        unit=best.unit,
        reason=" ".join([_standing(best, rivals), *_about_size(best, rows, settings)]),
        python=_python(trace, settings, best) if info else None,
        proxy=_proxy(trace, settings, best) if in_proxy else None,
    )


def _needs_a_delay(settings: Settings, best: Result) -> bool:
    """Told of no delay, as in the proxy, this policy is plain LRU."""
    return best.policy == "extra-slots" and settings.delay > 0


def _standing(best: Result, rivals: Sequence[Result]) -> str:
    claims = [f"It costs {format_number(best.total_cost)}"]
    others = sorted(rivals, key=lambda row: (row.policy != "lru", row.total_cost))
    if other := next((row for row in others if row is not best), None):
        saving = 1 - best.total_cost / other.total_cost if other.total_cost else 0.0
        claims.append(
            f"{saving:.1%} less than {other.policy}" if saving >= 5e-4 else f"as {other.policy} does"
        )
    if best.lower_bound:
        claims.append(f"and is at most {best.total_cost / best.lower_bound:.2f} times the optimum")
    return ", ".join(claims) + "."


def _about_size(best: Result, rows: Sequence[Result], settings: Settings) -> list[str]:
    sizes = {row.size for row in rows}
    if not any(row.hits for row in rows):
        return ["No policy had a hit, so a cache of this size does not help this traffic."]
    if len(sizes) == 1:
        return []
    if settings.rent:
        edge = {min(sizes): " A smaller one may be cheaper still.", max(sizes): " Try a larger one too."}
        return [f"Of the sizes tried, this is the cheapest at this rent.{edge.get(best.size, '')}"]
    if best.size == max(sizes):
        return ["The cost is still falling at this, the largest size tried; give a rent to price the memory."]
    return [f"No larger size tried saves more than {_CLOSE_ENOUGH - 1:.0%}."]


def _python(trace: Trace, settings: Settings, best: Result) -> str:
    """A line that runs as it is. Its comment names what only the user can supply."""
    arguments, wanted = [f"maxsize={best.size:_}"], []
    if best.unit == "bytes":
        arguments.append("getsizeof=len")
    if rent := _rent_per_second(trace, settings):
        arguments.append(f"rent={rent:.4g}")
    elif settings.rent:
        wanted.append(f"rent= ({settings.rent:.4g} times your requests a second)")
    if settings.dirties(trace):
        arguments.append(f"write_cost={settings.write_cost + settings.block_cost:.4g}")
        wanted.append("on_writeback=")
    if settings.group_writes and trace.blocks is not None:
        arguments += [f"block_cost={settings.block_cost:.4g}"] * bool(settings.block_cost)
        wanted.append("block=")
    if _needs_a_delay(settings, best):
        wanted += ["delay= (in seconds)", "slots="]
    if len(arguments) == 1 and not wanted:
        return f'@cachepolicies.cached({arguments[0]}, policy="{best.policy}")'  # It measures costs itself.
    wanted += ["getcost="] * (trace.costs is not None)
    comment = f"  # add your {', '.join(wanted)}" if wanted else ""
    return f'cache = cachepolicies.make_cache("{best.policy}", {", ".join(arguments)}){comment}'


def _rent_per_second(trace: Trace, settings: Settings) -> float | None:
    if settings.rent_per_second:
        return settings.rent
    span = 0.0 if trace.times is None else float(trace.times[-1] - trace.times[0])
    return settings.rent * trace.requests / span if span else None


def _proxy(trace: Trace, settings: Settings, best: Result) -> str:
    """The proxy counts bytes, with an overhead for each entry that only its own recordings include."""
    from cachepolicies_redis._proxy.cache.sizes import (
        ENTRY_OVERHEAD,  # Loads the proxy, so only when it is advised.
    )

    recorded = RECORDING_NOTE in trace.notes
    value = _ASSUMED_BYTES if trace.sizes is None else _mean_size_of_a_key(trace.ids, trace.sizes)
    entry = value + (0 if recorded else ENTRY_OVERHEAD)
    bytes_per_unit = entry if best.unit == "entries" else entry / value
    memory = math.ceil(best.size * bytes_per_unit)
    if bytes_per_unit != 1:
        unit = 2**20 if memory > 10 * 2**20 else 2**10
        memory = math.ceil(memory / unit) * unit
    words = ["cachepolicies", "proxy", "--policy", best.policy, "--max-memory", str(Size(memory, "bytes"))]
    # The proxy's rent is in seconds of fetching, and only in a recording are costs known to be seconds.
    if recorded and (rent := _rent_per_second(trace, settings)):
        words += ["--rent", f"{rent / bytes_per_unit:.4g}"]
    return shlex.join(words) + (f"  # if values are {format_bytes(value)}" if trace.sizes is None else "")


def _mean_size_of_a_key(ids: Ids, sizes: Floats) -> float:
    counts = np.bincount(ids)
    return max(float(np.mean(np.bincount(ids, sizes)[counts > 0] / counts[counts > 0])), 1.0)
