"""What a transaction changes, and the path of one that has arrived whole and so can share a connection."""

from __future__ import annotations

from cachepolicies_redis._proxy.clients.clearance import Clearance
from cachepolicies_redis._proxy.clients.inbox import Inbox
from cachepolicies_redis._proxy.clients.reply_queue import ReplyQueue
from cachepolicies_redis._proxy.protocol import command_rules as rules
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Request, Verdict
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup
from cachepolicies_redis._proxy.upstream.router import Router

_MAX_SHARED_COMMANDS = 4096
_MAX_QUEUED_KEYS = 65_536


class Effects:
    """What a transaction will change when it is executed."""

    def __init__(self) -> None:
        self._names: list[bytes] = []
        self._effect = rules.NONE

    def add(self, request: Request) -> None:
        effect = request.command.effect
        if effect == rules.KEYS and len(self._names) < _MAX_QUEUED_KEYS:
            self._names += request.command.keys(request.args)
        elif effect != rules.NONE:
            self._effect = max(self._effect, effect, rules.ANY)

    def assign_to(self, execute: Request) -> None:
        execute.writes = self._names
        execute.effect = self._effect


def whole_transaction(multi: Request, inbox: Inbox) -> list[Request] | None:
    """MULTI to EXEC, if it has all arrived and is fit for a shared connection."""
    requests = [multi]
    while len(requests) <= _MAX_SHARED_COMMANDS and (request := inbox.peek(len(requests) - 1)) is not None:
        requests.append(request)
        command = request.command
        if command.name == b"exec" and len(request.args) == 1 and len(multi.args) == 1:
            return requests if sum(len(request.raw) for request in requests) < rules.LARGE_REQUEST else None
        if command.route > rules.MGET or command.effect == rules.ALL:
            return None
    return None


def send_whole(
    requests: list[Request], group: LoginGroup, replies: ReplyQueue, clearance: Clearance, router: Router
) -> bool:
    """False if it must wait."""
    execute = requests[-1]
    cleared = clearance.is_cleared(execute)
    if not cleared and execute.verdict is not Verdict.TAKEN:
        return False
    effects = Effects()
    for request in requests[1:-1]:
        effects.add(request)
        if not cleared:
            request.reply = b"+QUEUED\r\n"
    if cleared:
        effects.assign_to(execute)
    else:
        requests[0].reply = resp.OK
    for request in requests:
        replies.expect(request)
    if cleared:
        router.send_transaction(group, requests)
    return True
