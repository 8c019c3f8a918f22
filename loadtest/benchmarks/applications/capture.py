"""Writes down what an application sends to an unlimited Redis, so that it can be read and replayed.

NAME.jsonl has a lone visitor, and NAME-crowds.jsonl has a few lone views and then crowds on cold pages.
Beside each is the output of MONITOR, which holds the values too. Each line is an array, in order of time:

    [seconds, connection, "open"] or [seconds, connection, "close"]
    [seconds, connection, command, reply], at the time of the reply, in the shapes that `tee` gives them
    [seconds, 0, "view", {...}] after each view, and [seconds, 0, "crowd", {...}] after each crowd
    [seconds, 0, "truth", {...}] at the end of a lone visitor's capture, as `truth` defines it
"""

from __future__ import annotations

import json
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from run_all import MEDIAWIKI_ROOT

from cachepolicies_redis._local_server import HOST, die_with_parent

from .application import CROWD, Application, View, serving
from .arms import Arm, direct
from .content import zipf_views
from .tee import Log, tee
from .truth import ColdTwin, WarmTwin

PAGES = 13
VIEWS = 40
CROWDS = 4
_BEFORE_THE_CROWDS = (0, 1, 2, 0, 3, 1)
_SETTLING_SECONDS = 0.2


@contextmanager
def _tapped(log: Log, monitor: Path) -> Iterator[Arm]:
    with direct() as arm, tee(arm.port, log) as port, monitor.open("wb") as output:
        command = ["redis-cli", "-h", HOST, "-p", str(arm.port), "MONITOR"]
        with subprocess.Popen(command, stdout=output, preexec_fn=die_with_parent()) as watcher:
            try:
                time.sleep(_SETTLING_SECONDS)
                yield replace(arm, port=port)
                time.sleep(_SETTLING_SECONDS)
            finally:
                watcher.kill()


@contextmanager
def _twin() -> Iterator[Arm]:
    """It is tapped too, so that the tee and MONITOR slow it as much."""
    with TemporaryDirectory() as folder, _tapped(Log(), Path(folder, "monitor")) as arm:
        yield arm


@contextmanager
def _capturing(stem: Path) -> Iterator[tuple[Log, Arm]]:
    log = Log()
    with _tapped(log, stem.with_suffix(".monitor")) as arm:
        yield log, arm
        events = sorted(log.events, key=lambda event: event[0])
    lines = "".join(f"{json.dumps(event)}\n" for event in events)
    # One of MediaWiki's keys says where it is installed.
    stem.with_suffix(".jsonl").write_text(lines.replace(f"{MEDIAWIKI_ROOT}/", ""), encoding="utf-8")


def _facts(page: int, view: View) -> dict[str, float]:
    if view.digest is None:
        raise RuntimeError(f"page {page} failed during a capture")
    return {
        "page": page,
        "seconds": round(view.seconds, 6),
        "recomputed": view.recomputed,
        "recompute_seconds": round(view.recompute_seconds, 6),
    }


def _lone(application: Application, stem: Path, seed: int) -> None:
    pages = zipf_views(PAGES, VIEWS, seed)
    with serving(application) as site, _twin() as one, _twin() as other, _capturing(stem) as (log, arm):
        warm_twin, cold_twin = WarmTwin(site, one), ColdTwin(site, other)
        lost = spared = recomputing = 0.0
        for page in pages:
            warm, cold = warm_twin.view(page), cold_twin.view(page)
            view = site.view(page, arm.port)
            lost += view.seconds - warm.seconds
            spared += cold.seconds - view.seconds
            recomputing += view.recompute_seconds
            others = {"warm_seconds": round(warm.seconds, 6), "cold_seconds": round(cold.seconds, 6)}
            log.note(0, "view", _facts(page, view) | others)
        time.sleep(_SETTLING_SECONDS)
        truth = {"lost_seconds": lost, "spared_seconds": spared, "recompute_seconds": recomputing}
        rounded = {name: round(seconds, 6) for name, seconds in truth.items()}
        log.note(0, "truth", {**rounded, "globs": application.globs})


def _crowds(application: Application, stem: Path) -> None:
    with serving(application, CROWD) as site, _capturing(stem) as (log, arm):
        for page in _BEFORE_THE_CROWDS:
            log.note(0, "view", _facts(page, site.view(page, arm.port)))
        for page in range(PAGES, PAGES + CROWDS):
            views = site.crowd(page, arm.port)
            for view in views:
                log.note(0, "view", _facts(page, view))
            recomputed = sum(view.recomputed for view in views)
            log.note(0, "crowd", {"page": page, "visitors": len(views), "recomputed": recomputed})
        time.sleep(_SETTLING_SECONDS)


def capture(application: Application, folder: Path, seed: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    _lone(application, folder / application.name, seed)
    _crowds(application, folder / f"{application.name}-crowds")
