"""Builds the parts of one proxy, hands each the few that it uses, and keeps their time.

No part knows this object. News for a higher part travels through a `Signal`, or a protocol of the lower's.
"""

from __future__ import annotations

import asyncio
from functools import partial
from math import inf

from cachepolicies_redis._proxy.cache.barrier import Barrier
from cachepolicies_redis._proxy.cache.near import NearCache
from cachepolicies_redis._proxy.cache.prefetch import Siblings
from cachepolicies_redis._proxy.cache.reads import Reads
from cachepolicies_redis._proxy.cache.recorder import Recorder
from cachepolicies_redis._proxy.cache.touches import Touches
from cachepolicies_redis._proxy.cache_aside.recorder import CacheAsideRecorder
from cachepolicies_redis._proxy.cache_aside.service import CacheAside
from cachepolicies_redis._proxy.clients.access import Access
from cachepolicies_redis._proxy.clients.clients import Clients
from cachepolicies_redis._proxy.clients.dedicated_path import DedicatedPaths
from cachepolicies_redis._proxy.clients.interceptor import Interceptor
from cachepolicies_redis._proxy.clients.scripts import Scripts
from cachepolicies_redis._proxy.clients.session import Sessions
from cachepolicies_redis._proxy.monitoring.cache_aside import top
from cachepolicies_redis._proxy.monitoring.info import Figures
from cachepolicies_redis._proxy.protocol.commands import CommandTable
from cachepolicies_redis._proxy.protocol.login import send_login
from cachepolicies_redis._proxy.protocol.patterns import BlockNames
from cachepolicies_redis._proxy.protocol.request import ask
from cachepolicies_redis._proxy.runtime import Runtime, Signal
from cachepolicies_redis._proxy.settings import Settings
from cachepolicies_redis._proxy.upstream.access_rules import AccessRules
from cachepolicies_redis._proxy.upstream.dialer import Network
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.node import Nodes
from cachepolicies_redis._proxy.upstream.routers import make_router
from cachepolicies_redis._proxy.upstream.sentinel import SentinelRouter
from cachepolicies_redis._proxy.upstream.survey import survey
from cachepolicies_redis._proxy.writeback.service import WriteBack

_IDLE_GROUP_SECONDS = 300.0
_BEATS_PER_KEPT_PING = 5
_TOUCH_THINNING_IN_A_CLUSTER = 8


class Proxy:
    """Make it inside the event loop. From `start` to `close` it reaches Redis, even with no clients."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        runtime = self.runtime = Runtime()
        commands = CommandTable()
        blocks = self._blocks = BlockNames(settings.block_prefix)
        login_revoked = Signal()
        access_changed = self._access_changed = Signal()

        near_recorder = trace = None
        if settings.record is not None and settings.cache_aside:
            trace = CacheAsideRecorder(settings, blocks, runtime.counters)
        elif settings.record is not None:
            near_recorder = Recorder(settings, blocks, runtime.counters)
        self.recorder = trace or near_recorder
        near = self.near = NearCache(runtime, settings, blocks, near_recorder)

        self.network = Network(runtime, settings)
        self.nodes = Nodes(self.network, commands, near, login_revoked)
        self._groups = LoginGroups(settings.credentials, settings.upstream_connections - 1)
        router, self._endpoint = make_router(self._groups, self.nodes, settings, access_changed)
        self.router = router
        self.access_rules = AccessRules(router, commands, self.nodes.shortfalls, access_changed)

        thinning = _TOUCH_THINNING_IN_A_CLUSTER if settings.cluster else 1
        self._touches = Touches(router, self.nodes.shortfalls, thinning)
        siblings = Siblings(blocks, settings.prefetch) if settings.prefetch else None
        self._reads = Reads(runtime, near, router, commands, blocks, self._touches, siblings, near_recorder)
        barrier = Barrier(runtime, near, self.nodes, access_changed)

        self.cache_aside = report = None
        if settings.cache_aside:
            self.cache_aside = CacheAside(runtime, settings, router, self._groups, near, trace)
            report = self.cache_aside.report

        self.figures = Figures(settings.policy, runtime.counters, self._reads, self.network, report)
        self.access = Access(runtime, router, self._groups, self.access_rules)
        self._paths = DedicatedPaths(router, commands, near, settings.timeout)
        show_top = partial(top, report, router, self.access_rules)
        sessions = Sessions(
            runtime, router, Scripts(runtime, router), self._paths, self.figures.amend_info, show_top
        )
        self.clients = Clients(settings, self._reads, barrier, self.access, sessions, self.cache_aside)
        self.figures.clients = self.clients.connected
        self.write_back: Interceptor | None = None

        login_revoked.listeners.append(self.clients.login_revoked)
        access_changed.listeners += [near.clear, self._groups.access_changed, self.nodes.access_changed]

    async def start(self) -> bytes:
        """Returns Redis's first reply, which may be an error."""
        if self.settings.upstream.tls:
            _ = self.network.tls  # a bad file stops the start
        self.runtime.spawn(self._keep_time())
        await self.router.start()
        reply = await self.access_rules.poll()
        if self._endpoint is not None:
            await self._endpoint.start()
        return reply

    async def survey(self) -> None:
        """Logs what the proxy must do without on this server."""
        await survey(self.nodes, self.router.any_node(), self._groups.own)

    async def change_passwords(self, settings: Settings) -> bytes:
        """For new connections. Returns what Redis says of the proxy's login, if that has changed."""
        if isinstance(self.router, SentinelRouter):
            self.router.change_sentinel_password(settings.sentinel_password)
        if settings.credentials == self._groups.own.credentials:
            return b""
        self._groups.change_own_login(settings.credentials)
        self.access_rules.login_changed()
        if settings.credentials is None:
            return b""
        # A connection that is refused stays logged in as it was.
        send = partial(self.router.send, self.router.own_group)
        return await ask(
            lambda call: send_login(send, call.args, call.resolve), b"AUTH", *settings.credentials
        )

    async def start_write_back(self, *, any_upstream: bool = False) -> Interceptor:
        """Opens the journal and recovers what it holds. Call it after `start`, before clients come."""
        write_back = WriteBack(
            self.runtime,
            self.settings,
            self._reads,
            self.access_rules,
            self._blocks,
            any_upstream,
        )
        self.write_back = self.figures.write_back = write_back
        self.access.serves_outages = True
        if self.cache_aside is not None:
            self.cache_aside.under_way.write_back = write_back
        self._access_changed.listeners.append(write_back.access_changed)
        await write_back.start()
        return write_back

    def close(self) -> None:
        if self.cache_aside is not None:
            self.cache_aside.meter.blocks.finish_by(inf)
        if self.recorder is not None:
            self.recorder.close()  # first, since what closing the connections drops is no part of the traffic
        self.router.close()
        self.runtime.close()

    async def _keep_time(self) -> None:
        settings, loop = self.settings, self.runtime.loop
        seconds = min(settings.heartbeat, settings.timeout / 4, 0.25)
        last_beat, beats = loop.time(), 0
        while True:
            await asyncio.sleep(seconds)
            try:
                self.network.check(seconds)
                if loop.time() - last_beat >= settings.heartbeat - seconds / 2:
                    last_beat, beats = loop.time(), beats + 1
                    self._beat(last_beat, beats)
                self.near.tidy()
                self._touches.tick(loop.time())
                if self.cache_aside is not None:
                    self.cache_aside.tick()
                if self.recorder is not None:
                    self.recorder.flush()
            except Exception as error:
                self.runtime.report_bug(error)

    def _beat(self, now: float, beats: int) -> None:
        self.nodes.beat(now)
        if self.write_back is not None:
            self.clients.check_logins()
        if beats % _BEATS_PER_KEPT_PING == 0:
            self._paths.keep_alive()
        self._groups.retire_idle(now, _IDLE_GROUP_SECONDS)
