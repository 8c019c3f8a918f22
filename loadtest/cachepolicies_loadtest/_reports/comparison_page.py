"""The HTML report of a comparison."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from cachepolicies import __version__
from cachepolicies_loadtest._reports.charts import Line, bar_chart, line_chart
from cachepolicies_loadtest._reports.comparison_table import (
    COST_KINDS,
    LOWER_BOUND,
    Compared,
    footnotes,
    policy_label,
    size_label,
    tables,
)
from cachepolicies_loadtest._reports.page import (
    Chart,
    Cheapest,
    Code,
    Facts,
    Page,
    Part,
    Section,
    Table,
    render,
)
from cachepolicies_loadtest._result import Result
from cachepolicies_loadtest._settings import Size
from cachepolicies_loadtest._units import format_bytes, format_number


def render_comparison(comparison: Compared) -> str:
    trace = comparison.trace
    by_unit: dict[str, list[Result]] = {}
    for result in sorted(comparison.results, key=lambda result: result.size):
        by_unit.setdefault(result.unit, []).append(result)
    facts = [
        ("Trace", trace.describe()),
        ("Prices", "; ".join(comparison.settings.describe(trace))),
        ("Made by", f"cachepolicies {__version__}"),
    ]
    sections = [
        Section("Recommendation", list(_recommendation(comparison))),
        Section("Cost against size", [_cost_chart(rows) for rows in by_unit.values()]),
        Section("Where the cost goes", [_breakdown(comparison)]),
        Section(
            "The cheapest size at a given rent",
            [p for rows in by_unit.values() for p in _rents(comparison, rows)],
        ),
        Section("All results", [*tables(comparison), *footnotes(comparison)]),
        Section("What was replayed", [Facts(facts)]),
    ]
    subtitle = f"{trace.requests:,} requests for {trace.distinct_keys:,} keys"
    return render(Page(f"Cache policies on {trace.name}", subtitle, [s for s in sections if s.parts]))


def _recommendation(comparison: Compared) -> Iterator[Part]:
    if advice := comparison.recommendation:
        yield f"Use {advice.policy} with {size_label(Size(advice.size, advice.unit))}. {advice.reason}"
        yield from (Code(line) for line in (advice.python, advice.proxy) if line)


def _cost_chart(rows: Sequence[Result]) -> Chart:
    lines = []
    for policy in dict.fromkeys(row.policy for row in rows):
        own = [row for row in rows if row.policy == policy]
        lines.append(Line(policy_label(own[0]), [row.size for row in own], [row.total_cost for row in own]))
    if bounds := {row.size: row.lower_bound for row in rows if row.lower_bound is not None}:
        lines.append(Line(LOWER_BOUND, list(bounds), list(bounds.values()), dashed=True))
    unit = rows[0].unit
    label = format_bytes if unit == "bytes" else format_number
    caption = (
        "Total cost of each policy; lower is better."
        + " No online policy can go below the dashes." * bool(bounds)
    )
    return Chart(line_chart(lines, f"size in {unit}", "total cost", log_x=True, format_x=label), caption)


def _breakdown(comparison: Compared) -> Chart:
    advice, groups = comparison.recommendation, comparison.by_size()
    size = Size(advice.size, advice.unit) if advice else next(iter(groups))
    rows = sorted(groups[size], key=lambda row: row.total_cost)
    series = {name: [getattr(row, field) for row in rows] for field, name in COST_KINDS.items()}
    series = {name: values for name, values in series.items() if any(values)} or {"misses": series["misses"]}
    svg = bar_chart([policy_label(row) for row in rows], series, "cost", stacked=True)
    only = f" All of it is for {next(iter(series))}." if len(series) == 1 else ""
    return Chart(svg, f"Total cost by kind, at {size_label(size)}.{only}")


def _rents(comparison: Compared, rows: Sequence[Result]) -> Iterator[Part]:
    settings = comparison.settings
    dearest_first = sorted(rows, key=lambda row: row.total_cost)[::-1]
    best_by_size = {row.size: row for row in dearest_first if row.kind == "online" and row.size_time}
    options = [
        (f"{row.policy} with {size_label(row.capacity)}", row.total_cost - row.rent, row.size_time)
        for row in best_by_size.values()
    ]
    if not options or settings.model:
        return
    per = f"{'an entry' if rows[0].unit == 'entries' else 'a byte'} for one {settings.rent_period}"
    ranges = cheapest_by_rent(options)
    yield Cheapest(f"Rent of {per}:", settings.rent or float(f"{ranges[-1][0] / 2:.2g}"), options)
    ends = [f"{start:.3g}" for start, _ in ranges[1:]] + ["any"]
    cells = [[label, f"{start:.3g}", end] for (start, label), end in zip(ranges, ends, strict=True)]
    yield Table(["cheapest size, with its best policy", "rent from", "up to"], cells)
    yield (
        "Rent is in the unit of the costs, and is paid on what the cache held. The policies ran at a rent of "
        f"{settings.rent:.4g}; one that responds to rent would hold a different amount at another."
    )


def cheapest_by_rent(options: Sequence[tuple[str, float, float]]) -> list[tuple[float, str]]:
    """The rent from which each option is the cheapest, of those that ever are."""
    label, fixed, held = min(options, key=lambda option: option[1:])
    ranges = [(0.0, label)]
    while leaner := [
        ((cost - fixed) / (held - less), less, cost, name) for name, cost, less in options if less < held
    ]:
        rent, held, fixed, label = min(leaner)
        ranges.append((rent, label))
    return ranges
