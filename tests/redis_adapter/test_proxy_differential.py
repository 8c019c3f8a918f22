import pytest

from support.differential import twins

SMALL_AND_BUSY = ("--max-memory", "6kb", "--upstream-connections", 3, "--prefetch", 4, "--exclude", "c")


@pytest.mark.parametrize(
    ("kind", "flags"),
    [("redis", ()), ("valkey", ()), ("redis", SMALL_AND_BUSY)],
    ids=["redis", "valkey", "small"],
)
def test_random_commands_get_the_same_bytes(kind, flags):
    # Its few keys change so often that admission would seldom let a stale reply be cached.
    with twins(kind, "--no-admission", *flags) as pair:
        for seed in range(4):
            pair.run(seed)
        assert pair.proxy.metric("cachepolicies_hits_total") > 300


@pytest.mark.parametrize("flags", [(), SMALL_AND_BUSY], ids=["roomy", "small"])
def test_they_do_so_when_most_reads_are_not_admitted(flags):
    with twins("redis", *flags) as pair:
        for seed in range(4, 7):
            pair.run(seed)
        assert (
            0
            < pair.proxy.metric("cachepolicies_hits_total")
            < pair.proxy.metric("cachepolicies_misses_total")
        )
