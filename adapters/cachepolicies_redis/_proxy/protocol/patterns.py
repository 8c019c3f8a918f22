"""What a key's name decides: whether it matches a glob, and its block."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable

_TOKEN = re.compile(rb"\\.|\[\^?(?:\\.|[^\]])*\]?|.", re.DOTALL)
_CLASS_ITEM = re.compile(rb"\\(.)|([^\]])-(.)|([^\]])", re.DOTALL)


def _character_class(token: bytes) -> bytes:
    negated = token.startswith(b"[^")
    members: set[int] = set()
    for escaped, low, high, plain in _CLASS_ITEM.findall(token.removesuffix(b"]"), 2 if negated else 1):
        members.update(escaped + plain or range(min(low + high), max(low + high) + 1))
    listed = b"".join(b"\\x%02x" % byte for byte in range(256) if (byte in members) != negated)
    return b"[%b]" % listed if listed else b"(?!)"


def _translate(glob: bytes) -> bytes:
    segments = [b""]
    for token in _TOKEN.findall(glob):
        if token == b"*":
            segments.append(b"")
        elif token == b"?":
            segments[-1] += b"."
        elif token.startswith(b"["):
            segments[-1] += _character_class(token)
        else:
            segments[-1] += re.escape(token[-1:])
    if len(segments) == 1:
        return segments[0]
    # Atomic groups, so that no key can make many stars backtrack.
    return segments[0] + b"".join(b"(?>.*?%b)" % part for part in segments[1:-1]) + b".*" + segments[-1]


def compile_globs(globs: Iterable[str]) -> Callable[[bytes], object]:
    """A test that is true for a name that matches any of these patterns, written as for KEYS."""
    either = b"|".join(_translate(os.fsencode(glob)) for glob in globs)
    return re.compile(either or b"(?!)", re.DOTALL).fullmatch


def literal_start(glob: str) -> bytes:
    """What every name that matches it begins with."""
    return re.split(rb"[*?[\\]", os.fsencode(glob), maxsplit=1)[0]


def has_literal_text(glob: str) -> bool:
    """False for a pattern of wildcards alone, which says nothing of what its keys are for."""
    return any(token not in (b"*", b"?") and token[:1] != b"[" for token in _TOKEN.findall(os.fsencode(glob)))


class BlockNames:
    """A key's block is its {hash tag}, else what `prefix` matches at its start, else the key itself."""

    def __init__(self, prefix: str | None) -> None:
        self._prefix = None if prefix is None else re.compile(os.fsencode(prefix), re.DOTALL)

    def span(self, name: bytes) -> tuple[int, int] | None:
        """Where in `name` its block is named."""
        start = name.find(b"{") + 1
        if start and (end := name.find(b"}", start)) > start:
            return start, end
        if self._prefix is not None and (match := self._prefix.match(name)) and match.end():
            return match.span()
        return None

    def of(self, name: bytes) -> bytes:
        span = self.span(name)
        return name if span is None else name[span[0] : span[1]]
