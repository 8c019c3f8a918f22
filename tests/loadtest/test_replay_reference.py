"""The replay against other people's simulators, on public traces."""

import csv
from functools import cache
from statistics import geometric_mean

import noisy_timings
import pytest
from policies import FILES as ALL_FILES
from policies import KEY_TRACES

from cachepolicies_loadtest import read_trace, replay
from cachepolicies_loadtest._replay import player

FILES = {
    "web07": ("web07.trace.xz", "int32be"),
    "orm-busy": ("orm-busy.trace.xz", "int32be"),
    "w106": ("w106.trace.xz", "uint32be"),
    "gli": ("gli.trace.gz", None),
    "multi2": ("multi2.trace.gz", None),
    "sprite": ("sprite.trace.gz", None),
    "cloudPhysicsIO": ("cloudPhysicsIO.oracleGeneral.bin.zst", None),
    "delayed-hits-example": ("delayed-hits-example.csv", None),
}
# Total latency in the simulator of Atre et al.: trace, size, Z, LRU, LRU with aggregate delay.
LATENCIES = [
    ("delayed-hits-example", 16, 1, 2_815, 2_815),
    ("delayed-hits-example", 16, 100, 414_640, 388_829),
    ("web07", 400, 100, 5_036_806, 4_915_090),
    ("web07", 400, 1_000, 52_535_255, 47_715_437),
    ("orm-busy", 400, 1_000, 66_381_044, 62_781_423),
    ("sprite", 400, 1_000, 29_170_372, 24_738_496),
    ("w106", 400, 1_000, 44_350_409, 42_865_815),
]
SHORT = ("gli", "multi2", "delayed-hits-example")


@cache
def load(folder, name, requests=None):
    if name not in SHORT and player.__file__.endswith(".py"):
        pytest.skip("the long traces are left to the compiled build")
    file, format = FILES.get(name) or ALL_FILES[name]
    return read_trace(folder / file, format, limit=requests)


def reference_rows(folder, name):
    with (folder / "reference-misses.csv").open() as table:
        rows = [row for row in csv.DictReader(table) if row["trace"] == name]
    assert len(rows) == 2
    return [(load(folder, name, int(row["requests"])), int(row["size"]), row) for row in rows]


@pytest.mark.parametrize("name", list(FILES)[:-1])
@pytest.mark.parametrize("policy", ["lru", "belady", "s3fifo", "sieve"])
def test_misses_equal_libcachesim(traces, name, policy):
    for trace, size, row in reference_rows(traces, name):
        assert replay(trace, policy, size).misses == int(row[policy])


@pytest.mark.parametrize("policy", ["lru", "landlord", "gdsf"])
def test_varied_costs_equal_the_reference(traces, policy):
    for trace, size, row in reference_rows(traces, "gli"):
        assert round(replay(trace.with_synthetic_costs(), policy, size).miss_cost) == int(
            row[f"{policy}_cost"]
        )


def test_the_default_beats_the_best_baselines(traces):
    misses, to_lru, costs = [], [], []
    for name in list(FILES)[:-1]:
        for trace, size, row in reference_rows(traces, name):
            missed = replay(trace, "cost-aware", size).misses
            cost = replay(trace.with_synthetic_costs(), "cost-aware", size).miss_cost
            assert missed <= 1.05 * int(row["lru"])
            assert cost <= 0.90 * int(row["lru_cost"])
            to_lru.append(missed / int(row["lru"]))
            misses.append(missed / int(row["s3fifo"]))
            costs.append(cost / int(row["gdsf_cost"]))
    assert geometric_mean(misses) <= 1
    assert geometric_mean(to_lru) <= 0.915
    assert geometric_mean(costs) <= 0.96


@pytest.mark.parametrize("name", KEY_TRACES)
def test_the_default_is_no_worse_than_lru_on_other_traces(traces, name):
    trace = load(traces, name)
    for size in ("1%", "10%"):
        assert replay(trace, "cost-aware", size).misses <= 1.02 * replay(trace, "lru", size).misses


@pytest.mark.parametrize(("size", "gdsf"), [(896, 0.953), (2688, 0.931), (8960, 0.944), (26_882, 0.971)])
def test_the_default_beats_gdsf_on_measured_latencies(traces, size, gdsf):
    trace = load(traces, "boston-b19")
    cost = {policy: replay(trace, policy, size).total_cost for policy in ("lru", "gdsf", "cost-aware")}
    assert round(cost["gdsf"] / cost["lru"], 3) == gdsf
    assert cost["cost-aware"] < cost["gdsf"]


@pytest.mark.parametrize("noise", ["jitter", "spikes", "short spells"])
def test_noisy_timings_of_equal_costs_do_no_harm_on_sprite(traces, noise):
    trace = load(traces, "sprite")
    assert noisy_timings.play(trace, 707, noise) <= 1.05 * replay(trace, "cost-aware", 707).misses


def test_the_default_waits_no_longer_than_aggregate_delay(traces):
    ratios = [
        replay(load(traces, name, 100_000), "cost-aware", size, delay=delay).latency / aggregate
        for name, size, delay, _, aggregate in LATENCIES
    ]
    assert geometric_mean(ratios) <= 1


@pytest.mark.parametrize(("name", "size", "delay", "lru", "aggregate"), LATENCIES)
def test_latency_with_delayed_hits(traces, name, size, delay, lru, aggregate):
    trace = load(traces, name, 100_000)
    assert replay(trace, "lru", size, delay=delay).latency == lru
    assert replay(trace, "delayed-hits", size, delay=delay).latency <= 1.01 * aggregate
