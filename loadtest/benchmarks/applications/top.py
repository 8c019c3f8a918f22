"""The time lost and the time saved that `top` and `watch` report, beside those that `truth` finds."""

from __future__ import annotations

import shlex
from contextlib import ExitStack
from functools import partial

from policies import print_table

from .application import serving
from .arms import Start, direct, measuring, watched
from .truth import ColdTwin, WarmTwin
from .workload import Tally, Workload, ratio, view_everywhere

# Each view is made four times, and the sums settle long before a whole run's views are over.
SHARE_OF_THE_VIEWS = 0.5


def top(workload: Workload) -> int:
    application, pages = workload.application, workload.pages
    pages = pages[: max(1, round(len(pages) * SHARE_OF_THE_VIEWS))]
    arms: list[Start] = [
        partial(measuring, application, *workload.proxy_flags),
        partial(watched, application),
    ]
    rows, faults, globs = [], 0, []
    for start in arms:
        with serving(application) as site, ExitStack() as running:
            reference, tally, warm, cold = (
                Tally(running.enter_context(each())) for each in (direct, start, start, start)
            )
            arm, warm_twin, cold_twin = tally.arm, WarmTwin(site, warm.arm), ColdTwin(site, cold.arm)
            for page in pages:
                view_everywhere(site, page, [reference, tally])
                warm.add(warm_twin.view(page), reference.views[-1])
                cold.add(cold_twin.view(page), reference.views[-1])
            assert arm.figures is not None
            figures = arm.figures()
        totals, globs = figures["totals"], figures.get("answer", {}).get("globs", [])
        failed = sum(each.faults for each in (reference, tally, warm, cold))
        lost = _beside(totals["fill_seconds"] + totals["wait_seconds"], tally.seconds - warm.seconds)
        saved = _beside(totals["saved_seconds"], cold.seconds - tally.seconds)
        rows.append([arm.label, *lost, *saved, f"{tally.recompute_seconds:.2f}", f"{failed}"])
        faults += failed

    print(f"{application.title}: `top` after {len(pages):,} views, with room for everything.\n")
    headings = ["arm", "seconds lost", "truly", "ratio", "seconds saved", "truly", "ratio"]
    print_table([*headings, f"seconds in {application.unit}", "failed or differ"], rows)
    print(f"Watch found these globs: {shlex.join(globs)}\n")
    return faults


def _beside(reported: float, true: float) -> list[str]:
    return [f"{reported:.2f}", f"{true:.2f}", ratio(reported, true)]
