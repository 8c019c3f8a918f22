"""Traffic with one trait each, and a mixture.

Keys are whole numbers, and `key // BLOCK_KEYS` is a key's block. Where costs vary they vary by block, as they
would between the shards or tables of a store.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cachepolicies_loadtest.traces._trace import Floats, Op, Trace, number_by_appearance, synthetic_cost

BLOCK_KEYS = 16
SKEW = 0.9
REQUESTS_PER_SECOND = 1_000
DAY = 86_400

Keys = NDArray[np.int64]


class Draw:
    """The random source of one workload, with the patterns that workloads are made of."""

    def __init__(self, requests: int, keys: int, seed: int) -> None:
        self.requests = requests
        self.keys = keys
        # NumPy promises that this generator's stream never changes, which it does not for its newer ones.
        self.random = np.random.RandomState(seed)

    def ranks(self, count: int, among: int | Keys) -> Keys:
        """Zipf-distributed ranks from 0, each below its `among`."""
        weights = np.cumsum(np.arange(1, np.max(among) + 1) ** -SKEW)
        return np.searchsorted(weights, self.random.random_sample(count) * weights[among - 1])

    def popular(self, among: Keys | None = None) -> Keys:
        """Independent requests, with the popular keys scattered over the blocks."""
        ranks = self.ranks(self.requests, self.keys if among is None else among)
        return self.random.permutation(self.keys)[ranks]

    def runs(self, mean_length: int) -> Keys:
        """For each request, the position at which its run began."""
        begins = self.random.random_sample(self.requests) < 1 / mean_length
        return np.maximum.accumulate(np.where(begins, np.arange(self.requests), 0))

    def block_local(self) -> Keys:
        """Runs of neighbouring keys within a popular block."""
        count = -(-self.keys // BLOCK_KEYS)
        start = self.runs(6)
        block = self.random.permutation(count)[self.ranks(self.requests, count)][start]
        offset = self.random.randint(BLOCK_KEYS, size=self.requests)[start] + np.arange(self.requests) - start
        return np.asarray((block * BLOCK_KEYS + offset % BLOCK_KEYS) % self.keys)

    def with_bursts(self, keys: Keys, share: float) -> Keys:
        """Gives `share` of the requests to crowds, each asking for one of a few keys many times at once."""
        crowded = self.random.choice(self.keys, max(1, self.keys // 40), replace=False)
        crowd = self.random.choice(crowded, self.requests)[self.runs(60)]
        return np.where(self.chance(share), crowd, keys)

    def with_scans(self, keys: Keys, share: float) -> Keys:
        """Gives the last `share` of each period to a scan of keys that nothing else asks for."""
        period = max(2, min(self.keys, self.requests // 4))
        scanning = np.arange(self.requests) % period >= period * (1 - share)
        return np.where(scanning, self.keys + (np.cumsum(scanning) - 1) % (2 * self.keys), keys)

    def chance(self, probability: float) -> NDArray[np.bool_]:
        return self.random.random_sample(self.requests) < probability

    def trace(
        self,
        keys: Keys,
        *,
        varied_costs: bool = False,
        in_blocks: bool = False,
        written: NDArray[np.bool_] | None = None,
        times: Floats | None = None,
        **defaults: Any,
    ) -> Trace:
        ids, numbers = number_by_appearance(keys)
        used_blocks, block_of = np.unique(numbers // BLOCK_KEYS, return_inverse=True)
        cost_of = np.array([synthetic_cost(f"block {block}") for block in used_blocks.tolist()])
        size_of = np.clip(self.random.lognormal(np.log(256), 0.8, len(numbers)), 32, 16_384).round()
        return Trace(
            ids,
            [str(number) for number in numbers.tolist()],
            ops=None if written is None else np.where(written, Op.WRITE, Op.READ).astype(np.uint8),
            sizes=size_of[ids],
            costs=cost_of[block_of][ids] if varied_costs else None,
            times=np.arange(self.requests) / REQUESTS_PER_SECOND if times is None else times,
            blocks=block_of.astype(np.int32) if in_blocks else None,
            defaults={**defaults, "stated_costs": True},
        )


def zipf(draw: Draw) -> Trace:
    """Independent reads with Zipf popularity and equal costs."""
    return draw.trace(draw.popular())


def costs(draw: Draw) -> Trace:
    """Zipf reads whose miss costs vary widely."""
    return draw.trace(draw.popular(), varied_costs=True)


def scans(draw: Draw) -> Trace:
    """Zipf reads interrupted by long scans of cold keys."""
    return draw.trace(draw.with_scans(draw.popular(), 0.3))


def bursts(draw: Draw) -> Trace:
    """Crowds that ask for one key at once, and queue behind its fetch."""
    return draw.trace(draw.with_bursts(draw.popular(), 0.4), delay=100)


def blocks(draw: Draw) -> Trace:
    """Reads of neighbouring keys, which can share a round trip."""
    return draw.trace(draw.block_local(), in_blocks=True, block_cost=5, batch=BLOCK_KEYS)


def write_heavy(draw: Draw) -> Trace:
    """Runs of reads and writes within blocks, where writing back is dear."""
    keys = draw.block_local()
    # A third of the blocks take most of the writes, so that there are clean entries to prefer as victims.
    written = np.where(keys // BLOCK_KEYS % 3 == 0, draw.chance(0.9), draw.chance(0.25))
    return draw.trace(keys, in_blocks=True, written=written, writes="back", write_cost=10)


def daily(draw: Draw) -> Trace:
    """Three days in which traffic and the keys in use rise and fall, and memory is rented."""
    moments = np.linspace(0, 3 * DAY, 3 * 24 * 60 + 1)
    activity = 0.55 - 0.45 * np.cos(2 * np.pi * moments / DAY)
    served = np.cumsum(activity) - activity[0]
    times = np.interp(np.linspace(0, served[-1], draw.requests), served, moments)
    in_use = np.ceil(draw.keys * np.interp(times, moments, activity) ** 2).astype(np.int64)
    keys = draw.popular(np.clip(in_use, 1, draw.keys))
    return draw.trace(keys, times=times, rent="0.5/h")


def mixed(draw: Draw) -> Trace:
    """Varied costs, block-local runs, crowds, scans and 5% writes together."""
    keys = np.where(draw.chance(0.2)[draw.runs(20)], draw.block_local(), draw.popular())
    keys = draw.with_scans(draw.with_bursts(keys, 0.1), 0.1)
    written = draw.chance(0.05)
    return draw.trace(keys, varied_costs=True, in_blocks=True, written=written, writes="back", delay=20)
