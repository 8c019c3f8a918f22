"""Lets clients in. Whether one that has given no password may come in, Redis is asked afresh each time."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Call, ignore
from cachepolicies_redis._proxy.runtime import Runtime
from cachepolicies_redis._proxy.upstream.access_rules import AccessRules
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup, LoginGroups
from cachepolicies_redis._proxy.upstream.router import Router


class _Probe:
    """Asks whether a new connection that has not logged in may run commands.

    A shared connection cannot tell: it stays logged in when the default user is given a password.
    """

    def __init__(
        self,
        router: Router,
        group: LoginGroup,
        hear_hello: Callable[[bytes], object],
        callback: Callable[[bytes], object],
    ) -> None:
        self._callback = callback
        self._dedicated = router.dedicate(group, self)
        self._dedicated.send(Call([b"RESET"], ignore))
        self._dedicated.send(Call([b"HELLO"], hear_hello))
        self._dedicated.send(Call([b"PING"], self._answered))

    def _answered(self, reply: bytes) -> None:
        if resp.is_outage(reply):
            self._dedicated.close()
        else:
            self._dedicated.release()
        self._callback(reply)

    def pushed(self, frame: bytes) -> None:
        pass

    def dedicated_lost(self) -> None:
        pass


class Access:
    def __init__(self, runtime: Runtime, router: Router, groups: LoginGroups, rules: AccessRules) -> None:
        self.router = router
        self.groups = groups
        self.rules = rules
        self.serves_outages = False  # as write-back does: Redis's last answers stand while it is down
        self.open_to_all = False  # at the last probe
        self.hello_refusal = resp.error("NOAUTH Authentication required.")
        self._runtime = runtime
        self._anonymous = LoginGroup(None, 0, 2)
        self._applicants: list[Callable[[bytes | None], object]] = []
        self._probes = 0

    def admit(self, callback: Callable[[bytes | None], object]) -> None:
        """Calls back with None if a client without a password may come in, else with the refusal."""
        if not self._applicants:
            self._runtime.defer(self)
        self._applicants.append(callback)

    def when_commands_known(self, group: LoginGroup, callback: Callable[[], object]) -> None:
        """If the proxy's own login may not run COMMAND, a client's may."""
        if self.rules.commands.loaded or group.asked_for_commands:
            callback()
        else:
            self._runtime.spawn(self.rules.load_commands(group)).add_done_callback(lambda _: callback())

    def flush(self) -> None:
        if self._applicants and self._probes < 4:
            applicants, self._applicants = self._applicants, []
            self._probes += 1
            _Probe(self.router, self._anonymous, self._hear_hello, partial(self._probed, applicants, True))

    def _hear_hello(self, reply: bytes) -> None:
        """Each version of Redis words this refusal in its own way."""
        if reply.startswith(b"-NOAUTH"):
            self.hello_refusal = reply

    def _probed(self, applicants: list[Callable[[bytes | None], object]], retry: bool, reply: bytes) -> None:
        if retry and resp.was_lost(reply) and b"no answer" not in reply:
            # The pooled connection had just been closed.
            _Probe(self.router, self._anonymous, self._hear_hello, partial(self._probed, applicants, False))
            return
        self._probes -= 1
        if resp.is_outage(reply):
            admitted = self.open_to_all and self.serves_outages
        else:
            # Redis checks the login before it looks for any of these reasons to refuse.
            passed = (b"+", b"-NOPERM", b"-LOADING", b"-BUSY", b"-MASTERDOWN", b"-MISCONF", b"-ERR unknown")
            admitted = self.open_to_all = reply.startswith(passed)
        for callback in applicants:
            callback(None if admitted else reply)
        self.flush()
