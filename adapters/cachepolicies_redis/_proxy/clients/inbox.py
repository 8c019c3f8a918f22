"""The commands that a client has sent and that have not been taken yet."""

from __future__ import annotations

from cachepolicies_redis._proxy.cache.near import NearCache
from cachepolicies_redis._proxy.protocol.commands import CommandTable
from cachepolicies_redis._proxy.protocol.parser import Parser
from cachepolicies_redis._proxy.protocol.request import Request

_COMPILED = not __file__.endswith((".py", ".pyc"))
_PARSED_AT_ONCE = 32
_SMALL_REQUEST = 1024


class Inbox:
    def __init__(self, parser: Parser, commands: CommandTable, near: NearCache) -> None:
        self.parser = parser
        self._commands = commands
        self._near = near
        self._parsed: list[Request] = []
        self._taken = 0  # of those

    def take(self) -> Request | None:
        if self._taken == len(self._parsed):
            self._parse_some()
        request = self.peek(0) if self._parsed else None
        self._taken += request is not None
        return request

    def _parse_some(self) -> None:
        self._parsed = []
        self._taken = 0
        while len(self._parsed) < _PARSED_AT_ONCE:
            request = self.parser.next_request()
            if request is None:
                break
            self._parsed.append(request)
            # A login changes what may be parsed, and large commands count against the client's buffer.
            if not self.parser.logged_in or len(request.raw) > _SMALL_REQUEST:
                break
        if _COMPILED and len(self._parsed) > 1:
            warm(self._near, self._parsed)  # type: ignore[name-defined]  # noqa: F821

    def put_back(self) -> None:
        """The command that was last taken."""
        self._taken -= 1

    def peek(self, place: int) -> Request | None:
        """The command that has this many ahead of it, if it has arrived. Ask for places in order."""
        if self._taken + place == len(self._parsed):
            request = self.parser.next_request()
            if request is None:
                return None
            self._parsed.append(request)
        request = self._parsed[self._taken + place]
        request.command = self._commands.find(
            request.args
        )  # only now, as the table may just have been loaded
        return request

    def skip(self, count: int) -> None:
        """Takes commands that have been peeked at."""
        self._taken += count

    def discard(self) -> list[Request]:
        """Frees its buffers, and returns the commands that were parsed and not taken."""
        left, self._parsed, self._taken = self._parsed[self._taken :], [], 0
        self.parser = Parser(0, 0)
        return left
