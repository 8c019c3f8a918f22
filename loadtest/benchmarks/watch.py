"""What `cachepolicies watch` costs the Redis that it watches, and how many commands it keeps up with.

Arguments choose among: pace, harm. Without any, it runs both.
"""

from __future__ import annotations

import json
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any

import psutil
import redis
from policies import print_table

from cachepolicies_redis._local_server import HOST, LocalServer
from cachepolicies_redis._proxy.protocol import resp

RATE = 50_000
PACED_SECONDS = 20
BATCH = 100
KEYS = 100_000
TURNS, TURN_SECONDS = 3, 20


class Watching:
    """`cachepolicies watch --json`, once it has attached or has refused to."""

    def __init__(self, port: int, *flags: str) -> None:
        command = [sys.executable, "-m", "cachepolicies", "watch", f"redis://{HOST}:{port}", "--json", *flags]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        assert self.process.stderr is not None
        self.is_attached = any("watching Redis at" in line for line in self.process.stderr)
        self._result: Any = None

    def result(self) -> Any:
        """Stops it as Ctrl-C does."""
        if self._result is None:
            self.process.send_signal(signal.SIGINT)
            self._result = json.loads(self.process.communicate(timeout=60)[0])
        return self._result


@contextmanager
def watching(port: int, *flags: str) -> Iterator[Watching]:
    watch = Watching(port, *flags)
    with watch.process:
        try:
            yield watch
        finally:
            watch.process.kill()


def paced_batches() -> list[bytes]:
    """Nine reads to a write of 100 bytes."""
    rng = random.Random(1)

    def command() -> bytes:
        key = b"key:%d" % rng.randrange(KEYS)
        return resp.encode((b"SET", key, b"x" * 100) if rng.random() < 0.1 else (b"GET", key))

    return [b"".join(command() for _ in range(BATCH)) for _ in range(RATE * PACED_SECONDS // BATCH)]


def pace() -> None:
    rows, batches = [], paced_batches()
    for title, stored in (("all there beforehand", KEYS), ("none there beforehand", 0)):
        with LocalServer() as server, socket.create_connection((HOST, server.port)) as client:
            with redis.Redis(HOST, server.port) as admin:
                for first in range(0, stored, 1000):
                    admin.mset({f"key:{number}": "x" * 100 for number in range(first, first + 1000)})
            client.sendall(b"CLIENT REPLY OFF\r\n")
            with watching(server.port, "--seconds", "600") as watch:
                process, began = psutil.Process(watch.process.pid), time.monotonic()
                spent = sum(process.cpu_times()[:2])
                for number, batch in enumerate(batches):
                    time.sleep(max(began + number * BATCH / RATE - time.monotonic(), 0))
                    client.sendall(batch)
                seconds = time.monotonic() - began
                time.sleep(0.5)
                spent, resident = sum(process.cpu_times()[:2]) - spent, process.memory_info().rss
                seen = watch.result()["watch"]
        sent = len(batches) * BATCH
        cells = [f"{sent / seconds:,.0f}", f"{min((seen['commands'] - seen['probes']) / sent, 1):.1%}"]
        cells += [
            f"{spent / seconds:.0%}",
            f"{resident / 1e6:.0f}",
            f"{seen['misses']:,} ({seen['keyspace_misses']:,})",
        ]
        rows.append([title, *cells])
    headings = [
        "commands a second",
        "seen",
        "its share of a core",
        "resident MB",
        "misses (by Redis's count)",
    ]
    print_table([f"{KEYS:,} keys", *headings], rows)


@contextmanager
def flooding(port: int, value_bytes: int) -> Iterator[None]:
    requests = 2 * 10**9 // (value_bytes + 20_000)  # of each kind in turn, which takes a second or so
    command = f"redis-benchmark -h {HOST} -p {port} -q -l -t set,get -r 1000 -d {value_bytes} -n {requests}"
    with subprocess.Popen(command.split(), stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def application_rate(admin: Any, seconds: float) -> float:
    def calls() -> int:
        stats = admin.info("commandstats")
        return sum(stats.get(f"cmdstat_{name}", {"calls": 0})["calls"] for name in ("get", "set"))

    before, began = calls(), time.monotonic()
    time.sleep(seconds)
    return (calls() - before) / (time.monotonic() - began)


def harm() -> None:
    """The load begins once watch has attached, which is the worse case: on a busy Redis it refuses to."""
    rows = []
    for value_bytes in (100, 100_000):
        alone, watched = [], []
        with LocalServer(["--maxmemory-policy", "allkeys-lru"]) as server:
            admin: Any = redis.Redis(HOST, server.port)
            for turn in range(TURNS):
                with flooding(server.port, value_bytes):
                    alone.append(application_rate(admin, TURN_SECONDS))
                    with watching(server.port, "--seconds", "600") as late:
                        refused = not late.is_attached
                if not turn:  # It gets a tenth more than the load has needed, or 16 MB if that is more.
                    peak = admin.info("memory")["used_memory_peak"]
                    admin.config_set("maxmemory", peak + max(peak // 10, 16_000_000))
                with watching(server.port, "--seconds", "600"), flooding(server.port, value_bytes):
                    watched.append(application_rate(admin, TURN_SECONDS))
            evicted = admin.info("stats")["evicted_keys"]
        cells = [f"{fmean(alone):,.0f}", f"{fmean(watched) / fmean(alone):.2f}", f"{evicted:,}"]
        rows.append([f"{value_bytes:,} bytes", *cells, "refuses" if refused else "attaches"])
    print_table(
        ["values", "commands a second, alone", "watched ÷ alone", "keys evicted", "started under load"], rows
    )


def main() -> None:
    parts: dict[str, Callable[[], None]] = {part.__name__: part for part in (pace, harm)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()


if __name__ == "__main__":
    main()
