"""The code and the proxy's flags that put a result into production."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cachepolicies_loadtest._result import Result
from cachepolicies_loadtest._settings import Settings, Size
from cachepolicies_loadtest._units import format_memory, round_up_bytes
from cachepolicies_loadtest.traces import Trace
from cachepolicies_loadtest.traces._filling import first_known

ASSUMED_BYTES = 1_024
# Redis takes about 80 bytes for a key besides its name and value, and names are taken to have 40.
_REDIS_KEY_BYTES = 120
_EMPTY_REDIS_BYTES = 2 * 2**20
# Both flags give the proxy power over data, so the line as printed matches no one's keys.
_YOUR_KEYS = "your-keys:*"


@dataclass(frozen=True)
class ProxyLine:
    command: str
    memory: str
    """Where its memory figure comes from."""


def mean_value_bytes(trace: Trace) -> float | None:
    """Over keys and not over requests, as a cache holds a popular key only once."""
    if trace.sizes is None:
        return None
    return max(float(np.nanmean(first_known(trace.sizes, trace.ids, len(trace.keys)))), 1.0)


def python_line(trace: Trace, settings: Settings, best: Result, options: Mapping[str, Any]) -> str:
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
    arguments += [f"{name}={value!r}" for name, value in options.items() if name != "delay"]
    if _has_a_delay(settings, best, options):
        wanted += [
            "delay= (in seconds)",
            *["slots="] * (best.policy == "extra-slots" and "slots" not in options),
        ]
    if len(arguments) == 1 and not wanted:
        return f'@cachepolicies.cached({arguments[0]}, policy="{best.policy}")'  # It measures costs itself.
    wanted += ["getcost="] * (trace.costs is not None)
    comment = f"  # add your {', '.join(wanted)}" if wanted else ""
    return f'cache = cachepolicies.make_cache("{best.policy}", {", ".join(arguments)}){comment}'


def _has_a_delay(settings: Settings, best: Result, options: Mapping[str, Any]) -> bool:
    """A replay's delay may be in requests, and production's is in seconds."""
    return "delay" in options or (best.policy == "extra-slots" and settings.delay > 0)


def _rent_per_second(trace: Trace, settings: Settings) -> float | None:
    if settings.rent_per_second:
        return settings.rent
    span = 0.0 if trace.times is None else float(trace.times[-1] - trace.times[0])
    return settings.rent * trace.requests / span if span else None


def proxy_line(
    trace: Trace, settings: Settings, best: Result, options: Mapping[str, Any]
) -> ProxyLine | None:
    """None where the proxy would not do what was replayed."""
    if _has_a_delay(settings, best, options):
        return None
    source = trace.reading.source
    # A miss in an HTTP log is work that the application does, and not a fetch from Redis.
    in_redis = source in ("cache-aside", "http") and not settings.admission
    value = mean_value_bytes(trace) or ASSUMED_BYTES
    overhead = _REDIS_KEY_BYTES if in_redis else 0 if source == "near-cache" else _proxy_overhead(best.policy)
    bytes_per_unit = (value + overhead) / (1 if best.unit == "entries" else value)
    memory = best.size * bytes_per_unit + _EMPTY_REDIS_BYTES * in_redis
    size = Size(best.size if bytes_per_unit == 1 else round_up_bytes(memory), "bytes")

    words = ["cachepolicies", "proxy", "--policy", best.policy]
    for name, option in options.items():
        words += ["--policy-option", f"{name}={option}"]
    if in_redis:
        for glob in trace.reading.globs or [_YOUR_KEYS]:
            words += ["--cache-aside", glob]
        for glob in trace.reading.except_globs:
            words += ["--cache-aside-except", glob]
    words += ["--redis-memory" if in_redis else "--max-memory", str(size)]
    if settings.dirties(trace):
        words += ["--write-back", _YOUR_KEYS, "--journal", "journal"]
    # The proxy's rent is in seconds of fetching, so it follows only from costs that are times.
    if trace.seconds_per_cost and (rent := _rent_per_second(trace, settings)):
        words += ["--rent", f"{rent * trace.seconds_per_cost / bytes_per_unit:.4g}"]
    comment = f"  # put your own pattern for {_YOUR_KEYS}" if _YOUR_KEYS in words else ""
    return ProxyLine(shlex.join(words) + comment, _explain(trace, best, size, value, overhead, in_redis))


def _proxy_overhead(policy: str) -> int:
    from cachepolicies_redis._proxy.cache import sizes  # Loads the proxy, so only when it is advised.

    return sizes.ENTRY_OVERHEAD + sizes.POLICY_OVERHEAD.get(policy, 0)


def _explain(trace: Trace, best: Result, size: Size, value: float, overhead: int, in_redis: bool) -> str:
    origin = "a guess, as the trace has no sizes" if trace.sizes is None else "the mean in the trace"
    if best.unit == "entries":
        parts = [f"{best.capacity.label} of {format_memory(value)} ({origin})"]
    else:
        parts = [f"{best.capacity} of values" if overhead else "the size that was replayed"]
    if overhead:
        parts.append(f"{overhead} bytes that {'Redis' if in_redis else 'the proxy'} needs for each entry")
    if in_redis:
        parts.append(
            f"{format_memory(_EMPTY_REDIS_BYTES)} for an empty Redis. Add whatever else your Redis holds"
        )
    recorded = "" if overhead else "; a recording's sizes include what the proxy needs for each entry"
    return f"The {size} is {', plus '.join(parts)}{recorded}."
