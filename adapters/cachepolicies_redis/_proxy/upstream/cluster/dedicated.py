"""What a client takes for a connection of its own: one to each node that it uses.

Its commands run one after another, as on one connection, but for runs of ordinary ones, which go together.
"""

from __future__ import annotations

import asyncio
from collections import deque
from functools import partial

from cachepolicies_redis._proxy.protocol import command_rules as rules
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.commands import Command
from cachepolicies_redis._proxy.protocol.request import Request, ask
from cachepolicies_redis._proxy.upstream.cluster import fan_out, one_server
from cachepolicies_redis._proxy.upstream.cluster.channels import Channels
from cachepolicies_redis._proxy.upstream.cluster.client_connections import CLOSED, ClientConnections
from cachepolicies_redis._proxy.upstream.cluster.dispatcher import Dispatcher
from cachepolicies_redis._proxy.upstream.cluster.open_transaction import OpenTransaction
from cachepolicies_redis._proxy.upstream.cluster.redirects import is_redirect
from cachepolicies_redis._proxy.upstream.cluster.topology import Topology
from cachepolicies_redis._proxy.upstream.dedicated import ConnectionUser
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup, LoginGroups
from cachepolicies_redis._proxy.upstream.node import Nodes

_MODES = {b"client|" + mode for mode in b"setname setinfo tracking no-evict no-touch".split()}
_MODES |= {b"auth", b"hello", b"select"}
# These name a connection, or mark the next command on it, and a client here has several.
_OF_ONE_CONNECTION = {b"redirect", b"optin", b"optout"}
_FORGET_EVERYTHING = b">2\r\n$10\r\ninvalidate\r\n_\r\n"
_ONLY_SUBSCRIPTIONS = (
    "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
)


class DedicatedToCluster:
    """`limit` is on the bytes of a transaction that it keeps."""

    def __init__(
        self,
        nodes: Nodes,
        groups: LoginGroups,
        topology: Topology,
        limit: int,
        group: LoginGroup,
        user: ConnectionUser,
    ) -> None:
        self._runtime = nodes.network.runtime
        self._commands = nodes.commands
        self._topology = topology
        self._user: ConnectionUser | None = user
        self._connections = ClientConnections(groups, topology, group, self._heard, self.dedicated_lost)
        self._dispatcher = Dispatcher(nodes, topology, self._connections.wire)
        self._transaction = OpenTransaction(self._connections, self._dispatcher, limit)
        self._channels = Channels(topology, self._connections, self._dispatcher, self)
        self._queue: deque[Request] = deque()
        self._held: list[bytes] | None = None  # invalidations, which must not overtake a reply
        self._working = self._released = self._broadcast_tracking = False
        topology.listeners.add(self._topology_changed)

    @property
    def subscribed(self) -> bool:
        return self._channels.subscriber() is not None

    def send(self, request: Request) -> None:
        self._queue.append(request)
        if not self._working:
            self._working = True
            self._runtime.spawn(self._work())

    def tunnel(self) -> bool:
        return False

    def stop_waiting(self) -> None:
        self._connections.stop_waiting()

    def pause(self) -> None:
        self._connections.set_paused(True)

    def resume(self) -> None:
        self._connections.set_paused(False)

    def release(self) -> None:
        self._user, self._released = None, True
        self._topology.listeners.discard(self._topology_changed)
        if not self._working:
            self._connections.release()

    def close(self) -> None:
        self._user = None
        self.dedicated_lost()

    def dedicated_lost(self) -> None:
        """The user hears once its commands have had their errors."""
        self._topology.listeners.discard(self._topology_changed)
        self._connections.close()
        if not self._working:
            user, self._user = self._user, None
            if user is not None:
                user.dedicated_lost()

    def _heard(self, frame: bytes) -> None:
        if not self._channels.claims(frame):
            self.pushed(frame)

    def pushed(self, frame: bytes) -> None:
        if self._held is not None:
            self._held.append(frame)
        elif self._user is not None:
            self._user.pushed(frame)

    def _topology_changed(self) -> None:
        if self._channels.deaf:
            self.dedicated_lost()
        elif self._connections.tracking:
            self._listen_to_all()
            if self._connections.group.protocol == 3:
                self.pushed(_FORGET_EVERYTHING)

    def _listen_to_all(self) -> list[asyncio.Future[bytes]]:
        nodes = self._topology.primaries if self._broadcast_tracking else []
        return [ask(self._connections.wire(node).send, b"PING") for node in nodes]

    async def _work(self) -> None:
        find = self._commands.find
        while self._queue:
            run = [self._queue.popleft()]
            while self._queue and self._is_ordinary(run[-1]) and self._is_ordinary(self._queue[0]):
                run.append(self._queue.popleft())
            if self._connections.tracking and find(run[0].args).route not in (rules.LEASED, rules.SUBSCRIBE):
                self._held = []
            running = [self._run(find(request.args), request) for request in run]
            replies = [await running[0]] if len(run) == 1 else await asyncio.gather(*running)
            for request, reply in zip(run, replies, strict=True):
                request.resolve(reply)
            held, self._held = self._held, None
            for frame in held or ():
                self.pushed(frame)
        self._working = False
        if self._connections.closed:
            self.dedicated_lost()
        elif self._released:
            self._connections.release()

    def _is_ordinary(self, request: Request) -> bool:
        command = self._commands.find(request.args)
        if self._transaction.stage is not None:
            return command.name not in (b"exec", b"discard")
        return (
            command.route <= rules.MGET or command.route == rules.RESET
        ) and command.name not in fan_out.WIDE

    async def _run(self, command: Command, request: Request) -> bytes:
        connections, args = self._connections, request.args
        if connections.closed:
            return CLOSED
        if self._transaction.stage is not None:
            return await self._transaction.inside(self._transaction.stage, command, request)
        if command.route == rules.SUBSCRIBE:
            return await self._channels.run(command.name, args)
        if connections.group.protocol == 2 and (subscriber := self._channels.subscriber()) is not None:
            reply = await ask(subscriber.send, *args)
            refusal = f"ERR Can't execute '{command.name.decode()}': {_ONLY_SUBSCRIPTIONS}"
            return resp.error(refusal) if is_redirect(reply) else reply
        if command.route == rules.TRANSACTION:
            return await self._transaction.outside(command, args)
        options = {arg.lower() for arg in args[2:]} if command.name == b"client|tracking" else set()
        if not options.isdisjoint(_OF_ONE_CONNECTION):
            return one_server.unsupported("CLIENT TRACKING with REDIRECT, OPTIN or OPTOUT")
        reply = await ask(partial(self._dispatcher.send, connections.group, home=connections), *args)
        if command.name in _MODES and not resp.is_error(reply):
            await connections.spread_mode(args)
            if options:
                connections.tracking = args[2].lower() == b"on"
                self._broadcast_tracking = connections.tracking and b"bcast" in options
                await asyncio.gather(*self._listen_to_all())
        return reply
