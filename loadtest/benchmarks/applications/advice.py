"""Records an application, follows the advice of `compare`, and sees whether its prediction comes true.

The same views are then made again from an empty Redis. Their time recomputing is their time lost, as `truth`
defines it, since an application's own timer sees only its parses or its queries.
"""

from __future__ import annotations

import shlex
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

from policies import print_table

from .application import Site, serving
from .arms import ask, direct, measuring, proxied
from .truth import WarmTwin
from .workload import Tally, Workload, ratio, view_everywhere


def advice(workload: Workload) -> int:
    application = workload.application
    with serving(application) as site:
        reference, recorded, comparison = _record(site, workload)
        advised = comparison["recommendation"]
        if not advised or not advised["proxy"]:
            print(f"{application.title}: `compare` advised no proxy.\n")
            return reference.faults + recorded.faults
        flags = [*shlex.split(advised["proxy"], comments=True)[2:], *workload.proxy_flags]
        with (
            proxied(application, _without_a_limit(flags)) as unlimited,
            proxied(application, flags) as arm,
        ):
            followed, warm, twin = Tally(arm), Tally(unlimited), WarmTwin(site, unlimited)
            for page, expected in zip(workload.pages, reference.views, strict=True):
                warm.add(twin.view(page), expected)
                followed.add(site.view(page, arm.port), expected)
                followed.memory.append(arm.used_memory())
            assert arm.figures is not None
            reported = arm.figures()["totals"]["fill_seconds"]

    faults = sum(tally.faults for tally in (reference, recorded, followed, warm))
    predicted, measured = _prediction(comparison), followed.seconds - warm.seconds
    print(
        f"{application.title}: after {len(recorded.views):,} views, `compare` advised `{advised['proxy']}`.\n"
    )
    cells = {
        "seconds recomputing, predicted": f"{predicted:.2f}",
        "measured": f"{measured:.2f}",
        "measured ÷ predicted": ratio(measured, predicted),
        "by `top`": f"{reported:.2f}",
        f"{application.unit} (when recorded)": f"{followed.recomputed:,} ({recorded.recomputed:,})",
        "mean MB (when recorded)": f"{fmean(followed.memory) / 1e6:.2f} ({fmean(recorded.memory) / 1e6:.2f})",
        "failed or differ": f"{faults}",
    }
    print_table(cells, [cells.values()])
    return faults


def _record(site: Site, workload: Workload) -> tuple[Tally, Tally, Any]:
    with TemporaryDirectory() as folder:
        recording = str(Path(folder, "traffic.csv"))
        with direct() as plain, measuring(site.application, "--record", recording) as arm:
            reference, recorded = Tally(plain), Tally(arm)
            for page in workload.pages:
                view_everywhere(site, page, [reference, recorded])
        return reference, recorded, ask("compare", recording)


def _without_a_limit(flags: list[str]) -> list[str]:
    if "--redis-memory" not in flags:
        return flags
    at = flags.index("--redis-memory")
    return flags[:at] + flags[at + 2 :]


def _prediction(comparison: Any) -> float:
    advised = comparison["recommendation"]
    rows = {(row["policy"], row["size"]): row for row in comparison["results"]}
    return float(rows[advised["policy"], advised["size"]]["total_cost"])
