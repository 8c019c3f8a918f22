"""Whether --redis-memory holds its target: with millions of keys, under noeviction, and after a restart.

Arguments choose among: millions, noeviction, restart. Without any, it runs them all. `millions` needs 2 GB.
"""

from __future__ import annotations

import socket
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import psutil
import redis
from policies import print_table
from proxy import proxy

from cachepolicies_redis._local_server import HOST, LocalServer
from cachepolicies_redis._proxy.protocol import resp

MANY_KEYS = 5_000_000
MOST_SECONDS = 400
# Each is a Lua expression for the name of the key that has the number `n`.
NAMES = {"numbered": "'page:' .. n", "hashed": "'page:' .. redis.sha1hex(n)"}
WRITERS = 8
# The seconds that a key of each family takes to recompute, and its bytes.
FAMILIES = {"feed": (0.016, 2_000), "page": (0.004, 6_000), "name": (0.001, 1_000)}
WORKLOAD_KEYS, VISITORS = 30_000, 32
WARM_UP, WINDOWS = 60_000, (10_000, 30_000)

Command = Sequence[bytes]


@contextmanager
def connected(port: int) -> Iterator[Callable[[list[Command]], list[bytes]]]:
    """Gives a function that sends a pipeline and returns its replies."""
    with socket.create_connection((HOST, port), timeout=60) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        scanner = resp.Scanner()

        def read() -> bytes:
            while (frame := scanner.next_frame()) is None:
                scanner.feed(connection.recv(1 << 16) or b"?\n")
            return frame

        def call(commands: list[Command]) -> list[bytes]:
            connection.sendall(b"".join(map(resp.encode, commands)))
            return [read() for _ in commands]

        yield call


def populate(admin: Any, keys: int, value_bytes: int, name: str = NAMES["numbered"]) -> int:
    """Returns the memory that Redis then uses."""
    script = f"for n = ARGV[1], ARGV[2] do redis.call('SET', {name}, ARGV[3]) end"
    for first in range(0, keys, 50_000):
        admin.eval(script, 0, first, min(first + 50_000, keys) - 1, b"x" * value_bytes)
    return int(admin.info("memory")["used_memory"])


def shrink(name: str, keys: int) -> list[str]:
    """Its times run from when the proxy listens, and its processor time includes the start."""
    with LocalServer() as server, redis.Redis(HOST, server.port) as client:
        admin: Any = client
        target = int(0.7 * populate(admin, keys, 200, name))
        with proxy(server.port, "--cache-aside", "page:*", "--redis-memory", str(target)) as front:
            process, times, left, resident = psutil.Process(front.pid), [time.monotonic()], keys, 0
            while (used := admin.info("memory")["used_memory"]) > target:
                if time.monotonic() - times[0] > MOST_SECONDS:
                    break
                time.sleep(0.05)
                resident = max(resident, process.memory_info().rss)
                if (now_left := admin.dbsize()) < left:
                    left = now_left
                    times.append(time.monotonic())
            processor, pauses = sum(process.cpu_times()[:2]), np.diff([*times, time.monotonic()])
    figures = pauses[0], max(pauses[1:], default=pauses[0]), processor, sum(pauses)
    seconds = [f"{figure:.1f}" for figure in figures]
    return [f"{keys - left:,}", *seconds, f"{resident / 1e6:.0f}", f"{used / target:.2f}"]


def millions(keys: int = MANY_KEYS) -> None:
    headings = ["first delete, s", "longest pause, s", "processor, s", "elapsed, s", "resident MB"]
    print_table(
        [f"{keys:,} older keys, to 70%", "deleted", *headings, "memory ÷ target"],
        ([title, *shrink(name, keys)] for title, name in NAMES.items()),
    )


def write(port: int, writer: int, batches: int, pipeline: int, size: int, wrapped: bool) -> tuple[int, float]:
    """Returns how many batches met a refusal, and the seconds that the slowest took."""
    refused, slowest, value = 0, 0.0, b"x" * size
    with connected(port) as call:
        for batch in range(batches):
            names = [b"page:new:%d:%d:%d" % (writer, batch, place) for place in range(pipeline)]
            commands: list[Command] = [(b"SET", name, value) for name in names]
            started = time.perf_counter()
            replies = call([(b"MULTI",), *commands, (b"EXEC",)] if wrapped else commands)
            slowest = max(slowest, time.perf_counter() - started)
            refused += any(map(resp.is_error, replies))
    return refused, slowest


def noeviction() -> None:
    """Each load begins as soon as the proxy listens, on a Redis that older keys have filled to its limit."""
    rows = []
    for title, writers, batches, pipeline, size, wrapped in (
        ("one client, 30 kB at a time", 1, 3000, 1, 30_000, False),
        (f"{WRITERS} clients, pipelines of 32 × 1 kB", WRITERS, 400, 32, 1000, False),
        (f"{WRITERS} clients, transactions of 32 × 10 kB", WRITERS, 40, 32, 10_000, True),
        (f"{WRITERS} clients, 2 MB at a time", WRITERS, 8, 1, 2_000_000, False),
    ):
        with LocalServer() as server, redis.Redis(HOST, server.port) as admin, ExitStack() as running:
            admin.config_set("maxmemory", populate(admin, 150_000, 300))
            flags = "--cache-aside", "page:*", "--redis-memory", "90%"
            port = running.enter_context(proxy(server.port, *flags)).port
            started, pool = time.perf_counter(), running.enter_context(ThreadPoolExecutor(writers))
            jobs = [
                pool.submit(write, port, each, batches, pipeline, size, wrapped) for each in range(writers)
            ]
            refused, slowest = zip(*(job.result() for job in jobs), strict=True)
            rate = writers * batches * pipeline * size / 1e6 / (time.perf_counter() - started)
        rows.append([title, f"{sum(refused)} of {writers * batches:,}", f"{max(slowest):.2f}", f"{rate:.0f}"])
    print_table(["noeviction, from the start", "refused", "longest wait, s", "MB a second"], rows)


def visit(port: int, numbers: Sequence[int]) -> float:
    """Returns the seconds that its misses should take to recompute, which it also spends."""
    spent, families = 0.0, list(FAMILIES.items())
    with connected(port) as call:
        for number in numbers:
            family, (seconds, size) = families[number % len(families)]
            name = b"app:%b:%d" % (family.encode(), number)
            if call([(b"GET", name)]) == [b"$-1\r\n"]:
                time.sleep(seconds)
                spent += seconds
                call([(b"SET", name, b"x" * size, b"EX", b"3600")])
    return spent


def play(port: int, numbers: Any) -> float:
    with ThreadPoolExecutor(VISITORS) as pool:
        return sum(pool.map(lambda each: visit(port, numbers[each::VISITORS].tolist()), range(VISITORS)))


def recomputation(policy: str, glob: str, skew: float, drift: int, *, restarts: bool) -> list[float]:
    """The seconds from the end of the warm-up to the end of each window.

    In each thousand reads, `drift` new keys of each family become the most popular, and the rest move down.
    """
    weights = np.arange(1, WORKLOAD_KEYS + 1) ** -skew
    numbers = np.random.default_rng(1).choice(WORKLOAD_KEYS, WARM_UP + WINDOWS[-1], p=weights / weights.sum())
    numbers = numbers.max() - numbers + len(FAMILIES) * (np.arange(len(numbers)) * drift // 1000)
    warm_up, *windows = np.split(numbers, [WARM_UP + end for end in (0, *WINDOWS[:-1])])
    flags = "--cache-aside", glob, "--redis-memory", "90%"
    options = ["--maxmemory", "20mb", "--maxmemory-policy", policy]
    with LocalServer(options) as server, ExitStack() as running:
        port = running.enter_context(proxy(server.port, *flags)).port
        play(port, warm_up)
        if restarts:
            running.close()
            port = running.enter_context(proxy(server.port, *flags)).port
        return list(np.cumsum([play(port, window) for window in windows]))


def restart() -> None:
    def row(policy: str, glob: str, skew: float, drift: int) -> list[str]:
        runs = [recomputation(policy, glob, skew, drift, restarts=each) for each in (False, True)]
        changes = (f"{new / old - 1:+.1%} of {old:.1f} s" for old, new in zip(*runs, strict=True))
        return [f"{policy}, `{glob}`, Zipf {skew}{', drifting' * bool(drift)}", *changes]

    workloads = ("app:*", 0.9, 0), ("*", 0.7, 0), ("app:*", 0.9, 50)
    rows = (row(policy, *each) for policy in ("allkeys-lru", "allkeys-lfu") for each in workloads)
    headings = [f"in the next {end:,} reads" for end in WINDOWS]
    print_table(["recomputation after a restart, against none", *headings], rows)


def main() -> None:
    parts: dict[str, Callable[[], None]] = {part.__name__: part for part in (millions, noeviction, restart)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()


if __name__ == "__main__":
    main()
