"""Builds the parts of one `watch`, and keeps their time."""

from __future__ import annotations

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cachepolicies_redis._proxy.cache_aside.audit import Audit
from cachepolicies_redis._proxy.cache_aside.clock import read_clock
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter
from cachepolicies_redis._proxy.cache_aside.eviction.governor import Governor
from cachepolicies_redis._proxy.cache_aside.eviction.primary import Primary
from cachepolicies_redis._proxy.cache_aside.recorder import CacheAsideRecorder
from cachepolicies_redis._proxy.cache_aside.report import Report
from cachepolicies_redis._proxy.monitoring import cache_aside
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.commands import CommandTable
from cachepolicies_redis._proxy.protocol.patterns import BlockNames
from cachepolicies_redis._proxy.protocol.request import Request
from cachepolicies_redis._proxy.runtime import Runtime, Signal
from cachepolicies_redis._proxy.settings import Settings, StartupError
from cachepolicies_redis._proxy.upstream.dialer import Network
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.node import Node, Nodes
from cachepolicies_redis._proxy.upstream.routers import make_router
from cachepolicies_redis._watch.inference import Habits
from cachepolicies_redis._watch.tap import POLL_SECONDS, Tap

log = logging.getLogger("cachepolicies.watch")

_PREFIX = "cachepolicies_watch_"
_COUNTERS = {
    "commands": "Commands that MONITOR has shown.",
    "probes": "Questions to Redis about whether a key that was read exists.",
    "detachments": "Times that it has stopped watching for a while, to keep within its budget.",
}


class _NotInThePath:
    """Stands in for the proxy's cache and for its knowledge of writes under way, neither of which it has."""

    def invalidate(self, name: bytes) -> None: ...

    def clear(self) -> None: ...

    def drop_owned(self, owner: int, chosen: Callable[[bytes], bool] | None) -> None: ...

    def drop_shards(self, shards: Iterable[int], shard_of: Callable[[bytes], int]) -> None: ...

    def is_busy(self, db: int, name: bytes) -> bool:
        return False

    def deleting(self, names: list[bytes]) -> Callable[[], object]:
        return lambda: None


class Watch(Collector):
    """Make it inside the event loop."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        runtime = self._runtime = Runtime()
        self._network = Network(runtime, settings)
        self._network.on_outage = "watch goes on trying"
        self._groups = LoginGroups(settings.credentials, 0)
        nodes = Nodes(self._network, CommandTable(), _NotInThePath(), Signal())
        self._router, self._endpoint = make_router(self._groups, nodes, settings, Signal())
        self._recorder = None
        if settings.record is not None:
            self._recorder = CacheAsideRecorder(settings, BlockNames(None), runtime.counters)
        self.meter = Meter(
            settings.cache_aside or ("*",),
            settings.cache_aside_except,
            most_keys=settings.cache_aside_keys,
            trace=self._recorder,
        )
        self.habits = Habits()
        read_clock(self.meter.clock)
        self._governor = None
        if settings.redis_memory is not None:
            self._governor = Governor(
                runtime, settings, self._router, self._groups, self.meter, _NotInThePath()
            )
        self._report = Report(self.meter, self._governor, self._router, self._groups)
        self._figures: Counter[str] = Counter()
        self._taps: dict[Hashable, Tap] = {}
        self._tasks: dict[Hashable, asyncio.Task[Any]] = {}
        self._started_at = time.monotonic()

    async def start(self) -> None:
        settings, router = self._settings, self._router
        if settings.upstream.tls:
            _ = self._network.tls  # A bad file stops the start.
        self._runtime.spawn(self._check_connections())
        await router.start()
        if resp.is_error(reply := await router.ask(b"PING")) and not reply.startswith(b"-NOPERM"):
            raise StartupError(resp.error_text(reply).removeprefix("ERR proxy ").partition(";")[0])
        if self._endpoint is not None:
            await self._endpoint.start()
        await asyncio.gather(*(self._tap(identity).start() for identity in router.primaries()))
        self._started_at = time.monotonic()
        if self._recorder is not None:
            self._recorder.open()
        if self._governor is not None:
            await self._governor.start()
            self._runtime.spawn(Audit(router, self._groups, self.meter.keys, _NotInThePath()).run())
            log.info(
                "unlike the proxy, watch cannot share a crowd's fill, slow a write that Redis has no room "
                "for, or spare a key that a transaction is watching; and it learns of a lock a moment late"
            )
        self._runtime.spawn(self._keep_time())

    def _tap(self, identity: Hashable) -> Tap:
        if identity not in self._taps:
            router, groups = self._router, self._groups
            node = (lambda: identity) if isinstance(identity, Node) else router.any_node
            send, login = partial(self._send, identity), self._settings.credentials
            primary = Primary(router, groups, identity)
            self._taps[identity] = Tap(primary, node, send, login, self.meter, self.habits, self._figures)
        return self._taps[identity]

    def _send(self, identity: Hashable, db: int, request: Request) -> None:
        self._router.send_to(identity, self._groups.own_in(db), request)

    async def _check_connections(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            self._network.check(POLL_SECONDS)

    async def _keep_time(self) -> None:
        while True:
            try:
                self._tick()
            except Exception as error:
                self._runtime.report_bug(error)
            await asyncio.sleep(POLL_SECONDS)

    def _tick(self) -> None:
        primaries = self._router.primaries()
        for identity in primaries:
            if identity not in self._tasks:
                self._tasks[identity] = self._runtime.spawn(self._tap(identity).run())
        for identity in self._tasks.keys() - primaries:
            self._tasks.pop(identity).cancel()
            self._taps.pop(identity).detach()
        attached = [tap.inference.told_until for tap in self._taps.values() if tap.is_attached]
        self.meter.clock.now = max(min(attached, default=time.monotonic()), self._started_at)
        self.meter.tick()
        if self._governor is not None:
            self._governor.tick()
        if self._recorder is not None:
            self._recorder.flush()

    def set_suspended(self, is_suspended: bool) -> None:
        """It is detached, and stays so, while it is suspended."""
        for tap in self._taps.values():
            tap.is_suspended = is_suspended
            tap.detach()

    async def finish(self) -> None:
        for task in self._tasks.values():
            task.cancel()
        await asyncio.gather(*(tap.finish() for tap in self._taps.values()))

    def close(self) -> None:
        self.set_suspended(True)
        if self._recorder is not None:
            self._recorder.close()
        self._router.close()
        self._runtime.close()

    def table(self) -> dict[str, Any]:
        """What `top` would show, and under "watch" how it was come by."""
        taps, figures = list(self._taps.values()), self._figures
        table = self._report.table(redis_evicts=figures["evicted_by_redis"] > 0)
        table["seconds"] = round(time.monotonic() - self._started_at, 3)
        table["watch"] = {
            "attached_seconds": min(
                figures["attached_milliseconds"] / 1000 / max(len(taps), 1), table["seconds"]
            ),
            "reads": sum(tap.inference.reads for tap in taps),
            "misses": sum(tap.inference.misses for tap in taps),
            "maxmemory": sum(int(tap.reading["maxmemory"]) for tap in taps),
            "used_memory": sum(int(tap.reading["used_memory"]) for tap in taps),
            **{
                name: figures[name]
                for name in (*_COUNTERS, "keyspace_hits", "keyspace_misses", "evicted_by_redis")
            },
        }
        return table

    async def why_not_ready(self) -> str | None:
        return None if all(tap.is_attached for tap in self._taps.values()) else "it is not attached to Redis"

    def collect(self) -> Iterator[Metric]:
        yield from cache_aside.collect(self._report)
        attached = sum(tap.is_attached for tap in self._taps.values())
        yield GaugeMetricFamily(
            f"{_PREFIX}primaries_attached", "Primaries that are being watched now.", attached
        )
        for name, text in _COUNTERS.items():
            yield CounterMetricFamily(_PREFIX + name, text, self._figures[name])
