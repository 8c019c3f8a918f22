"""The table of a comparison, for the terminal and the page alike."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from cachepolicies_loadtest._advice import Recommendation
from cachepolicies_loadtest._reports.page import Table
from cachepolicies_loadtest._result import Result
from cachepolicies_loadtest._settings import Settings, Size
from cachepolicies_loadtest._units import format_number
from cachepolicies_loadtest.traces import Trace

LOWER_BOUND = "lower bound"
COST_KINDS = {
    "miss_cost": "misses",
    "wait_cost": "waiting",
    "writeback_cost": "write-backs",
    "trip_cost": "round trips",
    "eviction_cost": "evictions",
    "rent": "rent",
}


def size_label(size: Size) -> str:
    return str(size) if size.unit == "bytes" else f"{size} {'entry' if size.amount == 1 else 'entries'}"


def policy_label(result: Result) -> str:
    return result.policy if result.kind == "online" else f"{result.policy} ({result.kind})"


class Compared(Protocol):
    """What the reports read of a `Comparison`."""

    @property
    def trace(self) -> Trace: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def results(self) -> tuple[Result, ...]: ...
    @property
    def recommendation(self) -> Recommendation | None: ...
    def by_size(self) -> dict[Size, list[Result]]: ...


def tables(comparison: Compared) -> list[Table]:
    """One for each size, cheapest first, with only the columns that say something."""
    columns = _columns(comparison)
    return [_table(size, results, columns) for size, results in comparison.by_size().items()]


def footnotes(comparison: Compared) -> list[str]:
    notes: dict[str, dict[str, None]] = {}
    for result in comparison.results:
        if result.note:
            notes.setdefault(result.policy, {}).update(dict.fromkeys(result.note.split("; ")))
    lines = [f"{policy}: {'; '.join(said)}." for policy, said in notes.items()]
    if any(row[0] == LOWER_BOUND for table in tables(comparison) for row in table.rows):
        lines.append(f"{LOWER_BOUND}: no online policy can cost less. The optimum itself may be higher.")
    if any(row.total_cost < (row.lower_bound or 0) * (1 - 1e-9) for row in comparison.results):
        lines.append(
            "The bound is for a cache that stores what it fetches, in its size. An offline schedule or the "
            "proxy's admission may decline to store, and the first may hold more, and so cost less."
        )
    return lines


def _columns(comparison: Compared) -> dict[str, Callable[[Result], str]]:
    def shown(field: str) -> Callable[[Result], str]:
        return lambda result: format_number(getattr(result, field))

    def used(field: str) -> bool:
        return any(getattr(result, field) for result in comparison.results)

    settings = comparison.settings
    columns = {"hit ratio": lambda result: f"{result.hit_ratio:.1%}", "misses": shown("misses")}
    wanted = {
        "delayed hits": ("delayed_hits", used("delayed_hits")),
        "latency": ("latency", settings.delay),
        "write backs": ("writebacks", used("writebacks")),
        "round trips": ("round_trips", settings.block_cost or settings.batch > 1),
        "mean size": ("mean_size", used("rent")),
        "rent": ("rent", used("rent")),
        "total cost": ("total_cost", True),
    }
    columns |= {heading: shown(field) for heading, (field, needed) in wanted.items() if needed}
    if used("lower_bound"):
        columns["÷ bound"] = lambda row: f"{row.total_cost / row.lower_bound:.2f}" if row.lower_bound else ""
    return columns


def _table(size: Size, results: Sequence[Result], columns: dict[str, Callable[[Result], str]]) -> Table:
    ranked = sorted(results, key=lambda result: (result.kind != "online", result.total_cost))
    rows = [[policy_label(result), *(cell(result) for cell in columns.values())] for result in ranked]
    online = sum(result.kind == "online" for result in ranked)
    if (least := ranked[0].lower_bound) is not None and not any(result.kind == "bound" for result in ranked):
        rows.append(
            [LOWER_BOUND, *(format_number(least) if name == "total cost" else "" for name in columns)]
        )
    best = [place for place in range(online) if ranked[place].total_cost == ranked[0].total_cost]
    return Table(["policy", *columns], rows, size_label(size), best=best, muted=range(online, len(rows)))
