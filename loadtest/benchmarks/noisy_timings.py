"""Decorated functions on an injected clock, whose loads take their true cost times some noise.

The policies benchmark and the tests share these. Nothing here depends on the machine.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from random import Random
from typing import Any
from unittest import mock

from cachepolicies import cached
from cachepolicies_loadtest import Trace

# How many times slower than its true cost a load is, given how many went before it.
NOISES: dict[str, Callable[[int, Random], float]] = {
    "none": lambda loads, random: 1,
    "jitter": lambda loads, random: random.lognormvariate(0, 1),
    "spikes": lambda loads, random: 100 if random.random() < 0.02 else 1,
    "short spells": lambda loads, random: 50 if loads % 1000 >= 900 else 1,
    "long spells": lambda loads, random: 50 if loads % 5000 >= 4000 else 1,
    "slow start": lambda loads, random: 50 if loads < 256 else 1,
}


class Backend:
    """Its time passes only in `work`."""

    def __init__(self, noise: str) -> None:
        self.now = self.bill = 0.0
        self.loads = 0
        self._noise = NOISES[noise]
        self._random = Random(0)

    def work(self, cost: float) -> None:
        self.now += cost * self._noise(self.loads, self._random) / 1000
        self.bill += cost
        self.loads += 1


@contextmanager
def timed_backend(noise: str = "none") -> Iterator[Backend]:
    backend = Backend(noise)
    with (
        mock.patch("cachepolicies._decorators.request.perf_counter", lambda: backend.now),
        mock.patch("cachepolicies._flights.perf_counter", lambda: backend.now),
        mock.patch("cachepolicies._loading.reading.monotonic", lambda: backend.now),
    ):
        yield backend


def drifting(seed: int = 1, requests: int = 40_000) -> Trace:
    """A new key every ten requests; the newer a key, the more it is read."""
    random = Random(seed)
    return Trace.from_keys(step // 10 - int(random.expovariate(1 / 60)) for step in range(requests))


def play(trace: Trace, size: int, noise: str, *, policy: str = "cost-aware", told: str = "timings") -> float:
    """The true cost of the loads, for a cache that is told "timings", "nothing" or "exact costs"."""
    keys = trace.ids.tolist()
    costs = (
        dict.fromkeys(keys, 1.0)
        if trace.costs is None
        else dict(zip(keys, trace.costs.tolist(), strict=True))
    )
    stated: Any = {"timings": None, "nothing": 1, "exact costs": lambda key, value: costs[key[0]]}[told]
    with timed_backend(noise) as backend:
        load = cached(maxsize=size, policy=policy, cost=stated)(lambda key: backend.work(costs[key]))
        for key in keys:
            load(key)
    return backend.bill


def _subsequence(i: int, j: int) -> list[tuple[int, int]]:
    if not (i and j):
        return []
    return [(i - 1, j - 1)] if i * i % 7 % 4 == (j * j + j) % 11 % 4 else [(i - 1, j), (i, j - 1)]


# The first call, and the calls that each one makes.
RECURSIONS: dict[str, tuple[tuple[int, int], Callable[[int, int], list[tuple[int, int]]]]] = {
    "routes in a grid": ((200, 200), lambda i, j: [(i - 1, j), (i, j - 1)] if i and j else []),
    "edit distance": ((130, 130), lambda i, j: [(i - 1, j), (i, j - 1), (i - 1, j - 1)] if i and j else []),
    "binomial": ((200, 100), lambda n, k: [(n - 1, k - 1), (n - 1, k)] if 0 < k < n else []),
    "common subsequence": ((90, 90), _subsequence),
    "knapsack": ((30, 60), lambda i, room: [(i - 1, room - w) for w in (0, 1 + i % 7) if i and w <= room]),
    "matrix chain": (
        (0, 45),
        lambda i, j: [part for cut in range(i, j) for part in ((i, cut), (cut + 1, j))],
    ),
}


def recurse(name: str, noise: str, **options: Any) -> int:
    """The loads of a recursion in which each call does the same work of its own."""
    first, calls = RECURSIONS[name]
    with timed_backend(noise) as backend:

        def solve(i: int, j: int) -> None:
            for call in calls(i, j):
                remembered(*call)
            backend.work(1)

        remembered = cached(**options)(solve)
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, 3000))  # Uncompiled, a cached call takes three frames.
        try:
            remembered(*first)
        finally:
            sys.setrecursionlimit(limit)
    return backend.loads
