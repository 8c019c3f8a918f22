"""Takes commands to their slots, follows redirects, and keeps the commands on each key in order meanwhile.

A redirected command has not run, and is sent again. It must not then land after a later command on its key.
So each key has a line, and a command joins those in flight only if it will share their fate: it goes to the
same node, and none of them has been refused or might be refused alone. Should a later command run all the
same, the refused one fails instead of being sent again.
"""

from __future__ import annotations

import asyncio
import re
from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Call, Request, ignore
from cachepolicies_redis._proxy.upstream.cluster.node import ClusterNode
from cachepolicies_redis._proxy.upstream.cluster.topology import Topology
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup

NO_SLOT = -1
QUEUED = b"+QUEUED\r\n"
_REDIRECT = re.compile(rb"-(MOVED|ASK) (\d{1,5}) (\S*):(\d{1,5})\r\n|-(TRYAGAIN) Multiple keys request")
_PROMPT_HOPS = 3
_FIRST_PAUSE = 0.002
_LAST_PAUSE = 0.05
_MIXED = -1  # no hash is
_UNSETTLED = resp.error("TRYAGAIN the command was not run, since its slot is being moved")


class Wire(Protocol):
    def send(self, request: Request) -> None: ...


def is_redirect(reply: bytes) -> bool:
    return _REDIRECT.match(reply) is not None


class Delivery:
    """A command, or MULTI to EXEC. A refusal of any part is a refusal of the whole."""

    def __init__(
        self,
        redirects: Redirects,
        group: LoginGroup,
        requests: Sequence[Request],
        slot: int,
        writes: bool,
        deadline: float,
    ) -> None:
        self.group = group
        self.requests = requests
        self.slot = slot
        self.writes = writes
        self.deadline = deadline
        self.lines: list[Line] = []
        self.shape = 0  # tells apart sets of several keys, which a migration may refuse for being split
        self.hops = 0
        self.ready = True  # neither in flight nor resting
        self.overtaken = False
        self.node: ClusterNode | None = None  # of the latest attempt
        self.wire: Wire | None = None
        self.asked: ClusterNode | None = None  # where an ASK has sent it
        self.replies: list[bytes] = []
        self._redirects = redirects

    def hear(self, reply: bytes) -> None:
        self.replies.append(reply)
        if len(self.replies) == len(self.requests):
            self._redirects.landed(self)


class Line:
    """The unfinished commands on one key: in flight or refused, and then waiting, each oldest first."""

    def __init__(self, key: tuple[LoginGroup, bytes]) -> None:
        self.key = key
        self.flying = 0
        self.refused: list[Delivery] = []  # while later ones are still in flight
        self.waiting: deque[Delivery] = deque()
        # Of those in flight:
        self.node: ClusterNode | None = None
        self.shape = 0
        self.writes = False

    def admits(self, delivery: Delivery, node: ClusterNode) -> bool:
        if self.refused or self.waiting[0] is not delivery:
            return False
        if not self.flying:
            return True
        return self.node is node and (
            self.shape in (0, delivery.shape) or not (self.writes or delivery.writes)
        )

    def launch(self, delivery: Delivery, node: ClusterNode) -> None:
        self.waiting.popleft()
        if not self.flying:
            self.node, self.shape, self.writes = node, 0, False
        if delivery.shape and self.shape != delivery.shape:
            self.shape = _MIXED if self.shape else delivery.shape
        self.writes |= delivery.writes
        self.flying += 1

    def land(self, delivery: Delivery, refused: bool) -> None:
        self.flying -= 1
        if refused:
            self.refused.append(delivery)
        else:
            for earlier in self.refused:
                earlier.overtaken |= not delivery.overtaken and (delivery.writes or earlier.writes)
        if self.refused and not self.flying:
            self.waiting.extendleft(reversed(self.refused))
            self.refused = []


class Redirects:
    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        timeout: float,
        topology: Topology,
        wire: Callable[[ClusterNode, LoginGroup], Wire],
    ) -> None:
        self._loop = loop
        self._timeout = timeout
        self._topology = topology
        self._wire = wire
        self._lines: dict[tuple[LoginGroup, bytes], Line] = {}
        self._candidates: dict[Delivery, None] = {}
        self._advancing = False

    def submit(
        self, group: LoginGroup, requests: Sequence[Request], slot: int, keys: list[bytes], writes: bool
    ) -> Delivery:
        delivery = Delivery(self, group, requests, slot, writes, self._loop.time() + self._timeout)
        if len(keys) > 1:
            distinct = frozenset(keys)
            keys = list(distinct)
            delivery.shape = hash(distinct) if len(keys) > 1 else 0
        for name in keys:
            key = group, name
            line = self._lines.get(key)
            if line is None:
                line = self._lines[key] = Line(key)
            line.waiting.append(delivery)
            delivery.lines.append(line)
        self._candidates[delivery] = None
        self._advance()
        return delivery

    def _advance(self) -> None:
        """A send may be answered at once, which would otherwise recurse down a whole line."""
        if self._advancing:
            return
        self._advancing = True
        try:
            while self._candidates:
                delivery = self._candidates.popitem()[0]
                if delivery.ready:
                    self._try(delivery)
        finally:
            self._advancing = False

    def _try(self, delivery: Delivery) -> None:
        owner = None if delivery.slot == NO_SLOT else self._topology.owners[delivery.slot]
        node = delivery.asked or owner or self._topology.home
        for line in delivery.lines:
            if not line.admits(delivery, node):
                return
        for line in delivery.lines:
            line.launch(delivery, node)
            if line.waiting:
                self._candidates[line.waiting[0]] = None
        delivery.ready = False
        if delivery.overtaken:
            self._finish(delivery, _unsettled(delivery))
            return
        delivery.node, delivery.replies = node, []
        wire = delivery.wire = self._wire(node, delivery.group)
        if delivery.asked is not None:
            wire.send(Call([b"ASKING"], ignore))
        for request in delivery.requests:
            wire.send(Call(request.args, delivery.hear, request.raw))

    def landed(self, delivery: Delivery) -> None:
        replies = delivery.replies
        redirect = None
        # Had Redis refused a MULTI, what follows it would have run.
        if replies[-1].startswith(b"-") and (len(replies) == 1 or replies[0] == resp.OK):
            redirect = next(filter(None, map(_REDIRECT.match, replies)), None)
        if redirect is None or (redirect[2] and delivery.slot not in (NO_SLOT, int(redirect[2]))):
            self._finish(delivery, replies)
            return
        followed = self._learn(delivery, redirect)
        delivery.hops += 1
        if followed and delivery.hops <= _PROMPT_HOPS:
            delivery.ready = True
        elif self._loop.time() >= delivery.deadline:
            self._finish(delivery, _unsettled(delivery))
            return
        else:
            pause = min(_FIRST_PAUSE * 2 ** min(delivery.hops, 8), _LAST_PAUSE)
            self._loop.call_later(pause, self._wake, delivery)
        self._leave_lines(delivery, True)
        self._candidates[delivery] = None
        self._advance()

    def _learn(self, delivery: Delivery, redirect: re.Match[bytes]) -> bool:
        """Returns whether the delivery has somewhere new to go."""
        topology = self._topology
        kind = redirect[1] or redirect[5]
        topology.redirects[kind] += 1
        delivery.asked = target = None
        if kind != b"TRYAGAIN" and delivery.node is not None and int(redirect[2]) < len(topology.owners):
            delivery.slot = int(redirect[2])
            host = redirect[3].decode(errors="replace").strip("?[]") or delivery.node.address.host
            target = topology.named(host, int(redirect[4]))
        if delivery.slot != NO_SLOT:
            topology.drop([delivery.slot])
        if kind == b"MOVED" or delivery.slot not in topology.leaving or (kind == b"ASK" and target is None):
            topology.poller.doubt()
        if kind == b"ASK":
            delivery.asked = target
        elif target is not None:
            topology.moved(delivery.slot, target)
        return target is not None

    def _wake(self, delivery: Delivery) -> None:
        delivery.ready = True
        self._candidates[delivery] = None
        self._advance()

    def _leave_lines(self, delivery: Delivery, refused: bool) -> None:
        for line in delivery.lines:
            line.land(delivery, refused)
            if line.waiting:
                self._candidates[line.waiting[0]] = None
            elif not line.flying:
                del self._lines[line.key]

    def _finish(self, delivery: Delivery, replies: list[bytes]) -> None:
        self._leave_lines(delivery, False)
        for request, reply in zip(delivery.requests, replies, strict=True):
            request.resolve(reply)
        if self._candidates:
            self._advance()


def _unsettled(delivery: Delivery) -> list[bytes]:
    queued = len(delivery.requests) - 2
    return [_UNSETTLED] if queued < 0 else [resp.OK, *[QUEUED] * queued, _UNSETTLED]
