"""One client's own connections, a connection a node, kept alike in login, name and modes."""

from __future__ import annotations

from collections.abc import Callable

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.login import parse_login
from cachepolicies_redis._proxy.protocol.request import Call, Request, ask
from cachepolicies_redis._proxy.upstream.cluster.node import ClusterNode
from cachepolicies_redis._proxy.upstream.cluster.redirects import Wire
from cachepolicies_redis._proxy.upstream.cluster.topology import Topology
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup, LoginGroups

CLOSED = resp.not_sent("(the client's connection to the cluster has ended)")


class NodeConnection:
    """One of the connections."""

    def __init__(
        self, connections: ClientConnections, node: ClusterNode, pushed: Callable[[bytes], object]
    ) -> None:
        self.node = node
        self._connections = connections
        self._pushed = pushed
        self.pooled = node.dedicate(connections.group, self)

    def send(self, request: Request) -> None:
        self.pooled.send(request)

    def pushed(self, frame: bytes) -> None:
        self._pushed(frame)

    def dedicated_lost(self) -> None:
        self._connections.connection_lost(self)


class _Closed:
    def send(self, request: Request) -> None:
        request.resolve(CLOSED)


class ClientConnections:
    def __init__(
        self,
        groups: LoginGroups,
        topology: Topology,
        group: LoginGroup,
        pushed: Callable[[bytes], object],
        lost: Callable[[], object],
    ) -> None:
        self.group = group
        self.closed = False
        self.tracking = False
        self.by_node: dict[ClusterNode, NodeConnection] = {}
        self.extras: list[NodeConnection] = []  # which carry no ordinary command
        self._groups = groups
        self._topology = topology
        self._pushed = pushed
        self._lost = lost
        self._modes: dict[tuple[bytes, ...], list[bytes]] = {}  # the last command to set each
        self._anchor: ClusterNode | None = None
        self._paused = self._impatient = False

    def wire(self, node: ClusterNode, group: LoginGroup | None = None) -> Wire:
        if self.closed:
            return _Closed()
        if node in self.by_node and self.by_node[node].pooled.spent:
            self.by_node.pop(node).pooled.close()
        if node not in self.by_node:
            connection = self.by_node[node] = self._open(node, self._pushed)
            for args in self._modes.values():
                connection.send(Call(args, self.insist))
        return self.by_node[node]

    def anchor(self) -> ClusterNode:
        """The node whose connection stands for the client, where no key says otherwise."""
        if self._anchor is None:
            self._anchor = self._topology.home
        return self._anchor

    def send(self, request: Request) -> None:
        self.wire(self.anchor()).send(request)

    def add_extra(self, node: ClusterNode, pushed: Callable[[bytes], object]) -> None:
        if not self.closed:
            self.extras.append(self._open(node, pushed))

    def _open(self, node: ClusterNode, pushed: Callable[[bytes], object]) -> NodeConnection:
        connection = NodeConnection(self, node, pushed)
        if self._paused:
            connection.pooled.pause()
        if self._impatient:
            connection.pooled.stop_waiting()
        return connection

    async def spread_mode(self, args: list[bytes]) -> None:
        """Repeats on the other connections, open or yet to be, what the anchor has accepted."""
        others = [connection for node, connection in self.by_node.items() if node is not self._anchor]
        is_login = args[0].lower() != b"client"
        if is_login:
            others += self.extras
        if is_login and (login := parse_login(self.group, args)) is not None:
            self.group = self._groups.get(login.credentials, login.db, login.protocol)
            if login.name is not None:
                self._modes[b"client", b"setname"] = [b"CLIENT", b"SETNAME", login.name]
        else:
            mode = tuple(arg.lower() for arg in args[:3])
            self._modes[mode if mode[1:2] == (b"setinfo",) else mode[: 1 if is_login else 2]] = args
        for asking in [ask(connection.send, *args) for connection in others]:
            self.insist(await asking)

    def insist(self, reply: bytes) -> None:
        """After a refusal, a connection is not in the state that the client expects, so all are given up."""
        if resp.is_error(reply) and not resp.is_outage(reply):
            self._lost()

    def connection_lost(self, connection: NodeConnection) -> None:
        """The client need not know, unless it has lost something that the connection held for it."""
        held = (
            connection.node is self._anchor
            or connection in self.extras
            or connection.pooled.subscribed
            or self.tracking
        )
        if held and not connection.pooled.spent:
            self._lost()
        elif self.by_node.get(connection.node) is connection:
            del self.by_node[connection.node]

    def stop_waiting(self) -> None:
        self._impatient = True
        for connection in list(self.by_node.values()):
            connection.pooled.stop_waiting()

    def set_paused(self, paused: bool) -> None:
        self._paused = paused
        for connection in (*self.by_node.values(), *self.extras):
            connection.pooled.pause() if paused else connection.pooled.resume()

    def release(self) -> None:
        for connection in self.by_node.values():
            connection.pooled.release()
        self.by_node = {}
        self.close()

    def close(self) -> None:
        self.closed = True
        by_node, self.by_node, self.extras = [*self.by_node.values(), *self.extras], {}, []
        for connection in by_node:
            connection.pooled.close()
