"""What `compare` makes of a proxy's recording, beside what that proxy counted."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from cachepolicies_loadtest import workloads
from cachepolicies_loadtest._commands.compare import app
from cachepolicies_loadtest._load.script import Script
from support.servers import ProxyProcess, Server

SCRIPT = Script.of(workloads.generate("mixed", requests=10_000, keys=500, seed=1), repeats=False)
NAMES = [f"secret:{{{block}}}:{key}" for key, block in enumerate(SCRIPT.blocks)]
VALUES = [b"private".ljust(size, b".") for size in SCRIPT.sizes]
MEMORY = "100000b"
USERS = 4


def play(proxy):
    steps = iter(list(zip(SCRIPT.keys, SCRIPT.writes, strict=True)))

    def user(client):
        for key, writes in steps:
            if writes:
                client.set(NAMES[key], VALUES[key])
            else:
                assert client.get(NAMES[key]) == VALUES[key]

    with ThreadPoolExecutor(USERS) as users:
        list(users.map(user, [proxy.client() for _ in range(USERS)]))


@pytest.mark.parametrize(
    ("policy", "flags"),
    [
        ("lru", ""),
        ("cost-aware", "--record-hash-keys"),
        ("cost-aware", "--write-back secret:* --max-dirty-age 0.1"),
    ],
)
def test_compare_is_within_two_points_of_the_proxys_hit_ratio(tmp_path, policy, flags):
    recording = tmp_path / "recording.csv"
    flags = [*flags.split(), "--policy", policy, "--max-memory", MEMORY, "--record", recording]
    if "--write-back" in flags:
        flags += ["--journal", tmp_path / "journal"]
    with Server() as server:
        server.client().mset(dict(zip(NAMES, VALUES, strict=True)))
        with ProxyProcess("--upstream", server.url, *flags) as proxy:
            play(proxy)
            seen = {
                name: proxy.metric(f"cachepolicies_{name}_total")
                for name in ("hits", "delayed_hits", "misses")
            }
            assert proxy.stop() == 0
    assert sum(seen.values()) == SCRIPT.writes.count(False)
    text = recording.read_text()
    assert "private" not in text
    assert ("secret" in text) == ("--record-hash-keys" not in flags)
    arguments = [
        str(recording),
        "--policies",
        policy,
        "--sizes",
        MEMORY,
        "--no-bound",
        "--jobs",
        "1",
        "--json",
    ]
    (row,) = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)["results"]
    # With no --delay, compare takes a fetch to be instant, and so counts a delayed hit as a hit.
    assert row["hit_ratio"] == pytest.approx(1 - seen["misses"] / sum(seen.values()), abs=0.02)
