"""How much of an application a run uses, and a lone visitor who takes each page to every arm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from .application import Application, Site, View
from .arms import Arm
from .content import zipf_views

# What a Redis that is in use needs before it holds any value.
EMPTY_REDIS_BYTES = 1_250_000


@dataclass(frozen=True)
class Workload:
    """The scale shrinks the views, the pages and the room for values alike, so that Redis still evicts."""

    application: Application
    scale: float = 1.0
    seed: int = 1
    fill_wait: str = "auto"
    proxy_flags: Sequence[str] = ()

    def scaled(self, count: int, least: int = 1) -> int:
        return max(least, round(count * self.scale))

    @property
    def pages(self) -> list[int]:
        """The page of each view."""
        return zipf_views(self.scaled(self.application.pages), self.scaled(self.application.views), self.seed)

    @property
    def memory(self) -> int:
        return EMPTY_REDIS_BYTES + self.scaled(self.application.memory - EMPTY_REDIS_BYTES)

    @property
    def waiting_flags(self) -> list[str]:
        return ["--fill-wait", self.fill_wait, *self.proxy_flags]


@dataclass
class Tally:
    """An arm's views so far. `faults` counts those that failed, or differ from the direct one."""

    arm: Arm
    views: list[View] = field(default_factory=list)
    memory: list[int] = field(default_factory=list)
    faults: int = 0

    def add(self, view: View, direct: View) -> None:
        self.views.append(view)
        self.faults += not view.matches(direct)

    @property
    def seconds(self) -> float:
        return sum(view.seconds for view in self.views)

    @property
    def recomputed(self) -> int:
        return sum(view.recomputed for view in self.views)

    @property
    def recompute_seconds(self) -> float:
        return sum(view.recompute_seconds for view in self.views)

    @property
    def queries(self) -> int:
        return sum(view.queries for view in self.views)

    def held(self) -> str:
        """The seconds for which the arm has held reads, if it is one that can."""
        return f"{self.arm.figures()['totals']['wait_seconds']:.3f}" if self.arm.figures else ""


def view_everywhere(site: Site, page: int, tallies: Sequence[Tally]) -> None:
    """The first arm is the direct one. The arms take turns at going first, which is the slowest place."""
    turn = len(tallies[0].views)
    order = [(turn + step) % len(tallies) for step in range(len(tallies))]
    views = {at: site.view(page, tallies[at].arm.port) for at in order}
    for at, tally in enumerate(tallies):
        tally.add(views[at], views[0])
        tally.memory.append(tally.arm.used_memory())


def ratio(part: float, whole: float) -> str:
    return f"{part / whole:.2f}" if whole > 0 else "-"
