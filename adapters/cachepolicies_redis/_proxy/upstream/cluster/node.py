"""One server of a cluster."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import ask
from cachepolicies_redis._proxy.settings import Address
from cachepolicies_redis._proxy.upstream.cluster.slots import slot_of
from cachepolicies_redis._proxy.upstream.dedicated import MARKER
from cachepolicies_redis._proxy.upstream.dialer import Dialer
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup
from cachepolicies_redis._proxy.upstream.node import Node, Nodes


class ClusterNode(Node):
    """`owners` is the topology's table of slots, which changes in place."""

    def __init__(
        self,
        nodes: Nodes,
        address: Address,
        owners: list[ClusterNode | None],
        access_changed: Callable[[], object],
    ) -> None:
        super().__init__(nodes, Dialer(nodes.network, address), lambda name: owners[slot_of(name)] is self)
        self.surveying = False
        self.wanted_at = 0.0
        self._owners = owners
        self._access_changed = access_changed
        self._rules: bytes | None = None
        self._marker = MARKER

    async def survey(self, group: LoginGroup) -> bytes:
        """Returns the reply to CLUSTER NODES. Each node has its own ACLs, so it also looks for a change."""
        self.surveying = True
        try:
            send = self.shared(group).send
            asking = ask(send, b"CLUSTER", b"NODES")
            # Redis logs a refusal, so one is enough.
            if self._rules is None or not resp.is_error(self._rules):
                self._compare_rules(await ask(send, b"ACL", b"LIST"))
            return await asking
        finally:
            self.surveying = False

    def _compare_rules(self, rules: bytes) -> None:
        if rules.startswith((b"*", b"-NOPERM", b"-ERR unknown")):
            if self._rules not in (None, rules):
                self._access_changed()
            self._rules = rules

    def wait_marker(self, command: bytes) -> list[bytes]:
        """A cluster does not replicate PUBLISH, and a key must be one of this node's."""
        if self in self._owners and self._owners[slot_of(self._marker)] is not self:
            names = (b"%b:%d" % (MARKER, number) for number in count())
            self._marker = next(name for name in names if self._owners[slot_of(name)] is self)
        return [b"SET", self._marker, b"", b"PX", b"1"]

    def close_shared(self) -> None:
        for group in list(self.shared_by_group):
            self.forget(group)
