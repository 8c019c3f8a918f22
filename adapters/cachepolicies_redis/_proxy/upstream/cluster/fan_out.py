"""The commands that concern more than one slot or node, and how the replies to their parts become one."""

from __future__ import annotations

import random
from collections.abc import Callable
from enum import Enum, auto
from functools import partial

from cachepolicies_redis._proxy.protocol import resp

Merge = Callable[[list[bytes]], bytes]

_NULLS = (b"$-1\r\n", b"_\r\n")


class Audience(Enum):
    PRIMARIES = auto()
    SLOT_OWNERS = auto()
    ALL_NODES = auto()  # so that a replica has it when it is promoted


def _first(replies: list[bytes]) -> bytes:
    return replies[0]


def _numbers(combine: Callable[[list[int]], int], replies: list[bytes]) -> bytes:
    """Combines integers, and arrays of them place by place. Anything else in an array is a label."""
    if replies[0].startswith(b":"):
        return resp.integer(combine([int(reply[1:]) for reply in replies]))
    if replies[0].startswith((b"*", b"%")):
        places = zip(*map(resp.elements, replies), strict=True)
        head = replies[0][: replies[0].index(b"\n") + 1]
        return head + b"".join(_numbers(combine, list(place)) for place in places)
    return replies[0]


def _union(replies: list[bytes]) -> bytes:
    """A key is on two nodes for a moment as it migrates."""
    return resp.array(list(dict.fromkeys(element for reply in replies for element in resp.elements(reply))))


def _any(replies: list[bytes]) -> bytes:
    return random.choice([reply for reply in replies if reply not in _NULLS] or replies)


def _unless_failed(merge: Merge, replies: list[bytes]) -> bytes:
    failure = next(filter(resp.is_error, replies), None)
    return merge(replies) if failure is None else failure


def _one_success(replies: list[bytes]) -> bytes:
    return min(replies, key=lambda reply: (resp.is_error(reply), reply.startswith(b"-NOTBUSY")))


def _names(text: str) -> list[bytes]:
    return text.encode().split()


_total = partial(_numbers, sum)
_least = partial(_numbers, min)

BROADCASTS: dict[bytes, tuple[Audience, Merge]] = {
    name: (audience, merge if merge is _one_success else partial(_unless_failed, merge))
    for audience, merge, names in (
        (Audience.PRIMARIES, _first, "flushall flushdb swapdb save bgsave bgrewriteaof memory|purge"),
        (Audience.PRIMARIES, _first, "function|load function|delete function|flush function|restore"),
        (Audience.PRIMARIES, _first, "client|pause client|unpause"),
        (Audience.PRIMARIES, _one_success, "script|kill function|kill"),
        (Audience.PRIMARIES, _total, "dbsize pubsub|numsub pubsub|shardnumsub"),
        (Audience.PRIMARIES, _least, "script|exists lastsave"),
        (Audience.PRIMARIES, _union, "keys pubsub|channels pubsub|shardchannels"),
        (Audience.PRIMARIES, _any, "randomkey"),
        (Audience.SLOT_OWNERS, _least, "wait waitaof"),
        (Audience.ALL_NODES, _first, "script|load script|flush config|set config|resetstat config|rewrite"),
        (Audience.ALL_NODES, _first, "acl|setuser acl|deluser acl|load acl|save"),
    )
    for name in _names(names)
}
# On one node, these would give a part of the answer as if it were the whole.
WIDE = frozenset([*BROADCASTS, b"scan"])

# Arguments for each key.
SPLIT = {**dict.fromkeys(_names("mget del unlink exists touch"), 1), b"mset": 2}


def join_parts(name: bytes, places: list[list[int]], replies: list[bytes]) -> bytes:
    """`places` has, for each part, the positions of its keys among the command's."""
    failures = list(filter(resp.is_error, replies))
    if failures:
        partly_written = len(failures) < len(replies) and name in (b"mset", b"del", b"unlink")
        if not partly_written:
            return max(failures, key=resp.was_lost)
        if resp.is_outage(failures[0]):
            return resp.lost("for some of the keys, while others were written")
        return resp.error(f"{resp.error_text(failures[0])} (keys in other slots were written)")
    if name != b"mget":
        return _total(replies)
    values = [b""] * sum(map(len, places))
    for positions, reply in zip(places, replies, strict=True):
        for position, value in zip(positions, resp.elements(reply), strict=True):
            values[position] = value
    return resp.array(values)
