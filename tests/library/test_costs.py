"""A timing is evidence about a cost: it helps where it repeats, does no harm where not, and counts once."""

import asyncio
import copy
from functools import cache
from random import Random

import pytest
from noisy_timings import NOISES, RECURSIONS, Backend, drifting, play, recurse, timed_backend

from cachepolicies import AsyncLoadingCache, CostAwareCache, LoadingCache, cached, make_cache
from cachepolicies._costs.estimator import UNTIMED, CostEstimator
from cachepolicies.policies import Policy
from cachepolicies_loadtest import Trace, read_trace, replay, workloads
from support.caches import request

TRACES = {"zipf": (workloads.generate("zipf", requests=12_000, keys=1500), 150), "drift": (drifting(), 256)}
NOISY = [noise for noise in NOISES if noise != "none"]


@cache
def bill(name, varied, told, noise="none", policy="cost-aware"):
    trace, size = TRACES[name]
    return play(trace.with_synthetic_costs() if varied else trace, size, noise, told=told, policy=policy)


@pytest.mark.parametrize("noise", NOISY)
@pytest.mark.parametrize("name", TRACES)
def test_noise_on_equal_costs_does_no_harm(name, noise):
    assert bill(name, False, "timings", noise) <= 1.05 * bill(name, False, "nothing")


@pytest.mark.parametrize("noise", NOISY)
@pytest.mark.parametrize("name", TRACES)
def test_noise_on_varied_costs_leaves_half_of_the_gain(name, noise):
    flat, exact = bill(name, True, "nothing"), bill(name, True, "exact costs")
    assert flat - bill(name, True, "timings", noise) >= (flat - exact) / 2 > 0


def test_dear_keys_that_have_gone_out_of_fashion_do_not_stay():
    assert bill("drift", True, "exact costs") <= bill("drift", True, "nothing", policy="lru")


@pytest.mark.parametrize("name", RECURSIONS)
def test_a_recursion_loads_no_more_for_being_timed(name):
    loads = recurse(name, "jitter")
    assert loads <= 1.05 * recurse(name, "none", cost=1)
    assert loads <= 1.05 * recurse(name, "none", policy="lru")


def graded(estimator, timings, grades=None):
    grades = {} if grades is None else grades
    for key, timing in timings:
        grades[key] = estimator.observe(grades.get(key, UNTIMED), timing)
    return grades


def test_timings_count_only_once_they_have_repeated():
    estimator, timings = CostEstimator(), [(key, 1.0 if key % 2 else 0.01) for key in range(200)]
    grades = graded(estimator, timings)
    assert estimator.cost(grades[101]) == estimator.cost(grades[102])
    graded(estimator, timings[:100], grades)  # which vouches for the keys that were timed only once
    assert 0.5 < estimator.cost(grades[101]) < 2
    assert 0.005 < estimator.cost(grades[102]) < 0.02


def test_one_key_that_was_unlucky_twice_proves_nothing():
    estimator, random = CostEstimator(), Random(0)
    grades = graded(
        estimator, [(key, 100 if key == 50 else random.uniform(0.9, 1.1)) for key in [*range(100)] * 2]
    )
    assert estimator.cost(grades[50]) < 2 * estimator.cost(grades[51])


def test_costs_follow_the_present_level():
    estimator = CostEstimator()
    grades = graded(estimator, [(key, 50.0 if key < 100 else 1.0) for key in range(2000)])
    assert estimator.cost(grades[0]) == estimator.cost(grades[1999]) == pytest.approx(1.0, rel=0.05)


@pytest.mark.parametrize("timings", [[0.0], [0.0, 1.0], [1e-300, 1e30], [5e-324, 1.0, 1e300]])
def test_extreme_timings_give_finite_costs(timings):
    estimator = CostEstimator()
    grades = graded(estimator, [(key % 12, timings[key % len(timings)]) for key in range(600)])
    assert all(0 <= estimator.cost(grade) < float("inf") for grade in grades.values())


@pytest.mark.parametrize("stated", [False, True])
def test_a_stated_cost_is_believed_at_once_and_in_a_copy(stated):
    with timed_backend() as backend:
        cost = (lambda key, value: 1000 if key == (0,) else 1) if stated else None
        load = cached(maxsize=20, cost=cost)(lambda key: backend.work(1000 if key == 0 else 1))
        for key in [*range(1, 10), 0]:
            load(key)
        twin = copy.copy(load.cache)
        for each in (load, cached(twin, cost=cost)(load.__wrapped__)):
            for key in Random(0).choices(range(1, 40), k=400):
                each(key)
            assert ((0,) in each.cache) == stated


def test_other_policies_are_told_the_timings_as_they_were():
    told = []

    class Listener(Policy):
        def add(self, entry, now):
            told.append(entry.cost)

    with timed_backend() as backend:
        load = cached(policy=Listener)(backend.work)
        for milliseconds in (1000, 250, 4000):
            load(milliseconds)
    assert told == [1.0, 0.25, 4.0]


class Store:
    def __init__(self, backend, cost=lambda key: 4000):
        self.backend, self.cost = backend, cost

    def load_many(self, keys):
        for key in keys:
            self.backend.work(self.cost(key))
        return dict.fromkeys(keys, "value")


class AsyncStore(Store):
    async def load_many(self, keys):
        return super().load_many(keys)


def refuse(backend):
    backend.work(4000)
    raise OSError


INNER_LOADS = {
    "a function": (lambda backend: cached(lambda key: backend.work(4000)), 1),
    "a function with a stated cost": (lambda backend: cached(cost=9)(lambda key: backend.work(4000)), 1),
    "a loading cache": (lambda backend: LoadingCache(CostAwareCache(9), Store(backend)).get, 1),
    "a value too large to keep": (lambda backend: cached(maxsize=0)(lambda key: backend.work(4000)), 9),
    "a load that fails": (lambda backend: cached(lambda key: refuse(backend)), 9),
}


@pytest.mark.parametrize("name", INNER_LOADS)
def test_a_nested_load_is_paid_for_once(name):
    make, seconds = INNER_LOADS[name]
    with timed_backend() as backend:
        inner = make(backend)
        unkept = cached(maxsize=0)(inner)

        @cached
        def outer():
            for key in (1, 2):
                try:
                    unkept(key)
                except OSError:
                    pass
            backend.work(1000)

        outer()
    assert (backend.now, outer.stats().cost_paid) == (9, seconds)
    assert outer.stats().fetch_seconds.total == 9


def test_nested_loads_that_overlap_or_are_shared_take_their_seconds_once():
    async def run(backend):
        done, loading = asyncio.Event(), AsyncLoadingCache(CostAwareCache(9), AsyncStore(backend))

        @cached
        async def inner(key):
            await done.wait()

        @cached
        async def outer(name):
            await asyncio.gather(inner(1), inner(2))

        @cached
        async def page():
            await loading.get(1)
            backend.work(1000)

        both = asyncio.gather(outer("leads"), outer("follows"))
        for _ in range(10):
            await asyncio.sleep(0)
        backend.work(3000)
        done.set()
        await both
        await page()
        return [function.stats().cost_paid for function in (inner, outer, page)]

    with timed_backend() as backend:
        assert asyncio.run(run(backend)) == [2 * (3 + 3), 0, 1]


def test_the_decorator_the_loading_cache_and_the_replay_decide_alike():
    trace, size = TRACES["zipf"]
    keys, random = trace.ids.tolist(), Random(0)
    timings = [(1 + 30 * (key % 5 == 0)) * random.choice([0.5, 1, 2]) for key in keys]

    def misses(make):
        with timed_backend() as backend:
            get = make(Store(backend, lambda key: 1000 * timing))
            for key, timing in zip(keys, timings, strict=True):  # noqa: B007
                get(key)
        return backend.loads

    decorated = misses(
        lambda store: cached(maxsize=size, key=lambda key: key)(lambda key: store.load_many([key]))
    )
    assert decorated == misses(lambda store: LoadingCache(CostAwareCache(size), store).get)
    assert decorated == replay(Trace.from_keys(keys, costs=timings), "cost-aware", size).misses
    stated = replay(Trace.from_keys(keys, costs=timings), "cost-aware", size, stated_costs=True)
    told = iter(timings)
    twin, missed = make_cache("cost-aware", size), 0
    for key in keys:
        timing = next(told)
        missed += len(request(twin, [key], lambda key, timing=timing: timing))
    assert stated.misses == missed != decorated


@pytest.mark.parametrize("first_line", ["", "# cachepolicies recording 1\n"])
def test_a_cost_copied_from_another_row_is_no_proof_that_timings_repeat(tmp_path, first_line):
    (trace, size), backend, timings, rows = TRACES["zipf"], Backend("jitter"), {}, []
    for key in trace.ids.tolist():
        if new := key not in timings:
            backend.now = 0
            backend.work(1)
            timings[key] = backend.now
        rows.append(f"{key},{timings[key] if new or first_line else ''}\n")
    (tmp_path / "log.csv").write_text(f"{first_line}key,cost\n{''.join(rows)}")
    logged = read_trace(tmp_path / "log.csv")
    assert replay(logged, "cost-aware", size).misses == replay(trace, "cost-aware", size).misses
