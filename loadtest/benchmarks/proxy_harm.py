"""What the proxy could make worse: Redis's load and its eviction, the hit ratio, memory, and pauses.

Arguments choose among: commands, admission, eviction, million. Without any, it runs them all. The first three
need the public traces in CACHEPOLICIES_TRACES.
"""

from __future__ import annotations

import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from random import Random
from statistics import mean

import psutil
import redis
from policies import KEY_TRACES, load, print_table
from proxy import ENTRY_BYTES, VALUE_BYTES, Target, fill, proxy

from cachepolicies_loadtest import Trace, replay, workloads
from cachepolicies_redis._local_server import HOST, LocalServer
from cachepolicies_redis._proxy.protocol import resp

Command = tuple[bytes, ...]

VALUE = b"x" * VALUE_BYTES
UNSELECTIVE_ENTRY_BYTES = 1324  # what release 1.0.0, which kept every reply, charged for the same entry
MILLION = 1_000_000
# In a process of its own, so that only the proxy can delay it. It reports its longest wait when asked.
PROBER = """
import select, socket, sys, time
link = socket.create_connection((sys.argv[1], int(sys.argv[2])))
link.sendall(b"SELECT 1\\r\\n"); link.recv(64)
worst = 0
while True:
    began = time.perf_counter()
    link.sendall(b"PING\\r\\n")
    if not link.recv(4096): break
    worst = max(worst, time.perf_counter() - began)
    if select.select([sys.stdin], [], [], 0.001)[0]:
        if not sys.stdin.readline(): break
        print(worst, flush=True); worst = 0
"""


def name(number: int) -> bytes:
    return b"key:%012d" % number


def send(port: int, commands: Iterable[Command], pipeline: int = 16) -> int:
    """Returns how many there were."""
    sent, remaining = 0, iter(commands)
    with socket.create_connection((HOST, port), timeout=60) as connection:
        scanner = resp.Scanner()
        while batch := list(islice(remaining, pipeline)):
            connection.sendall(b"".join(map(resp.encode, batch)))
            sent += len(batch)
            for _ in batch:
                while scanner.next_frame() is None:
                    scanner.feed(connection.recv(1 << 20) or b"?\n")
    return sent


def info(port: int, field: str) -> int:
    with redis.Redis(HOST, port) as client:
        return int(client.info()[field])


def reads(numbers: Iterable[int]) -> Iterator[Command]:
    return ((b"GET", name(number)) for number in numbers)


def zipf() -> Trace:
    return workloads.generate("zipf", requests=300_000, keys=100_000)


def commands() -> None:
    """From an empty cache of 5,000 entries, so its filling is counted."""
    users = Random(0).choices(range(20_000), k=100_000)

    def each_user(*steps: Command) -> Iterator[Command]:
        return ((step[0], name(user), *step[1:]) for user in users for step in steps)

    traffic: dict[str, Iterable[Command]] = {
        "keys read once": reads(range(300_000)),
        "keys read twice": reads(step // 32 * 16 + step % 16 for step in range(300_000)),
        "sessions: GET, EXPIRE": each_user((b"GET",), (b"EXPIRE", b"600")),
        "sessions: GET, GET, SET": each_user((b"GET",), (b"GET",), (b"SET", VALUE, b"EX", b"600")),
        "Zipf": reads(zipf().ids.tolist()),
        **{trace: reads(load(trace).ids.tolist()) for trace in ("web07", "cloudPhysicsIO", "mooncake")},
    }
    rows = []
    with LocalServer() as server:
        fill(server.port, 300_000)
        for label, requests in traffic.items():
            with proxy(server.port, "--max-memory", str(5000 * ENTRY_BYTES)) as ours:
                before = info(server.port, "total_commands_processed")
                sent = send(ours.port, requests, 1 if "GET, GET" in label else 16)
                ran = info(server.port, "total_commands_processed") - before
                rows.append(
                    [label, f"{info(ours.port, 'cachepolicies_hits') / sent:.0%}", f"{ran / sent:.3f}"]
                )
    print_table(["traffic", "hits", "commands at Redis a request"], rows)


def admission() -> None:
    """Replayed. A size is the share of the keys that fitted at the older charge, with all kept."""
    names = ["web07", "orm-busy", "w106", "sprite", "multi2", "cloudPhysicsIO", "boston-b19", *KEY_TRACES]
    traces = {"Zipf": zipf(), **{each: load(each) for each in names}}
    shares = (0.003, 0.01, 0.1, 0.3)

    def cell(trace: Trace, share: float) -> str:
        keys_only, entries = Trace(trace.ids, trace.keys), int(share * trace.distinct_keys)
        compact = entries * UNSELECTIVE_ENTRY_BYTES // ENTRY_BYTES
        now = replay(keys_only, "cost-aware", compact, admission=True)
        return f"{now.hit_ratio:.1%} ({replay(keys_only, 'cost-aware', entries).hit_ratio:.1%})"

    print_table(
        ["trace", *(f"{share:.1%}" for share in shares)],
        ([label, *(cell(trace, share) for share in shares)] for label, trace in traces.items()),
    )


def recomputations(policy: str, near_entries: int) -> int:
    """web07 with values of 4,000 bytes, at 4,000 requests a second, on a Redis with room for 2,000."""
    value = b"x" * 4000
    # Each kind of command that Redis has run takes a histogram of 24 kB, which only so small a Redis feels.
    with LocalServer(["--latency-tracking", "no"]) as server, redis.Redis(HOST, server.port) as direct:
        direct.config_set("maxmemory-policy", policy)
        direct.config_set("maxmemory", info(server.port, "used_memory") + 2000 * (len(value) + 170))

        def play(port: int) -> int:
            missed, began = 0, time.monotonic()
            with redis.Redis(HOST, port, single_connection_client=True) as client:
                for step, number in enumerate(load("web07").ids.tolist()):
                    if step % 20 == 0:  # Redis's clock counts seconds, so the pace must be the same.
                        time.sleep(max(began + step / 4000 - time.monotonic(), 0))
                    if client.get(name(number)) is None:
                        missed += 1
                        client.set(name(number), value)
            return missed

        if not near_entries:
            return play(server.port)
        with proxy(server.port, "--max-memory", str(near_entries * (len(value) + 350))) as ours:
            return play(ours.port)


def eviction() -> None:
    def row(policy: str) -> list[str]:
        direct, *through = (mean(recomputations(policy, size) for _ in range(2)) for size in (0, 500, 60_000))
        return [
            f"`{policy}`",
            f"{direct:,.0f}",
            *(f"{each:,.0f} ({each / direct - 1:+.1%})" for each in through),
        ]

    headings = ["misses", "direct", "through a proxy that holds a quarter", "through one that holds all"]
    print_table(headings, map(row, ("allkeys-lru", "allkeys-lfu")))


@contextmanager
def longest_wait(port: int) -> Iterator[Callable[[], float]]:
    """Gives a function that returns the longest wait of another client since it was last called, in ms."""
    command = [sys.executable, "-c", PROBER, HOST, str(port)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as prober:

        def ask() -> float:
            assert prober.stdin is not None and prober.stdout is not None
            print(file=prober.stdin, flush=True)
            return 1000 * float(prober.stdout.readline())

        ask()
        yield ask


def million() -> None:
    def fill_cache(ours: Target) -> None:
        send(ours.port, reads(range(MILLION)), 100)
        assert info(ours.port, "cachepolicies_entries") > 0.99 * MILLION

    def until_empty(ours: Target) -> None:
        deadline = time.monotonic() + 60
        while info(ours.port, "cachepolicies_entries") and time.monotonic() < deadline:
            time.sleep(0.2)

    def churn(ours: Target) -> None:
        send(ours.port, reads(MILLION + step // 400 * 100 + step % 100 for step in range(2 * MILLION)), 100)

    def cut_tracking(ours: Target) -> None:
        for client in direct.client_list():
            if "t" in client["flags"] and client["db"] == "0":
                direct.client_kill_filter(_id=client["id"])
        until_empty(ours)

    def flush(ours: Target) -> None:
        send(ours.port, [(b"FLUSHALL", b"ASYNC")])
        until_empty(ours)

    def resident(ours: Target) -> int:
        return psutil.Process(ours.pid).memory_info().rss

    rows = []
    with LocalServer() as server, redis.Redis(HOST, server.port) as direct:
        direct.config_set("tracking-table-max-keys", 0)  # or Redis would end the tracking of some, unasked
        fill(server.port, MILLION + MILLION // 2)
        with (
            proxy(server.port, "--max-memory", str(MILLION * ENTRY_BYTES), "--max-age", "3600") as ours,
            longest_wait(ours.port) as through,
            longest_wait(server.port) as straight,
        ):
            empty = resident(ours)
            for label, event in (
                ("filling the cache", fill_cache),
                ("replacing half of it", churn),
                ("a lost tracking connection", cut_tracking),
                ("filling it again", fill_cache),
                ("`FLUSHALL ASYNC`", flush),
            ):
                event(ours)
                waits = f"{through():.1f}", f"{straight():.1f}"
                entries = info(ours.port, "cachepolicies_entries")
                rows.append([label, *waits, f"{(resident(ours) - empty) / entries:.0f}" if entries else ""])
    print_table(
        ["with a million entries", "longest wait, ms", "straight to Redis", "resident bytes an entry"], rows
    )


def main() -> None:
    parts = {part.__name__: part for part in (commands, admission, eviction, million)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()


if __name__ == "__main__":
    main()
