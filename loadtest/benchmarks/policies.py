"""What each policy costs on the public traces in CACHEPOLICIES_TRACES: the same on any machine."""

import csv
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import noisy_timings

from cachepolicies import DEFAULT_POLICY, policies
from cachepolicies_loadtest import Trace, read_trace, replay

FILES = {
    "web07": ("web07.trace.xz", "int32be"),
    "orm-busy": ("orm-busy.trace.xz", "int32be"),
    "w106": ("w106.trace.xz", "uint32be"),
    "gli": ("gli.trace.gz", None),
    "multi2": ("multi2.trace.gz", None),
    "sprite": ("sprite.trace.gz", None),
    "cloudPhysicsIO": ("cloudPhysicsIO.csv.gz", None),
    "adaptsize": ("adaptsize.trace.xz", None),
    "delayed-hits-example": ("delayed-hits-example.csv", None),
    "boston-b19": ("boston-b19.csv.xz", None),
    "mooncake": ("mooncake.keys.xz", None),
    "docker-registry": ("docker-registry.keys.xz", None),
    "thesios": ("thesios.keys.xz", None),
}
KEY_TRACES = ("mooncake", "docker-registry", "thesios")
NOISY = [("sprite", 141), ("sprite", 707), ("web07", 409), ("web07", 2048), ("multi2", 568)]
DELAYS = [
    ("delayed-hits-example", 16, 1),
    ("delayed-hits-example", 16, 100),
    ("web07", 400, 100),
    ("web07", 400, 1000),
    ("orm-busy", 400, 1000),
    ("sprite", 400, 1000),
    ("w106", 400, 1000),
]
SEGMENT = 300_000
# It wraps another policy, and needs a delay.
LEFT_OUT = {"extra-slots"}


@dataclass(frozen=True, eq=False)
class Case:
    label: str
    trace: Trace
    size: int | str
    options: dict[str, Any] = field(default_factory=lambda: {"writes": "read"})
    baseline: "tuple[Case, ...]" = ()
    """LRU's best among these is what the case is measured against; by default, LRU on the case itself."""

    @cache  # noqa: B019 - cases live as long as the run
    def cost(self, policy: str) -> float:
        return replay(self.trace, policy, self.size, **self.options).total_cost

    def ratio(self, policy: str) -> float:
        return self.cost(policy) / min(case.cost("lru") for case in self.baseline or (self,))


@dataclass(frozen=True, eq=False)
class NoisyCase(Case):
    """Through the decorator, which times each load. The bill is the true costs, without the noise."""

    noise: str = ""

    @cache  # noqa: B019
    def cost(self, policy: str, told: str = "timings") -> float:
        return noisy_timings.play(self.trace, int(self.size), self.noise, policy=policy, told=told)


def folder() -> Path:
    return Path(os.environ.get("CACHEPOLICIES_TRACES") or sys.exit("set CACHEPOLICIES_TRACES to the traces"))


@cache
def load(name: str, limit: int | None = SEGMENT, skip: int = 0) -> Trace:
    file, format = FILES[name]
    return read_trace(folder() / file, format, limit=limit, skip=skip)


def reference_cases() -> Iterator[Case]:
    with (folder() / "reference-misses.csv").open() as table:
        for row in csv.DictReader(table):
            yield Case(row["trace"], load(row["trace"]), int(row["size"]))


def further_cases(reference: list[Case]) -> Iterator[Case]:
    """Sizes and parts of the traces that the reference table does not have."""
    for name, trace in {case.label: case.trace for case in reference}.items():
        yield from (Case(name, trace, size) for size in ("0.5%", "5%", "25%"))
    for name in ("orm-busy", "w106"):
        for skip in (1_000_000, 2_000_000):
            trace = load(name, skip=skip)
            yield from (Case(f"{name} from {skip:,}", trace, size) for size in ("2%", "10%"))


def priced(cases: Iterable[Case]) -> list[Case]:
    return [Case(case.label, case.trace.with_synthetic_costs(), case.size) for case in cases]


def rent_cases(reference: list[Case], term: int) -> Iterator[Case]:
    """With no size limit, against LRU at the best of sizes that are a factor of √2 apart."""
    options = {"writes": "read", "rent": 1 / term}
    for name, trace in {case.label: case.trace for case in reference}.items():
        keys = trace.distinct_keys
        sizes = {min(round(2 ** (step / 2)), keys) for step in range(2 * term.bit_length() + 1)}
        yield Case(name, trace, keys, options, tuple(Case(name, trace, size, options) for size in sizes))


def write_back_cases(against_grouped: bool) -> Iterator[Case]:
    trace = load("cloudPhysicsIO").with_blocks(2048)
    options = {"writes": "back", "write_cost": 10}
    for size in (1000, 2000, 5000, 10_000, 20_000):
        baseline = Case("", trace, size, {**options, "group_writes": against_grouped})
        yield Case("cloudPhysicsIO", trace, size, options, (baseline,))


def noisy_cases(*, varied: bool) -> list[NoisyCase]:
    traces = [(name, load(name), size) for name, size in NOISY]
    traces.append(("drift", noisy_timings.drifting(), 256))
    return [
        NoisyCase(name, trace.with_synthetic_costs() if varied else trace, size, noise=noise)
        for name, trace, size in traces
        for noise in noisy_timings.NOISES
    ]


def families() -> dict[str, list[Case]]:
    reference = list(reference_cases())
    further = list(further_cases(reference))
    return {
        "misses": reference,
        "misses, further": further,
        "misses, other traces": [
            Case(name, load(name), size) for name in KEY_TRACES for size in ("1%", "10%")
        ],
        "measured costs": [
            Case("boston-b19", load("boston-b19"), size) for size in ("1%", "3%", "10%", "30%")
        ],
        "noise, equal costs": [*noisy_cases(varied=False)],
        "noise, varied costs": [*noisy_cases(varied=True)],
        "drift": priced(Case("drift", noisy_timings.drifting(seed), 256) for seed in (1, 2, 3)),
        "costs": priced(reference),
        "costs, further": priced(further),
        "bytes": [Case("adaptsize", load("adaptsize", None), f"{size}mb") for size in (4, 16, 64, 256, 1024)],
        "delay": [Case(name, load(name, 100_000), size, {"delay": delay}) for name, size, delay in DELAYS],
        "write-back": list(write_back_cases(against_grouped=True)),
        "rent 1,000": list(rent_cases(reference, 1000)),
        "rent 10,000": list(rent_cases(reference, 10_000)),
    }


def summary(cases: list[Case], policy: str) -> str:
    ratios = [case.ratio(policy) for case in cases]
    return f"{geometric_mean(ratios):.3f} ({max(ratios):.2f})"


def print_table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    headings = list(headings)
    print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()


def print_noise(equal: list[Any], varied: list[Any]) -> None:
    """The default when it times its loads, against itself with `cost=1` and with the exact costs."""

    def row(noise: str) -> list[str]:
        loads = [
            case.cost(DEFAULT_POLICY) / case.cost(DEFAULT_POLICY, "nothing")
            for case in equal
            if case.noise == noise
        ]
        bills = [
            [case.cost(DEFAULT_POLICY, told) for told in ("nothing", "timings", "exact costs")]
            for case in varied
            if case.noise == noise
        ]
        gains = [(flat - timed) / (flat - exact) for flat, timed, exact in bills]
        return [noise, f"{max(loads):.3f}", f"{mean(gains):.0%} ({min(gains):.0%})"]

    print_table(
        ["noise", "equal costs: most loads ÷ `cost=1`'s", "varied costs: share of the gain (least)"],
        map(row, noisy_timings.NOISES),
    )
    print_table(
        ["recursion", "loads: default", "`cost=1`", "`lru`"],
        (
            [name]
            + [
                f"{noisy_timings.recurse(name, 'jitter', **options):,}"
                for options in ({}, {"cost": 1}, {"policy": "lru"})
            ]
            for name in noisy_timings.RECURSIONS
        ),
    )


def main() -> None:
    names = sys.argv[1:] or [p.name for p in policies.available() if p.practical and p.name not in LEFT_OUT]
    cases = families()
    columns = list(cases)
    for part in (columns[:7], columns[7:]):
        print_table(
            ["policy", *part],
            ([f"`{name}`", *(summary(cases[column], name) for column in part)] for name in names),
        )
    rivals = (DEFAULT_POLICY, "gdsf", "s3fifo")
    print_table(
        ["boston-b19, share of its keys", *(f"`{name}`" for name in rivals)],
        (
            [str(case.size), *(f"{case.ratio(name):.3f}" for name in rivals)]
            for case in cases["measured costs"]
        ),
    )
    print_noise(cases["noise, equal costs"], cases["noise, varied costs"])
    print_table(
        ["trace", "size", "misses: default", "`s3fifo`", "costs: default", "`gdsf`"],
        (
            [plain.label, f"{plain.size:,}"]
            + [f"{plain.ratio(policy):.3f}" for policy in (DEFAULT_POLICY, "s3fifo")]
            + [f"{costly.ratio(policy):.3f}" for policy in (DEFAULT_POLICY, "gdsf")]
            for plain, costly in zip(cases["misses"], cases["costs"], strict=True)
        ),
    )
    ungrouped = summary(list(write_back_cases(against_grouped=False)), DEFAULT_POLICY)
    print(f"Write-back, the default against LRU writing entry by entry: {ungrouped}")


if __name__ == "__main__":
    main()
