"""Splits an inline command, the kind typed into telnet, by Redis's rules for quotes."""

from __future__ import annotations

import re

_SPACE = re.compile(rb"[ \t-\r]*")
_WORD = re.compile(
    rb"""(?P<bare>[^ \t\r\n"']*+)
        (?: (?: "(?P<double>(?:[^"\\]|\\.)*+)" | '(?P<single>(?:\\'|[^'])*+)' ) (?=[ \t-\r]|\Z)
          | (?=[ \t\r\n]|\Z) )""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(rb"\\(?:x([0-9a-fA-F]{2})|(.))", re.DOTALL)
_CONTROLS = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}


def _unescape(escape: re.Match[bytes]) -> bytes:
    return bytes([int(escape[1], 16)]) if escape[1] else _CONTROLS.get(escape[2], escape[2])


def split_inline(line: bytes) -> list[bytes] | None:
    """None if the quotes are unbalanced."""
    args = []
    at = 0
    while (at := _SPACE.match(line, at).end()) < len(line):  # type: ignore[union-attr]
        word = _WORD.match(line, at)
        if word is None:
            return None
        quoted = _ESCAPE.sub(_unescape, word["double"] or b"") + (word["single"] or b"").replace(b"\\'", b"'")
        args.append(word["bare"] + quoted)
        at = word.end()
    return args
