"""Whatever the traffic, admission keeps Redis's commands near the requests, and lets hot keys in."""

from random import Random

import pytest

from cachepolicies import make_cache
from cachepolicies._admission import Admission

SIZE = 200
WRITE = "write"


def uniform(keys):
    return Random(0).choices(range(keys), k=60_000)


def in_runs(reads, then_written=False):
    steps = []
    for key in range(60_000 // reads):
        steps += [key] * reads + [(WRITE, key)] * then_written
    return steps


def play(steps, size=SIZE):
    """The commands at Redis, and the hits."""
    admission, commands, hits = Admission(size, 1), 0, 0
    cache = make_cache("lru", size, on_evict=lambda key, value, cause: admission.evicted(key))
    for step in steps:
        if isinstance(step, tuple):
            commands += 1
            admission.changed(step[1], cache.pop(step[1], None) is not None)
        elif cache.get(step):
            hits += 1
            admission.hit(step, step)
        elif admission.admits(step, step, 0, len(cache), len(cache)):
            commands += 3
            cache[step] = True
        else:
            commands += 1
    return commands, hits


TRAFFIC = {
    "3% hits": uniform(33 * SIZE),
    "25% hits": uniform(4 * SIZE),
    "50% hits": uniform(2 * SIZE),
    "a loop": list(range(3 * SIZE)) * 100,
    **{f"each key read {reads} times": in_runs(reads) for reads in (1, 2, 3)},
    **{f"each key read {reads} times and written": in_runs(reads, True) for reads in (1, 2)},
}


@pytest.mark.parametrize("name", TRAFFIC)
def test_redis_gets_at_most_a_twentieth_more_commands(name):
    assert play(TRAFFIC[name])[0] <= 1.05 * len(TRAFFIC[name])


def test_entries_that_never_stay_cannot_spend_the_reserve_for_filling():
    steps = in_runs(2, True)
    assert play(steps, size=10**6)[0] <= 1.05 * len(steps)


def test_it_does_not_replace_entries_by_keys_that_are_no_better():
    commands, hits = play(TRAFFIC["50% hits"])
    assert hits > 0.48 * 60_000
    assert commands < 0.7 * 60_000


@pytest.mark.parametrize("name", TRAFFIC)
def test_new_hot_keys_get_in_after_any_traffic(name):
    before = TRAFFIC[name][:20_000]
    hot = list(range(10**6, 10**6 + 50)) * 40
    assert play(before + hot)[1] - play(before)[1] >= 50 * (40 - 20)


def test_a_key_that_was_slow_to_fetch_is_admitted_at_its_next_read():
    admission = Admission(SIZE, 1)
    for key in range(2000):
        for _ in range(2 if key % 50 == 0 else 1):  # so that a second read promises no third
            admission.admits(key, key, 0, SIZE, SIZE)
            admission.fetched(key, 1.0)
    for key, seconds in ((5000, 1.0), (5001, 5.0)):
        assert not admission.admits(key, key, 0, SIZE, SIZE)
        admission.fetched(key, seconds)
    assert [admission.admits(key, key, 0, SIZE, SIZE) for key in (5000, 5001)] == [False, True]
