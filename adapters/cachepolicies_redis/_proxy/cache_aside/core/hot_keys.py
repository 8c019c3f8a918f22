"""The keys that are read most, estimated in a fixed space from a sample of the reads."""

from __future__ import annotations

import heapq
import random
from operator import itemgetter

_KEPT = 256
_SAMPLES_A_STRIDE = 256  # in one tick, before the sample is thinned


class HotKeys:
    def __init__(self) -> None:
        self._reads: dict[tuple[int, bytes], float] = {}
        self._stride = 1
        self._samples = 0
        self._random = random.Random(0)

    def sample(self, db: int, name: bytes) -> int:
        """Counts a read. Returns in how many reads it wants the next."""
        self._reads[db, name] = self._reads.get((db, name), 0.0) + self._stride
        if len(self._reads) > 2 * _KEPT:
            self._reads = dict(self.hottest(_KEPT))
        self._samples += 1
        if self._samples == _SAMPLES_A_STRIDE:
            self._samples = 0
            self._stride *= 4
        # At random, so that a cycle of keys is sampled evenly.
        return 1 if self._stride == 1 else self._random.randrange(1, 2 * self._stride)

    def hottest(self, count: int) -> list[tuple[tuple[int, bytes], float]]:
        return heapq.nlargest(count, self._reads.items(), key=itemgetter(1))

    def tick(self) -> None:
        if 4 * self._samples < _SAMPLES_A_STRIDE:
            self._stride = max(self._stride // 2, 1)
        self._samples = 0

    def fade(self) -> None:
        self._reads = {key: reads / 2 for key, reads in self._reads.items() if reads >= 2}
