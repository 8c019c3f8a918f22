"""SCAN over the primaries in turn.

A cursor holds the node's own cursor, a fingerprint of the topology, and the node's number. After a change of
topology, keys may have moved to a node already visited, so the scan starts again: SCAN may repeat a key, but
must not miss one.
"""

from __future__ import annotations

from dataclasses import dataclass

from cachepolicies_redis._proxy.protocol import resp

_NODES = 1 << 10
_FINGERPRINTS = 1 << 12


@dataclass(frozen=True)
class Position:
    node: int
    cursor: int
    fingerprint: int
    nodes: int

    @classmethod
    def of(cls, text: bytes, fingerprint: int, nodes: int) -> Position | None:
        if not (text.isdigit() and len(text) <= 20 and int(text) < 2**64):
            return None
        rest, node = divmod(int(text), _NODES)
        cursor, seen = divmod(rest, _FINGERPRINTS)
        fingerprint %= _FINGERPRINTS
        if seen != fingerprint or node >= nodes:
            node = cursor = 0
        return cls(node, cursor, fingerprint, nodes)

    def advance(self, reply: bytes) -> bytes:
        """The node's reply, with the cursor that the client is to send next."""
        if resp.is_error(reply):
            return reply
        cursor_frame, keys = resp.elements(reply)
        cursor = int(resp.decode(cursor_frame))
        node = self.node if cursor else self.node + 1
        following = (cursor * _FINGERPRINTS + self.fingerprint) * _NODES + node if node < self.nodes else 0
        return resp.array([resp.bulk(b"%d" % following), keys])
