"""One client's subscriptions.

The cluster carries an ordinary message to every node, so the anchor hears it. A shard channel is heard only
at its slot, and keyspace notifications only on the node where they arise.
"""

from __future__ import annotations

from functools import partial

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import ask
from cachepolicies_redis._proxy.upstream.cluster.client_connections import ClientConnections, NodeConnection
from cachepolicies_redis._proxy.upstream.cluster.dispatcher import Dispatcher
from cachepolicies_redis._proxy.upstream.cluster.node import ClusterNode
from cachepolicies_redis._proxy.upstream.cluster.slots import slot_of
from cachepolicies_redis._proxy.upstream.cluster.topology import Topology
from cachepolicies_redis._proxy.upstream.dedicated import ConnectionUser

_NOTIFICATIONS = b"__key"
_HEAD = len(b"*3\r\n")
_JOINED, _LEFT = resp.bulk(b"ssubscribe"), resp.bulk(b"sunsubscribe")


class Channels:
    def __init__(
        self, topology: Topology, connections: ClientConnections, dispatcher: Dispatcher, user: ConnectionUser
    ) -> None:
        self._topology = topology
        self._connections = connections
        self._dispatcher = dispatcher
        self._user = user
        self._shards: dict[bytes, ClusterNode | None] = {}
        self._leaving: bytes | None = None
        self._notifiers: list[ClusterNode] | None = None  # the primaries, when notifications were first asked
        self._early: list[bytes] | None = None  # notifications that must wait for their confirmation

    def subscriber(self) -> NodeConnection | None:
        return next(
            (connection for connection in self._connections.by_node.values() if connection.pooled.subscribed),
            None,
        )

    async def run(self, name: bytes, args: list[bytes]) -> bytes:
        """Any of the six commands. The confirmations are pushed, so the reply is empty or an error."""
        if name == b"ssubscribe" and args[1:]:
            return await self._each(args[0], args[1:])
        if name == b"sunsubscribe" and self._shards:
            return await self._each(args[0], args[1:] or list(self._shards))
        if name == b"sunsubscribe":
            for channel in (
                map(resp.bulk, args[1:]) if args[1:] else [resp.null(self._connections.group.protocol)]
            ):
                self._confirm(_LEFT, channel)
            return b""
        if not name.endswith(b"unsubscribe") and any(arg.startswith(_NOTIFICATIONS) for arg in args[1:]):
            return await self._subscribe_everywhere(args)
        if name.endswith(b"unsubscribe"):
            await self._ask_extras(args)
        return await ask(self._connections.send, *args)

    async def _each(self, verb: bytes, channels: list[bytes]) -> bytes:
        leaving = verb.lower() == b"sunsubscribe"
        for channel in channels:
            if leaving and channel not in self._shards:
                self._confirm(_LEFT, resp.bulk(channel))
                continue
            self._leaving = channel if leaving else None
            reply = await ask(partial(self._dispatcher.send, self._connections.group), verb, channel)
            self._leaving = None
            if reply:
                return reply
        return b""

    def claims(self, frame: bytes) -> bool:
        """Takes the confirmations of shard channels, since each node counts only its own."""
        if not frame.startswith((_JOINED, _LEFT), _HEAD):
            return False
        channel = resp.decode(frame)[1]
        if frame.startswith(_JOINED, _HEAD):
            self._shards[channel] = self._topology.owners[slot_of(channel)]
            self._confirm(_JOINED, resp.bulk(channel))
        elif channel == self._leaving:
            self._shards.pop(channel, None)
            self._confirm(_LEFT, resp.bulk(channel))
        else:
            self._user.dedicated_lost()  # its slot has moved; a client subscribes again as it reconnects
        return True

    def _confirm(self, kind: bytes, channel: bytes) -> None:
        head = b">3\r\n" if self._connections.group.protocol == 3 else b"*3\r\n"
        self._user.pushed(head + kind + channel + resp.integer(len(self._shards)))

    async def _subscribe_everywhere(self, args: list[bytes]) -> bytes:
        connections = self._connections
        if self._notifiers is None:
            self._notifiers = self._topology.primaries
            for node in self._notifiers:
                if node is not connections.anchor():
                    connections.add_extra(node, self._notified)
        self._early = []
        await self._ask_extras(args)
        reply = await ask(connections.send, *args)
        early, self._early = self._early, None
        for frame in early:
            self._user.pushed(frame)
        return reply

    async def _ask_extras(self, args: list[bytes]) -> None:
        for asking in [ask(connection.send, *args) for connection in self._connections.extras]:
            await asking

    def _notified(self, frame: bytes) -> None:
        kind, subscription = resp.decode(frame)[:2]
        if kind.endswith(b"message") and subscription.startswith(_NOTIFICATIONS):
            self._user.pushed(frame) if self._early is None else self._early.append(frame)

    @property
    def deaf(self) -> bool:
        """Whether its messages now arise on other nodes than those that it listens to."""
        if any(self._topology.owners[slot_of(channel)] is not node for channel, node in self._shards.items()):
            return True
        return self._notifiers is not None and {*self._notifiers} != {*self._topology.primaries}
