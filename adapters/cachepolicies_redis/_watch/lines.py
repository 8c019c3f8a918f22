"""Reads one line of MONITOR's output."""

from __future__ import annotations

NOT_A_LINE = "it is not a line of MONITOR, or is truncated"


class Line:
    __slots__ = ("args", "client", "db", "time")

    time: float  # on the server's clock
    db: int
    client: bytes  # its address, or `lua` for a command inside a script
    args: list[bytes]


def parse_line(text: bytes) -> Line:
    """Raises ValueError for anything else, with none of its text, which may hold a value or a password."""
    head, _, rest = text.partition(b'] "')
    line, has_escapes = Line.__new__(Line), rest.find(b"\\") >= 0
    if has_escapes:  # Once no argument has a quote in it, quotes only separate them.
        rest = rest.replace(b"\\\\", b"\\x5c").replace(b'\\"', b"\\x22")
    try:
        time, db, line.client = head.split(b" ", 2)
        line.time, line.db, line.args = float(time), int(db[1:]), rest[:-1].split(b'" "')
        if has_escapes:
            line.args = [each.decode("unicode_escape").encode("latin-1") for each in line.args]
        if rest.endswith(b'"'):
            return line
    except ValueError:
        pass
    raise ValueError(NOT_A_LINE)
