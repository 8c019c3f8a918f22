"""What a transaction changes, and the path of one that arrives whole.

Such a one can share a connection, and write-back may take it. So while a transaction is one that write-back
could take, the proxy says OK and QUEUED itself and waits for the rest. If it goes to Redis after all, the
replies that were given in advance are left out.
"""

from __future__ import annotations

from collections.abc import Callable

from cachepolicies_redis._proxy.clients.clearance import Clearance
from cachepolicies_redis._proxy.clients.inbox import Inbox
from cachepolicies_redis._proxy.clients.reply_queue import ReplyQueue
from cachepolicies_redis._proxy.clients.scripts import Scripts, identify
from cachepolicies_redis._proxy.clients.state import ClientState
from cachepolicies_redis._proxy.protocol import command_rules as rules
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Request, Verdict
from cachepolicies_redis._proxy.upstream.router import Router

_MAX_SHARED_COMMANDS = 4096
_MAX_HELD_COMMANDS = 65_536
_MAX_HELD_BYTES = 16 * 2**20
_MAX_QUEUED_KEYS = 65_536
_QUEUED = b"+QUEUED\r\n"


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


class Arrival:
    """A transaction in a client's inbox, as far as it has been read."""

    def __init__(self, multi: Request) -> None:
        self.requests = [multi]
        self.complete = False
        self._size = len(multi.raw)
        self._is_plain = len(multi.args) == 1  # It has nothing that concerns the connection.
        self._screen: Callable[[Request], bool] | None = None
        self._screened = 1
        self._answered = 0

    @property
    def may_share(self) -> bool:
        small = len(self.requests) <= _MAX_SHARED_COMMANDS + 1 and self._size < rules.LARGE_REQUEST
        return self.complete and small

    def read_on(self, inbox: Inbox, most_commands: int, most_bytes: int) -> bool:
        """False if it cannot be whole within these limits, however much more arrives."""
        requests = self.requests
        while self._is_plain and not self.complete:
            if len(requests) > most_commands or self._size >= most_bytes:
                return False
            if (request := inbox.peek(len(requests) - 1)) is None:
                break
            requests.append(request)
            self._size += len(request.raw)
            command = request.command
            self.complete = command.name == b"exec" and len(request.args) == 1
            self._is_plain = self.complete or (command.route <= rules.MGET and command.effect != rules.ALL)
        return self._is_plain

    def may_be_held(self, inbox: Inbox, clearance: Clearance) -> bool:
        screen = self._screen = self._screen or clearance.screen()
        if screen is None or not self.read_on(inbox, _MAX_HELD_COMMANDS, _MAX_HELD_BYTES):
            return False
        stop = len(self.requests) - self.complete
        fresh, self._screened = self.requests[self._screened : stop], stop
        return all(map(screen, fresh))

    def answer_in_advance(self) -> bytes:
        fresh, self._answered = self.requests[self._answered :], len(self.requests)
        replies = [resp.OK if each is self.requests[0] else _QUEUED for each in fresh if not each.muted]
        for request in fresh:
            request.muted = True
        return b"".join(replies)


class WholeTransactions:
    """One client's."""

    def __init__(
        self,
        state: ClientState,
        inbox: Inbox,
        replies: ReplyQueue,
        clearance: Clearance,
        router: Router,
        scripts: Scripts,
    ) -> None:
        self._state = state
        self._inbox = inbox
        self._replies = replies
        self._clearance = clearance
        self._router = router
        self._scripts = scripts
        self._arrival: Arrival | None = None

    def dispatch(self, multi: Request) -> int | None:
        """How many commands it has taken, which is 0 if it must wait. None if it needs a connection."""
        if not self._replies.may_write():
            return 0
        if not self._clearance.is_cleared(multi):
            return int(self._clearance.take_intercepted(multi))
        arrival, self._arrival = self._arrival, None
        if arrival is None or arrival.requests[0] is not multi:
            arrival = Arrival(multi)
        arrival.read_on(self._inbox, _MAX_SHARED_COMMANDS, rules.LARGE_REQUEST)
        if not arrival.may_share:
            if not arrival.may_be_held(self._inbox, self._clearance) or self._scripts.may_be_busy:
                return None
            if not arrival.complete:
                if replies := arrival.answer_in_advance():
                    self._replies.answer(replies)
                self._arrival, self._state.awaits_input = arrival, True
                return 0
        return self._send(arrival)

    def _send(self, arrival: Arrival) -> int | None:
        requests, execute = arrival.requests, arrival.requests[-1]
        queued = execute.queued = requests[1:-1]
        if self._replies.caller is not None and not self._replies.caller.may_send_all(queued):
            return 0
        scripts = [identify(request) for request in queued if request.command.runs_script]
        if scripts and not self._scripts.place(self._state, self._replies, scripts):
            return 0
        cleared = self._clearance.is_cleared(execute)
        if not cleared and execute.verdict is not Verdict.TAKEN:
            return 0
        if cleared and not arrival.may_share:
            return None
        if cleared:
            effects = Effects()
            for request in queued:
                effects.add(request)
            effects.assign_to(execute)
            if scripts:
                self._scripts.watch(self._state.group, execute, scripts)
        else:
            for request in requests[:-1]:
                request.reply = resp.OK if request is requests[0] else _QUEUED
        for request in requests:
            self._replies.expect(request)
        if cleared:
            self._router.send_transaction(self._state.group, requests)
        self._inbox.skip(len(requests) - 1)
        return len(requests)
