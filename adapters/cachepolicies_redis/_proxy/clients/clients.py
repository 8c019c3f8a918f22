"""All the clients of one proxy. It builds the parts of each new one."""

from __future__ import annotations

import asyncio

from cachepolicies_redis._proxy.cache.barrier import Barrier
from cachepolicies_redis._proxy.cache.reads import Reads
from cachepolicies_redis._proxy.cache_aside.service import CacheAside
from cachepolicies_redis._proxy.clients.access import Access
from cachepolicies_redis._proxy.clients.clearance import Clearance
from cachepolicies_redis._proxy.clients.client import Client
from cachepolicies_redis._proxy.clients.inbox import Inbox
from cachepolicies_redis._proxy.clients.interceptor import Interceptor
from cachepolicies_redis._proxy.clients.logins import Logins
from cachepolicies_redis._proxy.clients.reply_queue import ReplyQueue
from cachepolicies_redis._proxy.clients.rereads import Rereads, SharedRereads
from cachepolicies_redis._proxy.clients.session import Session, Sessions
from cachepolicies_redis._proxy.clients.shared_path import SharedPath
from cachepolicies_redis._proxy.clients.state import SHARING, ClientState
from cachepolicies_redis._proxy.protocol.parser import Parser
from cachepolicies_redis._proxy.protocol.request import Call, ignore
from cachepolicies_redis._proxy.settings import Settings
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup


class Clients:
    def __init__(
        self,
        settings: Settings,
        reads: Reads,
        barrier: Barrier,
        access: Access,
        sessions: Sessions,
        cache_aside: CacheAside | None,
    ) -> None:
        self.connected: set[Client] = set()
        self._settings = settings
        self._runtime = sessions.runtime
        self._reads = reads
        self._barrier = barrier
        self._access = access
        self._sessions = sessions
        self._cache_aside = cache_aside
        self._shared_rereads = SharedRereads(self._runtime, reads.router)
        self._no_group = LoginGroup(None, 0, 2)  # of a client that has yet to finish its TLS handshake

    def accept(self, interceptor: Interceptor | None) -> Client:
        settings, near, access = self._settings, self._reads.near, self._access
        state = ClientState(self._no_group)
        inbox = Inbox(Parser(settings.max_bulk, settings.max_arguments), access.rules.commands, near)
        replies = ReplyQueue(state, self._runtime, near, self._barrier, settings)
        if self._cache_aside is not None:
            rereads = Rereads(state, self._reads, self._shared_rereads, interceptor)
            replies.caller = self._cache_aside.follow(
                replies.deliver, replies.wake, rereads.read_again, rereads.send
            )
        clearance = Clearance(state, replies, interceptor)
        scripts, window = self._sessions.scripts, settings.reorder_window
        path = SharedPath(state, replies, clearance, self._reads, access.rules, scripts, window)
        logins = Logins(state, inbox, replies, access)
        session = Session(state, inbox, replies, clearance, path, logins, self._sessions)
        return Client(state, inbox, replies, path, session, self._runtime, settings, near, self.connected)

    def login_revoked(self, owner: int) -> None:
        """Redis would have cut off these clients, and they would log in again."""
        for client in self.connected:
            if client.state.group.home.owner == owner and client.inbox.parser.logged_in:
                self._runtime.loop.call_soon(client.replies.hang_up)

    def check_logins(self) -> None:
        """A client whose writes are all held would never find out that Redis has ended its login."""
        for group in {client.state.group for client in self.connected if client.state.mode == SHARING}:
            self._reads.router.send(group, Call([b"PING"], ignore))

    async def drain(self) -> None:
        """Answers what clients have already sent, for up to --timeout."""
        deadline = self._runtime.loop.time() + self._settings.timeout
        while self.connected and self._runtime.loop.time() < deadline:
            for client in list(self.connected):
                client.end_input()
            await asyncio.sleep(0.02)
        for client in list(self.connected):
            client.replies.abort()
        await asyncio.sleep(0)
