"""One client's connection: its events, and the order of its commands.

Commands are taken strictly in order; one that cannot go yet stops those behind it. Replies leave in the
same order, through the `ReplyQueue`. An ordinary command of a client that is SHARING takes the `SharedPath`,
and every other goes through the `Session`.

Redis never stops reading from a client, and many send a whole pipeline before they read. So reading pauses
only for what will pass without the client's help. One that does not read is still served, for as long as its
unread replies take no more room than its commands would have.
"""

from __future__ import annotations

import asyncio

from cachepolicies_redis._proxy.cache.near import NearCache
from cachepolicies_redis._proxy.clients import state as states
from cachepolicies_redis._proxy.clients.clearance import abandon
from cachepolicies_redis._proxy.clients.inbox import Inbox
from cachepolicies_redis._proxy.clients.reply_queue import ReplyQueue
from cachepolicies_redis._proxy.clients.session import Session
from cachepolicies_redis._proxy.clients.shared_path import SharedPath
from cachepolicies_redis._proxy.clients.state import ClientState
from cachepolicies_redis._proxy.protocol import command_rules as rules
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.runtime import Runtime
from cachepolicies_redis._proxy.settings import Settings
from cachepolicies_redis._proxy.upstream.dialer import keep_alive

# Under these names they are C variables when compiled.
_MGET, _LARGE_REQUEST = rules.MGET, rules.LARGE_REQUEST
_OPEN, _INPUT_ENDED, _LEAVING, _SHARING = states.OPEN, states.INPUT_ENDED, states.LEAVING, states.SHARING
_READ_AHEAD = 256 * 1024
_TURN = 2048  # commands, before other clients get theirs


class Client:
    def __init__(
        self,
        state: ClientState,
        inbox: Inbox,
        replies: ReplyQueue,
        shared_path: SharedPath,
        session: Session,
        runtime: Runtime,
        settings: Settings,
        near: NearCache,
        connected: set[Client],
    ) -> None:
        self.state = state
        self.inbox = inbox
        self.replies = replies
        self._shared_path = shared_path
        self._session = session
        self._runtime = runtime
        self._settings = settings
        self._near = near
        self._connected = connected
        self._reads_paused = False
        self._output_allowed = 0  # while it is backed up

    # The transport's events.

    def connection_made(self, transport: asyncio.Transport) -> None:
        self.replies.transport = transport
        self.replies.resume = self._resume
        self._session.open()
        if len(self._connected) >= self._settings.max_clients:
            self._runtime.counters.error("max_clients")
            self.replies.answer(resp.error("ERR max number of clients reached"))
            self.replies.hang_up()
            return
        self._connected.add(self)
        transport.set_write_buffer_limits(_READ_AHEAD)
        keep_alive(transport)

    def data_received(self, data: bytes) -> None:
        if self.state.stage == _OPEN:
            self.inbox.parser.feed(data)
            if self.state.backed_up:
                self._output_allowed += len(data)
            self._run()

    def eof_received(self) -> bool:
        if self.replies.caller is not None:
            self.replies.caller.client_left()
        self.end_input()
        return self._settings.tls_cert is None  # TLS has no half-closed state

    def pause_writing(self) -> None:
        self.state.backed_up = True
        unread = self.replies.transport.get_write_buffer_size()
        self._output_allowed = unread + self.inbox.parser.buffered() + _READ_AHEAD
        self._session.set_paused(True)

    def resume_writing(self) -> None:
        self.state.backed_up = False
        self._session.set_paused(False)
        self.replies.wake()

    def connection_lost(self, error: Exception | None) -> None:
        self._connected.discard(self)
        self.replies.close()
        self._session.close()
        untaken = self.inbox.discard()
        if not self.state.held:
            for request in untaken:
                abandon(request)

    def end_input(self) -> None:
        """Closes once what has arrived is answered, or at a command that blocks."""
        self.state.advance(_INPUT_ENDED)
        if self.state.stage == _LEAVING and self._session.is_blocked():
            self._session.stop_waiting()
        self.replies.wake()

    # Taking commands.

    def _resume(self) -> None:
        self._run()  # compiled, a C method cannot itself be a callback

    def _wake(self) -> None:
        self.replies.wake()

    def _run(self) -> None:
        state = self.state
        inbox = self.inbox
        caller = self.replies.caller
        self._near.read_clock()
        starved = False
        turn = _TURN
        moving = state.group.instead is not None and not self._move()
        while not (state.held or state.stage >= _LEAVING or (state.backed_up and self._is_far_ahead())):
            request = inbox.take()
            if request is None:
                starved = True
                break
            if moving or (caller is not None and not caller.may_send(request)):
                taken = False
            elif (
                state.mode != _SHARING or request.command.route > _MGET or len(request.raw) >= _LARGE_REQUEST
            ):
                taken = self._session.dispatch(request)
            else:
                taken = self._shared_path.dispatch(request)
            if not taken:
                inbox.put_back()
                starved, state.awaits_input = state.awaits_input, False
                break
            self._runtime.counters.commands += 1
            turn -= 1
            if not turn:
                self._runtime.loop.call_soon(self._wake)
                break
        if starved and not state.unanswered:
            state.writes_journaled, state.loading_in_bulk = 0, False
        if starved and inbox.parser.error is not None:
            self._session.reject_input()
        elif state.stage == _INPUT_ENDED:
            if self._session.is_blocked():
                self._session.stop_waiting()
            elif starved:
                self.replies.leave()
        if (turn and not starved) or state.stage != _OPEN:
            self.replies.stop_waiting()
        self.replies.write()
        if state.stage >= _LEAVING and not self.replies.waiting:
            self._session.close()
            self.replies.transport.close()
        elif self._reads_paused or not starved:
            self._regulate_reading(starved)

    def _move(self) -> bool:
        """Goes where its group has sent it. False if it must first have its replies."""
        state = self.state
        while state.group.instead is not None and not state.unanswered:
            state.enter(state.group.instead)
        return not state.unanswered

    def _is_far_ahead(self) -> bool:
        return bool(self.replies.transport.get_write_buffer_size() >= self._output_allowed)

    def _regulate_reading(self, starved: bool) -> None:
        unparsed = self.inbox.parser.buffered()
        # A client on a connection of its own may be blocked in a module's command, and must be seen to leave.
        limit = _READ_AHEAD if self.state.mode == _SHARING else self._settings.client_buffer
        pause = not starved and self.state.stage == _OPEN and unparsed > limit
        if pause and (self.state.backed_up or self._session.is_blocked()):
            pause = False
            self.replies.limit_backlog(unparsed)
        transport = self.replies.transport
        if pause != self._reads_paused and not transport.is_closing():
            self._reads_paused = pause
            if pause:
                transport.pause_reading()
            else:
                transport.resume_reading()
