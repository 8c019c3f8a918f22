"""A client whose replies cannot be matched with its commands, after MONITOR or CLIENT REPLY.

Any output may then be the acknowledgement of a write. So once the client has written, all its output waits
for the invalidations that came before.
"""

from __future__ import annotations

import asyncio
from math import inf

from cachepolicies_redis._proxy.cache.near import NearCache
from cachepolicies_redis._proxy.clients.clearance import Clearance
from cachepolicies_redis._proxy.clients.reply_queue import ReplyQueue
from cachepolicies_redis._proxy.protocol import command_rules as rules
from cachepolicies_redis._proxy.protocol.request import Request
from cachepolicies_redis._proxy.upstream.dedicated import DedicatedConnection

_MAX_UNREPORTED = 65_536


def _report(requests: list[Request]) -> None:
    for request in requests:
        if request.on_done is not None:
            request.on_done(b"")


class Tunnel:
    def __init__(
        self,
        connection: DedicatedConnection,
        replies: ReplyQueue,
        clearance: Clearance,
        near: NearCache,
        timeout: float,
        in_multi: bool,
    ) -> None:
        self._dedicated = connection
        self._replies = replies
        self._clearance = clearance
        self._near = near
        self._loop = asyncio.get_running_loop()
        self._timeout = timeout
        self._has_written = self._has_flushed = in_multi
        self._flushing_until = -inf
        self._may_be_blocked = False
        self._unreported: list[Request] = []

    def dispatch(self, request: Request) -> bool:
        clearance, command = self._clearance, request.command
        if command.route not in (rules.LOGIN, rules.RESET, rules.QUIT) and not clearance.is_cleared(request):
            if command.name == b"exec" and request.verdict is not None:
                self._dedicated.send(Request([b"DISCARD"], b"*1\r\n$7\r\nDISCARD\r\n"))
                self._replies.leave()
            return clearance.take_intercepted(request)
        self._has_written |= command.effect != rules.NONE
        self._has_flushed |= command.effect == rules.ALL
        if command.effect == rules.ALL or (command.name == b"exec" and self._has_flushed):
            self._flushing_until = self._loop.time() + self._timeout
        if command.effect == rules.KEYS:
            for name in command.keys(request.args):
                self._near.invalidate(name)
        self._may_be_blocked |= command.is_known_to_block(request.args)
        if request.on_done is not None:
            if not self._unreported:
                self._loop.call_soon(self._end_batch)
            self._unreported.append(request)
        self._dedicated.send(request)
        if len(self._unreported) > _MAX_UNREPORTED:
            self._replies.leave()
        return True

    def _end_batch(self) -> None:
        """With no reply to go by, a command counts as done once it would have timed out."""
        if self._unreported and not self._may_be_blocked:
            self._loop.call_later(self._timeout, _report, self._unreported)
            self._unreported = []

    def close(self) -> None:
        """What waited behind a blocking command can no longer run."""
        self._may_be_blocked = False
        self._end_batch()

    def pushed(self, data: bytes) -> None:
        if self._loop.time() < self._flushing_until:
            self._near.clear()
        self._replies.answer(data, rules.ANY if self._has_written else rules.NONE)
