"""Shows the cluster as one Redis. A client that saw a cluster would go round the proxy to its nodes."""

from __future__ import annotations

import re

from cachepolicies_redis._proxy.protocol import resp

_NO_CLUSTER = resp.error("ERR This instance has cluster support disabled")
_OF_ONE_NODE = (b"shutdown", b"replicaof", b"slaveof", b"failover")
_CLUSTER_FIELDS = re.compile(rb"(?<=_mode:)cluster(?=\r)|(?<=\ncluster_enabled:)1")

DISGUISED = (b"hello", b"info")


def unsupported(what: str) -> bytes:
    return resp.error(f"ERR the proxy does not support {what} with this upstream")


def refusal(name: bytes) -> bytes | None:
    """The reply to a command that must not reach a node."""
    if name in _OF_ONE_NODE:
        return unsupported(name.decode().upper())
    parent = name.partition(b"|")[0]
    if parent in (b"cluster", b"clusterscan", b"asking", b"readonly", b"readwrite"):
        return None if name == b"cluster|keyslot" else _NO_CLUSTER
    return None


def disguise(reply: bytes) -> bytes:
    """For a reply to HELLO or INFO."""
    if not reply.startswith((b"$", b"=")):
        return reply.replace(b"mode\r\n$7\r\ncluster\r\n", b"mode\r\n$10\r\nstandalone\r\n")
    text = reply[reply.index(b"\n") + 1 : -2]
    text = _CLUSTER_FIELDS.sub(lambda field: b"0" if field[0] == b"1" else b"standalone", text)
    return reply[:1] + resp.bulk(text)[1:]
