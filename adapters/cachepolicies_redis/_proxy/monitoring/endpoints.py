"""/metrics, /healthz and /readyz. They are served by the event loop, so that they fail if it is stuck."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from http import HTTPStatus

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cachepolicies import metrics
from cachepolicies._version import __version__
from cachepolicies_redis._proxy.monitoring import cache_aside
from cachepolicies_redis._proxy.monitoring.info import Figures
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.upstream.access_rules import AccessRules
from cachepolicies_redis._proxy.upstream.router import Router

_PREFIX = "cachepolicies_proxy_"
_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_REQUEST_SECONDS = 10.0
_READY_SECONDS = 1.0


class Monitoring(Collector):
    def __init__(self, figures: Figures, router: Router, access_rules: AccessRules) -> None:
        self.serving = False  # the proxy's port is open, and it is not draining
        self._figures = figures
        self._router = router
        self._access_rules = access_rules
        self._registry = CollectorRegistry()
        self._registry.register(self)
        metrics.register(self, "proxy", registry=self._registry, multiprocess=False)
        ProcessCollector(registry=self._registry)
        self.endpoints = Endpoints(self._registry, self._why_not_ready)

    def stats(self) -> dict[str, object]:
        return self._figures.stats()

    def collect(self) -> Iterator[Metric]:
        figures, counters = self._figures, self._figures.counters
        build = GaugeMetricFamily(f"{_PREFIX}info", "Version and policy.", labels=["version", "policy"])
        build.add_metric([__version__, figures.policy], 1)
        yield build
        for name, text, value in (
            ("client_connections", "Clients connected.", len(figures.clients)),
            ("upstream_connections", "Connections to Redis.", len(figures.connections)),
            (
                "upstream_up",
                "Whether Redis answered the last heartbeat.",
                int(self._access_rules.upstream_up),
            ),
        ):
            yield GaugeMetricFamily(_PREFIX + name, text, value)
        for name, text, value in (
            ("commands", "Commands from clients.", counters.commands),
            ("upstream_commands", "Commands sent to Redis.", counters.upstream_commands),
            ("upstream_round_trips", "Groups of commands sent to Redis together.", counters.round_trips),
        ):
            yield CounterMetricFamily(_PREFIX + name, text, value)
        errors = CounterMetricFamily(f"{_PREFIX}errors", "Errors, by kind.", labels=["kind"])
        for kind, count in counters.errors.items():
            errors.add_metric([kind], count)
        yield errors
        yield from self._router.collect()
        if figures.cache_aside is not None:
            yield from cache_aside.collect(figures.cache_aside)

    async def _why_not_ready(self) -> str | None:
        if not self.serving:
            return "the proxy is starting or stopping"
        try:
            reply = await asyncio.wait_for(self._router.ask(b"PING"), _READY_SECONDS)
        except TimeoutError:
            return "Redis is not answering"
        # Clients bring their own logins, so the proxy is of use without one.
        if resp.is_error(reply) and not reply.startswith((b"-NOAUTH", b"-NOPERM", b"-WRONGPASS")):
            return resp.error_text(reply)
        return self._router.why_not_ready()


class Endpoints:
    def __init__(
        self, registry: CollectorRegistry, why_not_ready: Callable[[], Awaitable[str | None]]
    ) -> None:
        self._registry = registry
        self._why_not_ready = why_not_ready

    async def _respond(self, method: bytes, path: bytes) -> tuple[HTTPStatus, bytes]:
        if method not in (b"GET", b"HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, b"use GET\n"
        if path == b"/metrics":
            return HTTPStatus.OK, generate_latest(self._registry)
        if path == b"/readyz" and (problem := await self._why_not_ready()) is not None:
            return HTTPStatus.SERVICE_UNAVAILABLE, f"{problem}\n".encode()
        if path in (b"/healthz", b"/readyz"):
            return HTTPStatus.OK, b"ok\n"
        return HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n"

    async def handle(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            async with asyncio.timeout(_REQUEST_SECONDS):
                method, target, *_ = [*(await reader.readuntil(b"\r\n\r\n")).split(maxsplit=2), b"", b""]
                status, body = await self._respond(method, target.partition(b"?")[0])
                head = (
                    f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_METRICS_TYPE}\r\n"
                    f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
                )
                writer.write(head.encode() + (b"" if method == b"HEAD" else body))
                await writer.drain()
        except (OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
            pass
        finally:
            writer.close()
