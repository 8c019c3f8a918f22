"""A histogram of plain counters, so that recording needs neither a lock of its own nor Prometheus."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

SECONDS_BOUNDS = (
    0.0001,
    0.00025,
    0.0005,
    0.001,
    0.0025,
    0.005,
    0.01,
    0.025,
    0.05,
    0.1,
    0.25,
    0.5,
    1,
    2.5,
    10,
)
BATCH_BOUNDS = (1, 2, 4, 8, 16, 32, 64, 128, 256, 1024)


@dataclass(frozen=True)
class Distribution:
    """`counts[i]` values were at most `bounds[i]` and above the bound before; the last count has the rest."""

    bounds: tuple[float, ...]
    counts: tuple[int, ...]
    total: float


class Histogram:
    __slots__ = ("_bounds", "_counts", "_total")

    def __init__(self, bounds: Sequence[float]) -> None:
        self._bounds = tuple(bounds)
        self._counts = [0] * (len(bounds) + 1)
        self._total = 0.0

    def observe(self, value: float) -> None:
        index = 0
        for bound in self._bounds:  # Compiled, this is quicker than bisect.
            if value <= bound:
                break
            index += 1
        self._counts[index] += 1
        self._total += value

    def snapshot(self) -> Distribution:
        return Distribution(self._bounds, tuple(self._counts), self._total)
