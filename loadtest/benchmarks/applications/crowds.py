"""What a crowd recomputes on a cold page, once a lone visitor has shown the families of keys."""

from __future__ import annotations

from contextlib import ExitStack
from statistics import fmean

from policies import print_table

from .application import CROWD, serving
from .arms import direct, proxied
from .workload import Tally, Workload, ratio, view_everywhere

LONE_PAGES = 6
CROWDS = 20
FEWEST_CROWDS = 4


def crowds(workload: Workload) -> int:
    """One visitor alone sees each cold page too, which shows how little a crowd could recompute."""
    application = workload.application
    cold = range(LONE_PAGES, LONE_PAGES + workload.scaled(CROWDS, FEWEST_CROWDS))
    arms = [direct(), direct(), proxied(application, workload.waiting_flags)]
    with serving(application, CROWD) as site, ExitStack() as running:
        before = [Tally(running.enter_context(arm)) for arm in arms]
        for page in [*range(LONE_PAGES)] * 2:
            view_everywhere(site, page, before)
        alone, *crowded = (Tally(tally.arm) for tally in before)
        for page in cold:
            lone = site.view(page, alone.arm.port)
            alone.add(lone, lone)
            for tally in crowded:
                for view in site.crowd(page, tally.arm.port):
                    tally.add(view, lone)
        rows = [["one visitor, direct", *_cells(alone, alone)]]
        rows += [[tally.arm.label, *_cells(tally, alone)] for tally in crowded]

    print(f"{application.title}: {CROWD} visitors at once on each of {len(cold)} cold pages.\n")
    headings = ["arm", f"{application.unit} a page", "÷ one visitor's", "in each crowd", "mean ms (slowest)"]
    print_table([*headings, "failed or differ", "seconds held"], rows)
    return sum(tally.faults for tally in (*before, alone, *crowded))


def _cells(tally: Tally, alone: Tally) -> list[str]:
    pages = len(alone.views)
    size = len(tally.views) // pages
    each = [sum(view.recomputed for view in tally.views[at * size :][:size]) for at in range(pages)]
    times = [1000 * view.seconds for view in tally.views]
    return [
        f"{tally.recomputed / pages:.2f}",
        ratio(tally.recomputed, alone.recomputed),
        " ".join(map(str, each)),
        f"{fmean(times):.0f} ({max(times):.0f})",
        f"{tally.faults}",
        tally.held(),
    ]
