"""Knows the scripts that may run SWAPDB, the one change to data that Redis does not announce."""

from __future__ import annotations

from hashlib import sha1

_MAX_DIGESTS = 4096


class Swappers:
    """Goes by the text of the scripts that have passed through the proxy, and errs towards yes."""

    def __init__(self) -> None:
        self._digests: set[bytes] = set()
        self._in_functions = False

    def may_swap(self, command: bytes, args: list[bytes]) -> bool:
        """Whether this command runs such a script. One that it only loads is remembered."""
        if len(args) < 3:
            return False
        if command == b"evalsha":
            return len(self._digests) >= _MAX_DIGESTS or args[1].lower() in self._digests
        if command == b"fcall":
            return self._in_functions
        text = args[1] if command == b"eval" else args[-1]
        if b"swapdb" not in text.lower():
            return False
        if command == b"function|load":
            self._in_functions = True
        elif len(self._digests) < _MAX_DIGESTS:
            self._digests.add(sha1(text, usedforsecurity=False).hexdigest().encode())
        return command == b"eval"
