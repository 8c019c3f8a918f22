"""What a lone visitor's pages cost under each way of evicting, at equal memory."""

from __future__ import annotations

from contextlib import ExitStack
from statistics import fmean

from policies import print_table

from .application import serving
from .arms import direct, proxied, watched
from .workload import Tally, Workload, ratio, view_everywhere


def eviction(workload: Workload) -> int:
    """Returns the number of pages that failed or differ, as every measure does."""
    application, memory, pages = workload.application, workload.memory, workload.pages
    arms = [
        direct(),
        direct(memory, "allkeys-lru"),
        direct(memory, "allkeys-lfu"),
        proxied(application, workload.waiting_flags, memory),
        watched(application, memory),
    ]
    with serving(application) as site, ExitStack() as running:
        tallies = [Tally(running.enter_context(arm)) for arm in arms]
        for page in pages:
            view_everywhere(site, page, tallies)
        held = [tally.held() for tally in tallies]

    unit = application.unit
    print(
        f"{application.title}: {len(pages):,} views of {len(set(pages))} pages, in {memory / 1e6:.2f} MB.\n"
    )
    headings = ["who evicts", unit, f"seconds in {unit}", "seconds for all pages", "mean MB"]
    print_table(
        [*headings, "failed or differ", "seconds held"],
        ([*_cells(tally), seconds] for tally, seconds in zip(tallies, held, strict=True)),
    )
    _print_ratios(unit, tallies[0], tallies[1:3], tallies[3:])
    return sum(tally.faults for tally in tallies)


def _cells(tally: Tally) -> list[str]:
    queries = f" ({tally.queries:,} queries)" if tally.queries not in (0, tally.recomputed) else ""
    return [
        tally.arm.label,
        f"{tally.recomputed:,}{queries}",
        f"{tally.recompute_seconds:.2f}",
        f"{tally.seconds:.2f}",
        f"{fmean(tally.memory) / 1e6:.2f}",
        f"{tally.faults}",
    ]


def _print_ratios(unit: str, unlimited: Tally, policies: list[Tally], others: list[Tally]) -> None:
    """Each ratio is to whichever of Redis's policies did better by that figure."""
    least = unlimited.recomputed
    rows = [
        [
            tally.arm.label,
            ratio(tally.recomputed - least, min(each.recomputed for each in policies) - least),
            ratio(tally.queries, min(each.queries for each in policies)),
            ratio(tally.recompute_seconds, min(each.recompute_seconds for each in policies)),
            ratio(tally.seconds, min(each.seconds for each in policies)),
        ]
        for tally in others
    ]
    headings = [
        f"{unit} beyond an unlimited Redis's",
        "queries",
        f"seconds in {unit}",
        "seconds for all pages",
    ]
    print_table(["÷ Redis's better policy", *headings], rows)
