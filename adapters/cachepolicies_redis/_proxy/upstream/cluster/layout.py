"""Who serves each slot, worked out from several nodes' replies to CLUSTER NODES.

Nodes disagree until gossip has fan_out. A node is believed about itself, and of two that claim a slot the one
with the higher epoch wins, as it will in the cluster.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

from cachepolicies_redis._proxy.settings import Address
from cachepolicies_redis._proxy.upstream.cluster.slots import SLOTS

# Identity, endpoint, flags, epoch and slots of each node: all but what changes with every gossip message.
View = frozenset[tuple[bytes, bytes, bytes, bytes, bytes]]

_LINE = re.compile(rb"([0-9a-f]{40}) (\S+) (\S+) \S+ \d+ \d+ (\d+) \S+([^\r\n]*)")
_RANGE = re.compile(rb" (\d+)(?:-(\d+))?")
_LEAVING = re.compile(rb"\[(\d+)->-")


def parse_view(reply: bytes) -> View:
    return frozenset(_LINE.findall(reply))


@dataclass(frozen=True)
class Member:
    identity: bytes
    address: Address
    endpoints: tuple[tuple[str, int], ...]  # by which a redirect may name it
    flags: frozenset[bytes]
    epoch: int
    ranges: tuple[range, ...]
    leaving: tuple[int, ...]  # slots that it is handing over, which only its own view shows


def _member(line: tuple[bytes, ...], asked: Address, by_name: bool) -> Member:
    identity, endpoint, flags, epoch, slots = line
    numeric, hostname, *_ = [*endpoint.decode(errors="replace").split(","), ""]
    ip, _, port = numeric.partition("@")[0].rpartition(":")
    ip = ip or asked.host  # a node that has met no other does not know its own
    return Member(
        identity,
        Address(hostname if by_name and hostname else ip, int(port), tls=asked.tls),
        tuple((host, int(port)) for host in (ip, hostname) if host),
        frozenset(flags.split(b",")),
        int(epoch),
        tuple(range(int(low), min(int(high or low) + 1, SLOTS)) for low, high in _RANGE.findall(slots)),
        tuple(map(int, _LEAVING.findall(slots))),
    )


class Layout:
    """`views` are by the address asked. With `by_name`, nodes that announce a host name are reached by it."""

    def __init__(self, views: Mapping[Address, View], by_name: bool) -> None:
        lines = {line: asked for asked, view in views.items() for line in view}
        reports = [_member(line, asked, by_name) for line, asked in sorted(lines.items())]
        reports = [report for report in reports if report.flags.isdisjoint((b"noaddr", b"handshake"))]
        reports.sort(key=lambda report: (b"myself" in report.flags, report.epoch))
        believed = {report.identity: report for report in reports}
        self.members = {member.address: member for member in believed.values()}
        self.failed = {report.address for report in reports if b"fail" in report.flags}
        self.leaving = {slot for member in believed.values() for slot in member.leaving}
        self.endpoints = {name: member.address for member in believed.values() for name in member.endpoints}

        masters = [member for member in believed.values() if b"master" in member.flags]
        self.owners: list[Address | None] = [None] * SLOTS
        for member in sorted(masters, key=lambda member: (member.epoch, member.identity)):
            for slots in member.ranges:
                self.owners[slots.start : slots.stop] = [member.address] * len(slots)
        # In the order of their slots. One that has none yet may be receiving its first.
        serving = {id(owner): owner for owner in self.owners if owner is not None}
        empty = {member.address for member in masters if not member.ranges} - self.failed
        self.primaries = list(dict.fromkeys([*serving.values(), *sorted(empty, key=str)]))
