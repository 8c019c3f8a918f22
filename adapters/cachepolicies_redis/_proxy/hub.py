"""What all the parts of one proxy share."""

from __future__ import annotations

import asyncio
import logging
import ssl
from collections.abc import Coroutine
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from cachepolicies.policies import Entry
from cachepolicies_redis._proxy.access import Access
from cachepolicies_redis._proxy.agenda import Agenda
from cachepolicies_redis._proxy.barrier import Barrier
from cachepolicies_redis._proxy.commands import CommandTable
from cachepolicies_redis._proxy.counters import Counters
from cachepolicies_redis._proxy.fetcher import Fetcher
from cachepolicies_redis._proxy.near import Key, NearCache
from cachepolicies_redis._proxy.patterns import Blocks
from cachepolicies_redis._proxy.recorder import Recorder
from cachepolicies_redis._proxy.request import Call, ask, ignore
from cachepolicies_redis._proxy.router import Router, StandaloneRouter
from cachepolicies_redis._proxy.scope import Scope, Scopes
from cachepolicies_redis._proxy.settings import Settings, tls_context

if TYPE_CHECKING:
    from cachepolicies_redis._proxy.client import Client
    from cachepolicies_redis._proxy.connection import Connection
    from cachepolicies_redis._proxy.dedicated import Dedicated
    from cachepolicies_redis._proxy.interceptor import Interceptor
    from cachepolicies_redis._proxy.link import Link
    from cachepolicies_redis._proxy.node import Node

log = logging.getLogger("cachepolicies.proxy")

_IDLE_SCOPE_SECONDS = 300.0
_BEATS_PER_KEPT_PING = 5


class Hub:
    """Make it inside the event loop. From `start` to `close` it reaches Redis, even with no clients."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.loop = asyncio.get_running_loop()
        self.agenda = Agenda(self.loop, self.report_bug)
        self.defer = self.agenda.defer
        self.counters = Counters()
        self.commands = CommandTable()
        self.blocks = Blocks(settings.block_prefix)
        self.scopes = Scopes(settings.upstream_connections - 1)
        self.clients: set[Client] = set()
        self.connections: set[Connection] = set()
        self.links: set[Link] = set()
        self.kept: set[Dedicated] = set()
        self.nodes: set[Node] = set()
        self.interceptor: Interceptor | None = None
        self.recorder: Recorder | None = None
        self._beats = 0
        self._own_scopes: dict[int, Scope] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self.near = NearCache(self)
        self.fetcher = Fetcher(self)
        self.barrier = Barrier(self)
        self.access = Access(self)
        self.router = self._make_router()
        if settings.prefetch or settings.record is not None:
            self.near.observer = self._observe

    def _make_router(self) -> Router:
        if not self.settings.cluster and self.settings.sentinel is None:
            return StandaloneRouter(self)
        from cachepolicies_redis._proxy.cluster import make_router

        return make_router(self)

    @cached_property
    def upstream_tls(self) -> ssl.SSLContext:
        settings = self.settings
        return tls_context(
            ssl.Purpose.SERVER_AUTH, settings.upstream_ca, settings.upstream_cert, settings.upstream_key
        )

    async def start(self) -> None:
        if self.settings.upstream.tls:
            _ = self.upstream_tls  # a bad file stops the start
        self.spawn(self._keep_time())
        await self.router.start()

    def close(self) -> None:
        self.router.close()
        for task in self._tasks:
            task.cancel()
        if self.recorder is not None:
            self.recorder.close()

    def own_scope(self, db: int = 0) -> Scope:
        """The proxy's own login, which no client's command ever uses."""
        if db not in self._own_scopes:
            self._own_scopes[db] = Scope(self.settings.credentials, db, 2, tracked=False)
        return self._own_scopes[db]

    def ask(self, *args: bytes) -> asyncio.Future[bytes]:
        return ask(partial(self.router.send, self.own_scope()), *args)

    def spawn(self, work: Coroutine[Any, Any, object]) -> asyncio.Task[Any]:
        task = self.loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and task.exception() is not None:
            self.report_bug(task.exception())

    def report_bug(self, error: BaseException | None) -> None:
        self.counters.error("internal")
        log.error("internal error", exc_info=error)

    def _observe(self, key: Key, entry: Entry | None) -> None:
        if self.fetcher.siblings is not None:
            self.fetcher.siblings.observe(key)
        if self.recorder is not None and entry is not None:
            self.recorder.hit(key, entry.size)

    async def _keep_time(self) -> None:
        settings = self.settings
        seconds = min(settings.heartbeat, settings.timeout / 4, 0.25)
        last_beat = self.loop.time()
        while True:
            await asyncio.sleep(seconds)
            try:
                for connection in list(self.connections):
                    connection.check(seconds, settings.timeout)
                if self.loop.time() - last_beat >= settings.heartbeat - seconds / 2:
                    last_beat = self.loop.time()
                    self._beat(last_beat)
                self.near.tidy()
                if self.recorder is not None:
                    self.recorder.flush()
            except Exception as error:
                self.report_bug(error)

    def _beat(self, now: float) -> None:
        for link in list(self.links):
            link.heartbeat()
        if self.interceptor is not None:
            # A client whose writes are all held would never find out that Redis has ended its login.
            for scope in self.scopes.sharing():
                self.router.send(scope, Call([b"PING"], ignore))
        self._beats += 1
        if self._beats % _BEATS_PER_KEPT_PING == 0:
            # Or Redis's `timeout` would end the connection of a client that is busy on the shared one.
            for dedicated in list(self.kept):
                dedicated.send_if_idle(Call([b"PING"], ignore))
        for node in list(self.nodes):
            node.trim_pools(now)
        self.scopes.retire_idle(now, _IDLE_SCOPE_SECONDS)
