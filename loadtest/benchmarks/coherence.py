"""Several proxies on one Redis: how soon a write through one is seen through another, and what they cost it.

Arguments choose among: delay, cost. Without any, it runs both.
"""

from __future__ import annotations

import select
import socket
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import quantiles
from typing import Any
from urllib.parse import urlsplit

import hiredis
import redis

from cachepolicies_loadtest._load.processes import start_proxy
from cachepolicies_loadtest._relay import Relay
from cachepolicies_redis._local_server import HOST, LocalServer, free_port
from cachepolicies_redis._proxy.protocol import resp

WRITES = 2_000
DIRTY_AGE_SECONDS = 0.02
PATIENCE_SECONDS = 30.0

MEASURED_PROXIES = 4
CLIENTS_OF_A_PROXY = 20
IDLE_SECONDS = 5.0
FLEET = 100
KEYS = [b"user:%015d" % number for number in range(5_000)]
FLEET_KEYS = 100_000
FLEET_WRITES_A_SECOND = 1_000


class Connection:
    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection((HOST, port), PATIENCE_SECONDS)
        self._reader = hiredis.Reader()

    def send(self, *commands: list[bytes]) -> None:
        self._socket.sendall(b"".join(map(resp.encode, commands)))

    def read(self) -> Any:
        while (reply := self._reader.gets()) is False:
            if not (data := self._socket.recv(1 << 16)):
                raise ConnectionError("the server hung up")
            self._reader.feed(data)
        if isinstance(reply, Exception):
            raise reply
        return reply

    def call(self, *commands: list[bytes]) -> Any:
        """Returns the last reply."""
        self.send(*commands)
        return [self.read() for _ in commands][-1]

    def has_input(self) -> bool:
        return bool(select.select([self._socket], [], [], 0)[0])

    def close(self) -> None:
        self._socket.close()


@contextmanager
def proxy(upstream: int, *flags: str) -> Iterator[int]:
    with tempfile.TemporaryDirectory() as folder:
        journal = ["--journal", folder] if "--write-back" in flags else []
        options = ["--upstream", f"redis://{HOST}:{upstream}", *flags, *journal]
        with start_proxy(options, Path(folder)) as process:
            yield urlsplit(process.url).port or 0


def time_until_seen(writer: Connection, reader: Connection, value: bytes) -> tuple[float, bool]:
    """Also says whether a read that began after the write's reply got the old value."""
    for _ in range(2):  # so that the old value is cached
        reader.call([b"GET", b"key"])
    stale = False
    sent = time.perf_counter()
    writer.send([b"SET", b"key", value])
    while time.perf_counter() < sent + PATIENCE_SECONDS:
        acknowledged = writer.has_input()
        if reader.call([b"GET", b"key"]) == value:
            seconds = time.perf_counter() - sent
            writer.read()
            return seconds, stale
        stale |= acknowledged
    raise RuntimeError("a write was never seen")


def delay() -> None:
    print("| added to Redis | write, then read | p50 ms | p99 ms | p50 to direct | stale after the reply |")
    print("|---|---|--:|--:|--:|--:|")
    for added_ms in 0, 1:
        with LocalServer() as server, ExitStack() as running:
            port = (
                running.enter_context(Relay(server.port, added_ms / 1000)).port if added_ms else server.port
            )
            first, second = (running.enter_context(proxy(port)) for _ in range(2))
            write_back = ["--write-back", "*", "--max-dirty-age", str(DIRTY_AGE_SECONDS)]
            holder = running.enter_context(proxy(port, *write_back))
            baseline = 0.0
            for label, write_port, read_port, writes in (
                ("direct", port, port, WRITES),
                ("one proxy", first, first, WRITES),
                ("two proxies", first, second, WRITES),
                (f"two proxies, write-back at {1000 * DIRTY_AGE_SECONDS:g} ms", holder, second, WRITES // 5),
            ):
                with closing(Connection(write_port)) as writer, closing(Connection(read_port)) as reader:
                    samples = [time_until_seen(writer, reader, b"%d" % number) for number in range(writes)]
                percentiles = quantiles((1000 * seconds for seconds, _ in samples), n=100)
                baseline = baseline or percentiles[49]
                stale_share = sum(stale for _, stale in samples) / writes
                print(
                    f"| {added_ms} ms | {label} | {percentiles[49]:.2f} | {percentiles[98]:.2f} "
                    f"| {percentiles[49] / baseline:.1f}x | {stale_share:.1%} |"
                )


def spent(observer: redis.Redis) -> dict[str, float]:
    figures: Any = observer.info()
    return {
        "connections": figures["connected_clients"],
        "commands": figures["total_commands_processed"],
        "cpu": figures["used_cpu_sys"] + figures["used_cpu_user"],
        "memory": figures["used_memory"] - figures["mem_clients_normal"],
        "output": figures["total_net_output_bytes"],
        "tracked": figures["tracking_total_items"],
    }


@contextmanager
def measuring(observer: redis.Redis) -> Iterator[dict[str, float]]:
    """On leaving, the dictionary has how much each of Redis's figures grew."""
    spent(observer)  # Redis allocates a command's statistics when it first runs
    before, growth = spent(observer), dict[str, float]()
    yield growth
    growth.update({name: figure - before[name] for name, figure in spent(observer).items()})
    growth["commands"] -= 1  # the first INFO


@dataclass(frozen=True)
class Upkeep:
    """Of one proxy."""

    connections: float
    idle_commands: float
    commands_a_miss: float


def upkeep(server_options: Sequence[str], *flags: str) -> Upkeep:
    with (
        LocalServer(server_options) as server,
        redis.Redis(HOST, server.port) as observer,
        ExitStack() as fleet,
    ):
        if "--cluster" in flags:
            observer.execute_command("CLUSTER ADDSLOTSRANGE", 0, 16383)
            deadline = time.monotonic() + PATIENCE_SECONDS
            while observer.cluster("info")["cluster_state"] != "ok" and time.monotonic() < deadline:
                time.sleep(0.1)
        clients = []
        with measuring(observer) as joining:
            for _ in range(MEASURED_PROXIES):
                port = fleet.enter_context(proxy(server.port, *flags))
                for _ in range(CLIENTS_OF_A_PROXY):
                    clients.append(fleet.enter_context(closing(Connection(port))))
                    clients[-1].call([b"HELLO", b"3"], [b"GET", b"first"], [b"SET", b"second", b""])
        with measuring(observer) as idling:
            time.sleep(IDLE_SECONDS)
        with measuring(observer) as missing:
            clients[0].call(*([b"GET", key] for key in KEYS))
    return Upkeep(
        joining["connections"] / MEASURED_PROXIES,
        idling["commands"] / IDLE_SECONDS / MEASURED_PROXIES,
        missing["commands"] / len(KEYS),
    )


@dataclass(frozen=True)
class Tracking:
    """Of one key, and of one write to it."""

    memory_bytes: float
    sent_bytes: float
    cpu_seconds: float


def tracking(readers: int) -> Tracking:
    """A connection that tracks what it reads stands for each proxy: Redis sees no difference."""
    with LocalServer() as server, redis.Redis(HOST, server.port) as observer, ExitStack() as fleet:
        writer, *trackers = (
            fleet.enter_context(closing(Connection(server.port))) for _ in range(readers + 1)
        )
        writer.call(*([b"SET", key, b"old"] for key in KEYS), [b"MGET", *KEYS])
        for tracker in trackers:
            tracker.call([b"HELLO", b"3"], [b"CLIENT", b"TRACKING", b"ON"])
        with measuring(observer) as reading:
            for tracker in trackers:
                tracker.call([b"MGET", *KEYS])
        if reading["tracked"] != readers * len(KEYS):
            raise RuntimeError("Redis is not tracking every read")
        with measuring(observer) as writing:
            for key in KEYS:  # one by one, so that no two invalidations share a packet
                writer.call([b"SET", key, b"new"])
            for tracker in trackers:
                for _ in KEYS:
                    tracker.read()
    return Tracking(
        *(figure / len(KEYS) for figure in (reading["memory"], writing["output"], writing["cpu"]))
    )


def cost() -> None:
    alone = upkeep([])
    clustered = upkeep(["--cluster-enabled", "yes", "--cluster-port", str(free_port())], "--cluster")
    print(f"| cost to | connections | idle commands a second | commands a miss | {FLEET} proxies |")
    print("|---|--:|--:|--:|---|")
    for label, each in ("one Redis", alone), ("a cluster's primary", clustered):
        print(
            f"| {label} | {each.connections:.1f} | {each.idle_commands:.1f} | {each.commands_a_miss:.1f} "
            f"| {FLEET * each.connections:,.0f} connections, "
            f"{FLEET * each.idle_commands:,.0f} commands a second |"
        )
    print(
        f"\n| proxies that hold each key | tracking bytes a key | bytes sent a write | CPU µs a write "
        f"| MB for {FLEET_KEYS:,} keys | at {FLEET_WRITES_A_SECOND:,} writes a second |"
    )
    print("|--:|--:|--:|--:|--:|---|")
    for readers in 0, 1, 10, FLEET:
        key = tracking(readers)
        print(
            f"| {readers} | {key.memory_bytes:,.0f} | {key.sent_bytes:,.0f} | {1e6 * key.cpu_seconds:,.0f} "
            f"| {FLEET_KEYS * key.memory_bytes / 1e6:,.0f} "
            f"| {FLEET_WRITES_A_SECOND * key.sent_bytes / 1e6:.2f} MB a second, "
            f"{FLEET_WRITES_A_SECOND * key.cpu_seconds:.0%} of a core |"
        )


def main() -> None:
    parts = {part.__name__: part for part in (delay, cost)}
    if unknown := set(sys.argv[1:]) - parts.keys():
        sys.exit(f"choose among {' and '.join(parts)}, not {' or '.join(sorted(unknown))}")
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()


if __name__ == "__main__":
    main()
