"""The proxy beside direct Redis and twemproxy, driven by redis-benchmark with 50 clients on loopback.

Arguments choose among: speed, hit_ratios, latency, memory, idle. Without any, it runs them all. `hit_ratios`
also draws docs/proxy-throughput.svg.
"""

from __future__ import annotations

import csv
import resource
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

import psutil
import redis
from matplotlib import rc_context
from matplotlib.figure import Figure

from cachepolicies_loadtest._relay import Relay
from cachepolicies_redis._local_server import HOST, LocalServer, die_with_parent, free_port
from cachepolicies_redis._proxy.cache.sizes import ENTRY_OVERHEAD
from cachepolicies_redis._proxy.protocol import resp

KEYS = 10_000
MANY_KEYS = 100_000_000  # of which hardly any exists or is read twice
VALUE_BYTES = 100
REPEATS = 5
IDLE_CLIENTS = 5_000
UNIFORM_KEYS = 200_000
ENTRY_BYTES = ENTRY_OVERHEAD + len(b"key:000000000000") + len(resp.bulk(b"x" * VALUE_BYTES))
CHART = Path(__file__).parents[2] / "docs" / "proxy-throughput.svg"


@dataclass(frozen=True)
class Run:
    per_second: float
    p99_ms: float


@dataclass(frozen=True)
class Target:
    port: int
    pid: int


def drive(port: int, test: str, requests: int, pipeline: int = 1, keys: int = KEYS) -> Run:
    command = ["redis-benchmark", "-h", HOST, "-p", port, "-c", 50, "-t", test, "-n", requests]
    command += ["-P", pipeline, "-r", keys, "-d", VALUE_BYTES, "--csv"]
    output = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True, timeout=120)
    row = next(csv.DictReader(output.stdout.splitlines()))
    return Run(float(row["rps"]), float(row["p99_latency_ms"]))


@contextmanager
def listening(command: list[str], port: int) -> Iterator[Target]:
    # In a session of its own, as Redis is: Linux may share out the processors by session.
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=die_with_parent(),
    ) as process:
        try:
            deadline = time.monotonic() + 30
            while True:
                with socket.socket() as probe:
                    if probe.connect_ex((HOST, port)) == 0:
                        break
                if process.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"{command[0]} did not start")
                time.sleep(0.02)
            yield Target(port, process.pid)
        finally:
            process.kill()


@contextmanager
def proxy(upstream: int, *flags: str) -> Iterator[Target]:
    port = free_port()
    command = [sys.executable, "-m", "cachepolicies", "proxy", "--listen", f"{HOST}:{port}"]
    with listening([*command, "--upstream", f"redis://{HOST}:{upstream}", *flags], port) as target:
        yield target


@contextmanager
def twemproxy(upstream: int) -> Iterator[Target]:
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "nutcracker.yml")
        config.write_text(
            f"pool:\n  listen: {HOST}:{port}\n  redis: true\n  servers:\n   - {HOST}:{upstream}:1\n"
        )
        with listening(["nutcracker", "-c", str(config), "-a", HOST, "-s", str(free_port())], port) as target:
            yield target


def read_every_key(port: int) -> None:
    with redis.Redis(HOST, port, protocol=2, driver_info=None) as client:
        pipeline = client.pipeline(transaction=False)
        for number in range(KEYS):
            pipeline.get(f"key:{number:012}")
        pipeline.execute()


def interleaved(ports: dict[str, int], measure: Callable[[int], Run]) -> dict[str, Run]:
    """Medians of runs taken in turn, so that a slow spell of the machine falls on all alike."""
    rounds = [{name: measure(port) for name, port in ports.items()} for _ in range(REPEATS)]
    return {
        name: Run(
            median(runs[name].per_second for runs in rounds), median(runs[name].p99_ms for runs in rounds)
        )
        for name in ports
    }


def speed(server: LocalServer) -> None:
    print("| requests a second | direct | twemproxy | proxy | to direct | to twemproxy |")
    print("|---|--:|--:|--:|--:|--:|")
    with proxy(server.port, "--max-memory", "16mb") as ours, twemproxy(server.port) as theirs:
        ports = {"direct": server.port, "twemproxy": theirs.port, "proxy": ours.port}
        read_every_key(ours.port)
        for label, test, requests, pipeline, keys in (
            ("GET hits, pipeline 16", "get", 300_000, 16, KEYS),
            ("GET hits", "get", 40_000, 1, KEYS),
            ("SET, pipeline 16", "set", 200_000, 16, KEYS),
            ("SET", "set", 30_000, 1, KEYS),
            ("GET misses, pipeline 16", "get", 300_000, 16, MANY_KEYS),
            ("GET misses", "get", 20_000, 1, MANY_KEYS),
        ):
            measure = partial(drive, test=test, requests=requests, pipeline=pipeline, keys=keys)
            runs = interleaved(ports, measure)
            direct, peer, own = (run.per_second for run in runs.values())
            ratios = f"{own / direct:.2f} | {own / peer:.2f}"
            print(f"| {label} | {direct:,.0f} | {peer:,.0f} | {own:,.0f} | {ratios} |")


def counts(port: int) -> tuple[int, int, int]:
    """Of a proxy: its hits, its reads, and the commands that Redis has run."""
    with redis.Redis(HOST, port) as client:
        info = client.info()
    reads = sum(info[f"cachepolicies_{name}"] for name in ("hits", "delayed_hits", "misses"))
    return info["cachepolicies_hits"], reads, info["total_commands_processed"]


def fill(port: int, keys: int) -> None:
    with redis.Redis(HOST, port) as client:
        for first in range(0, keys, 10_000):
            client.mset({f"key:{number:012}": "x" * VALUE_BYTES for number in range(first, first + 10_000)})


def hit_ratios(server: LocalServer) -> None:
    """Keys are read uniformly at random, so the share of them that fits is the hit ratio."""
    print("| hits | direct | twemproxy | proxy | to twemproxy | commands at Redis a read |")
    print("|--:|--:|--:|--:|--:|--:|")
    fill(server.port, UNIFORM_KEYS)
    measure = partial(drive, test="get", requests=400_000, pipeline=16, keys=UNIFORM_KEYS)
    points = []
    for share in (0.03, 0.25, 0.5, 0.75, 0.9, 1.01):
        memory = str(int(share * UNIFORM_KEYS * ENTRY_BYTES))
        with proxy(server.port, "--max-memory", memory) as ours, twemproxy(server.port) as theirs:
            measure(ours.port, requests=int(UNIFORM_KEYS * (3 + 9 * share)))
            before = counts(ours.port)
            measure(ours.port)
            hits, reads, commands = (new - old for old, new in zip(before, counts(ours.port), strict=True))
            runs = interleaved({"direct": server.port, "twemproxy": theirs.port, "proxy": ours.port}, measure)
        direct, peer, own = (run.per_second for run in runs.values())
        points.append((100 * hits / reads, direct / peer, own / peer))
        rates = f"{direct:,.0f} | {peer:,.0f} | {own:,.0f}"
        print(f"| {hits / reads:.0%} | {rates} | {own / peer:.2f} | {commands / reads:.2f} |", flush=True)
    draw(points)


def draw(points: list[tuple[float, float, float]]) -> None:
    hits, direct, own = zip(*points, strict=True)
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(hits, direct, "s--", color="#777777", label="straight to Redis")
    axes.plot(hits, own, "o-", color="#0b62a4", linewidth=2, label="through cachepolicies")
    axes.axhline(1, color="#c05a00", label="through twemproxy")
    axes.set(xlabel="the proxy's hit ratio, %", ylabel="GETs a second ÷ twemproxy's", xlim=(0, 102))
    axes.set(title="Pipelined GETs on loopback", ylim=(0, 1.15 * max(*direct, *own)))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right", ncols=3)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "cachepolicies"}):
        figure.savefig(CHART, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))


def latency(server: LocalServer) -> None:
    print("| added | command | through | requests a second | p99, ms | upstream commands a request |")
    print("|---|---|---|--:|--:|--:|")
    for delay_ms in (1, 10):
        with (
            Relay(server.port, delay_ms / 1000) as relay,
            proxy(relay.port) as ours,
            twemproxy(relay.port) as peer,
        ):
            slow = 20_000 // delay_ms * (1 if delay_ms == 1 else 2)
            for label, test, name, port, requests in (
                ("GET", "get", "direct", relay.port, slow),
                ("GET", "get", "twemproxy", peer.port, slow),
                ("GET", "get", "proxy, from empty", ours.port, 100_000),
                ("GET", "get", "proxy, warm", ours.port, 100_000),
                ("SET", "set", "direct", relay.port, slow),
                ("SET", "set", "twemproxy", peer.port, slow),
                ("SET", "set", "proxy", ours.port, slow),
            ):
                before = relay.counts().commands
                run = drive(port, test, requests)
                sent = (relay.counts().commands - before) / requests
                figures = f"{run.per_second:,.0f} | {run.p99_ms:.2f} | {sent:.3f}"
                print(f"| {delay_ms} ms | {label} | {name} | {figures} |")


def memory(server: LocalServer) -> None:
    """A run is redis-benchmark's usual 100,000 requests, over far more keys than the cache can hold."""
    print("| runs of GET and SET, with --max-memory 16mb | resident MiB |")
    print("|---|--:|")
    with proxy(server.port, "--max-memory", "16mb") as ours:
        for runs in range(11):
            if runs in (0, 1, 2, 5, 10):
                print(f"| {runs} | {psutil.Process(ours.pid).memory_info().rss / 2**20:.1f} |")
            if runs < 10:
                drive(ours.port, "get", 100_000, 16, keys=MANY_KEYS)
                drive(ours.port, "set", 100_000, 16)


def idle(server: LocalServer) -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 2 * IDLE_CLIENTS), hard))
    with proxy(server.port) as alone, proxy(server.port) as crowded, ExitStack() as connections:
        for _ in range(IDLE_CLIENTS):
            connection = connections.enter_context(socket.create_connection((HOST, crowded.port)))
            connection.sendall(b"PING\r\n")
            connection.recv(16)
        ports = {"alone": alone.port, "crowded": crowded.port}
        for port in ports.values():
            read_every_key(port)
        runs = interleaved(ports, lambda port: drive(port, "get", 40_000))
        extra = psutil.Process(crowded.pid).memory_info().rss - psutil.Process(alone.pid).memory_info().rss
    without, among = (run.per_second for run in runs.values())
    print(f"| GET hits a second | with {IDLE_CLIENTS:,} idle clients | ratio | KiB an idle client |")
    print("|--:|--:|--:|--:|")
    print(f"| {without:,.0f} | {among:,.0f} | {among / without:.2f} | {extra / IDLE_CLIENTS / 1024:.1f} |")


def main() -> None:
    parts = {part.__name__: part for part in (speed, hit_ratios, latency, memory, idle)}
    if missing := [tool for tool in ("redis-benchmark", "nutcracker") if shutil.which(tool) is None]:
        sys.exit(f"this benchmark needs {' and '.join(missing)} on PATH")
    with LocalServer() as server:
        fill(server.port, KEYS)
        for name in sys.argv[1:] or parts:
            parts[name](server)
            print()


if __name__ == "__main__":
    main()
