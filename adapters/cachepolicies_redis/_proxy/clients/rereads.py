"""Runs a client's read once more, after it has waited for a fill, without giving it another place in line."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from cachepolicies_redis._proxy.cache.reads import Reads
from cachepolicies_redis._proxy.clients.interceptor import Interceptor
from cachepolicies_redis._proxy.clients.state import CLOSED, ClientState
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Call, Request, Verdict
from cachepolicies_redis._proxy.runtime import Runtime
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup
from cachepolicies_redis._proxy.upstream.router import Router

_STOPPED_WAITING = resp.not_sent("(its client has stopped waiting)")


class SharedRereads:
    """Waiters that are woken together share one read for each login, so Redis buffers the value only once."""

    def __init__(self, runtime: Runtime, router: Router) -> None:
        self._runtime = runtime
        self._router = router
        self._due: dict[tuple[LoginGroup, bytes], list[tuple[Call, Callable[[], bool]]]] = {}

    def add(self, group: LoginGroup, call: Call, is_wanted: Callable[[], bool]) -> None:
        if not self._due:
            self._runtime.defer(self)
        self._due.setdefault((group, call.raw), []).append((call, is_wanted))

    def flush(self) -> None:
        due, self._due = self._due, {}
        for (group, raw), waiters in due.items():
            resolve = partial(_resolve_all, [call for call, _ in waiters])
            if any(is_wanted() for _, is_wanted in waiters):
                shared = Call(waiters[0][0].args, resolve, raw)
                shared.command = waiters[0][0].command
                self._router.send(group, shared)
            else:
                resolve(_STOPPED_WAITING)


def _resolve_all(calls: list[Call], reply: bytes) -> None:
    for call in calls:
        call.resolve(reply)


class Rereads:
    def __init__(
        self, state: ClientState, reads: Reads, shared: SharedRereads, interceptor: Interceptor | None
    ) -> None:
        self._shared = shared
        self._state = state
        self._near = reads.near
        self._router = reads.router
        self._interceptor = interceptor

    def send(self, call: Request) -> None:
        """Asks Redis a question of the proxy's own, under the client's login."""
        self._router.send(self._state.group, call)

    def _is_waiting(self, request: Request) -> bool:
        """A client that has had its nil may have gone on to another database, or changed the key."""
        return not request.ready and self._state.stage != CLOSED

    def read_again(self, request: Request, answered: Callable[[bytes], object]) -> None:
        def finish(reply: bytes) -> None:
            if call.writes is not None:
                self._near.end_write(call.writes)
            if call.on_done is not None:
                call.on_done(reply)
            answered(reply)

        call = Call(request.args, finish, request.raw)
        call.command = request.command
        self._offer(request, call)

    def _offer(self, request: Request, call: Call) -> None:
        outcome = (
            Verdict.PASS if self._interceptor is None else self._interceptor.intercept(self._state, call)
        )
        if isinstance(outcome, Verdict):
            self._proceed(request, call, outcome)
        else:
            outcome.add_done_callback(partial(self._verdict_given, request, call))

    def _verdict_given(self, request: Request, call: Call, future: asyncio.Future[Any]) -> None:
        failed = future.cancelled() or future.exception() is not None
        outcome = resp.not_sent("(write-back could not prepare it)") if failed else future.result()
        if not self._is_waiting(request) and outcome is not Verdict.TAKEN:
            outcome = _STOPPED_WAITING
        self._proceed(request, call, outcome)

    def _proceed(self, request: Request, call: Call, outcome: Verdict | bytes) -> None:
        if isinstance(outcome, bytes):
            call.resolve(outcome)
        elif outcome is Verdict.AGAIN:
            self._offer(request, call)
        elif outcome is Verdict.PASS:
            call.note_effect()  # GETEX changes the expiry
            if call.writes is not None:
                self._near.begin_write(call.writes)
            self._shared.add(self._state.group, call, partial(self._is_waiting, request))
