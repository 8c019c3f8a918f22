"""Draws the figures of cache-aside keys for a terminal."""

from typing import Any

from rich.console import Group
from rich.table import Table
from rich.text import Text

_HOT_KEYS = 5
_VICTIMS = 10
LINES_BESIDE_THE_FAMILIES = _HOT_KEYS + 10
_CAUSES = {"first_request": "first request", "never_filled": "never filled"}


def render(figures: dict[str, Any], most_families: int | None) -> Group:
    """`figures` is the reply to CACHEPOLICIES TOP, of this release or an earlier one."""
    families = figures["families"][:most_families]
    table = _table("family", "reads", "hits", "recomputing", "memory", "time lost", "time saved")
    table.add_column("why it misses")
    for row in families:
        is_timed = bool(row["recomputations"])
        untimed = "no fill seen" if row["reads"] > row["hits"] else "-"
        table.add_row(
            Text(printable(row["family"]) + " (not waiting)" * row["waiting_paused"]),
            f"{row['reads']:,}",
            "-" if row["hit_ratio"] is None else f"{row['hit_ratio']:.1%}",
            show_seconds(row["mean_recomputation_seconds"]) if is_timed else "-",
            show_bytes(row["bytes"]),
            show_seconds(row["lost_seconds"]) if is_timed else untimed,
            show_seconds(row["saved_seconds"]) if is_timed else "-",
            _causes(row.get("misses_by_cause", {})),
        )
    hottest = _table("hottest keys", "recent reads")
    for row in figures["hottest"][:_HOT_KEYS]:
        where = f" (db {row['db']})" if row["db"] else ""
        hottest.add_row(Text(printable(row["key"]) + where), f"{row['recent_reads']:,}")
    summary = map(Text, _summary(figures, len(families)))
    return Group(*summary, "", *_victims(figures, most_families and _VICTIMS), table, "", hottest)


def _table(first: str, *numbers: str) -> Table:
    table = Table(box=None, pad_edge=False)
    table.add_column(first, overflow="fold")
    for heading in numbers:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _causes(counts: dict[str, int]) -> str:
    total = sum(counts.values())
    found = sorted(
        ((count, _CAUSES.get(cause, cause)) for cause, count in counts.items() if count), reverse=True
    )
    if len(found) == 1:
        return found[0][1]
    return ", ".join(f"{count / total:.0%} {cause}" for count, cause in found if 200 * count > total)


def _victims(figures: dict[str, Any], most: int | None) -> list[Table | str]:
    if not figures.get("dry_run"):
        return []
    table = _table("a dry run would have deleted", "database", "keys", "memory")
    rows = [(row["family"], each) for row in figures["families"] for each in row["victims"]]
    for family, each in sorted(rows, key=lambda row: -row[1]["bytes"])[:most]:
        table.add_row(
            Text(printable(family)), str(each["db"]), f"{each['keys']:,}", show_bytes(each["bytes"])
        )
    return [table if rows else "The dry run has found nothing to delete so far.", ""]


def _summary(figures: dict[str, Any], shown: int) -> list[str]:
    totals = figures["totals"]
    lines = [
        f"In {show_seconds(figures['seconds'])}, {totals['hits'] + totals['misses']:,} reads led to "
        f"{totals.get('recomputations', totals['fills']):,} recomputations."
    ]
    if totals["fills"]:
        lines.append(
            f"Misses lost {show_seconds(totals['fill_seconds'] + totals['wait_seconds'])}, "
            f"and hits saved {show_seconds(totals['saved_seconds'])}."
        )
    elif totals["misses"]:
        lines.append(
            f"No fill was seen after any of the {totals['misses']:,} misses, so their cost is unknown."
        )
    if "evictions" in totals:
        used, target = (show_bytes(totals[name]) for name in ("redis_used_bytes", "redis_target_bytes"))
        lines.append(
            f"Redis uses {used} of {target}, "
            f"after {totals['evictions'] + totals['rent_evictions']:,} evictions."
        )
    notes = {
        "Eviction has stopped at its floor; the log says why.": totals.get("primaries_at_floor"),
        "Only a part of the keys is tracked; see --cache-aside-keys.": totals["untracked"],
        f"Families that this user may not read: {figures['hidden_families']}.": figures["hidden_families"],
        f"The {shown} families that lose most are shown; --json has all.": len(figures["families"]) > shown,
    }
    return lines + [note for note, applies in notes.items() if applies]


def printable(text: str) -> str:
    """A key must not be able to steer the terminal."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def show_seconds(seconds: float) -> str:
    for limit, unit, name in ((1, 0.001, "ms"), (120, 1, "s"), (7200, 60, "min")):
        if seconds < limit:
            return f"{seconds / unit:.1f} {name}"
    return f"{seconds / 3600:,.1f} h"


def show_bytes(size: float) -> str:
    for power, name in ((30, "GiB"), (20, "MiB"), (10, "KiB")):
        if size >= 2**power:
            return f"{size / 2**power:,.1f} {name}"
    return f"{size:.0f} B"
