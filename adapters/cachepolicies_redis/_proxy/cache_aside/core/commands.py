"""What a command and its reply say about a key: found, missing or stored.

Only the commands whose replies or options must be understood are listed. Any other that writes a missed key,
as the server's command table tells, may be its fill too, and Redis is then asked what became of the key.
"""

from __future__ import annotations

from hashlib import blake2b
from math import inf
from typing import NamedTuple

from cachepolicies_redis._proxy.protocol import resp


def _names(text: str) -> frozenset[bytes]:
    return frozenset(text.encode().split())


READS_OF_SEVERAL = _names("mget hmget hgetex json.mget")
READS = READS_OF_SEVERAL | _names("get getex hget hgetall json.get")
WRITES = _names("set setex psetex setnx getset mset msetnx msetex hset hmset hsetnx hsetex json.set")
REMOVALS = _names("del unlink getdel")
COUNTS = _names("incr incrby incrbyfloat decr decrby hincrby hincrbyfloat pfadd pfmerge setbit bitfield")
_EXPIRIES = {b"expire": b"ex", b"pexpire": b"px", b"expireat": b"exat", b"pexpireat": b"pxat"}

_LONGEST_FIELD = 64  # that is remembered as it is
_NOTHING = frozenset((b"$-1\r\n", b"_\r\n", b"*0\r\n", b"%0\r\n"))
_REFUSALS = _NOTHING | {b":0\r\n"}
_TIMES = _names("ex px exat pxat")
_TAKING_A_VALUE = _TIMES | _names("ifeq ifne ifdeq ifdne")


class Lookup(NamedTuple):
    name: bytes
    field: bytes | None  # of a hash
    size: int | None  # None for a miss


class Write(NamedTuple):
    name: bytes
    size: int
    ttl: float | None = inf  # None leaves it as it was
    fields: tuple[bytes, ...] = ()
    claims: bool = False  # It asked that the key be absent, as taking a lock does.
    stored: bool = True  # False if that is why it failed


def places_read(command: bytes, args: list[bytes]) -> list[tuple[bytes, bytes | None]]:
    """The keys that one of READS asks for, each with the field of a hash if it names one."""
    if command in (b"mget", b"json.mget"):
        return [(name, None) for name in args[1 : None if command == b"mget" else -1]]
    if command in (b"hget", b"hmget", b"hgetex"):
        return [
            (args[1], _field(name)) for name in (_after_fields(args) if command == b"hgetex" else args[2:])
        ]
    return [(args[1], None)]


def lookups(command: bytes, args: list[bytes], reply: bytes) -> list[Lookup]:
    """The outcome of one of READS that did not fail."""
    frames = resp.elements(reply) if command in READS_OF_SEVERAL else [reply]
    found = [
        Lookup(name, field, None if frame in _NOTHING else value_size(frame))
        for (name, field), frame in zip(places_read(command, args), frames, strict=False)
    ]
    if command.startswith(b"h"):  # Several fields are one read of their key, which misses if any does.
        return [each for each in found if each.size is None][:1] or found[:1]
    return found


def value_size(frame: bytes) -> int:
    return max(len(frame) - frame.index(b"\n") - 3, 0)


def writes(command: bytes, args: list[bytes], reply: bytes | None, unix_time: float) -> list[Write]:
    """The outcome of one of WRITES that did not fail. With no reply, it is taken to have stored."""
    pairs, options, fields = args[1:3], {}, []
    if command in (b"mset", b"msetnx"):
        pairs = args[1:]
    elif command == b"msetex":
        end = 2 + 2 * (resp.parse_integer(args[1]) or 0)
        pairs, options = args[2:end], _options(args[end:])
    elif command in (b"setex", b"psetex"):
        pairs, options = args[1:4:2], {b"ex" if command == b"setex" else b"px": args[2]}
    elif command == b"json.set":
        fields, options = args[2:4], _options(args[4:])
    elif command.startswith(b"h"):
        fields = _after_fields(args) if command == b"hsetex" else args[2:]
    else:
        options = _options(args[3:])
    claims = command.endswith(b"nx") or b"nx" in options
    stored = reply is None or _was_stored(command, options, reply)
    if not stored and not claims:
        return []
    if fields:
        names = tuple(map(_field, fields[::2]))
        return [Write(args[1], sum(map(len, fields)), None, names, claims, stored)]
    ttl = None if b"keepttl" in options else _ttl(options, unix_time)
    return [
        Write(name, len(value), ttl, (), claims, stored)
        for name, value in zip(pairs[::2], pairs[1::2], strict=False)
    ]


def _was_stored(command: bytes, options: dict[bytes, bytes], reply: bytes) -> bool:
    if command in (b"hset", b"getset"):
        return True
    if b"get" not in options:
        return reply not in _REFUSALS
    if b"ifeq" in options:
        return reply == resp.bulk(options[b"ifeq"])
    return b"xx" not in options if reply in _NOTHING else b"nx" not in options


def new_ttl(command: bytes, args: list[bytes], reply: bytes, unix_time: float) -> float | None:
    """The seconds that the command has given its key to live, if it does that and stores nothing."""
    if command in _EXPIRIES:
        return None if reply in _REFUSALS else _ttl({_EXPIRIES[command]: args[2]}, unix_time)
    if command == b"persist" or (command == b"getex" and len(args) > 2):
        return _ttl(_options(args[2:]), unix_time)
    return None


def _options(words: list[bytes]) -> dict[bytes, bytes]:
    remaining = iter(words)
    names = (word.lower() for word in remaining)
    return {name: next(remaining, b"") if name in _TAKING_A_VALUE else b"" for name in names}


def _ttl(options: dict[bytes, bytes], unix_time: float) -> float:
    for option in _TIMES.intersection(options):
        seconds = (resp.parse_integer(options[option]) or 0) / (1000 if option.startswith(b"p") else 1)
        return max(seconds - unix_time * option.endswith(b"at"), 0.0)
    return inf


def _after_fields(args: list[bytes]) -> list[bytes]:
    """What follows `FIELDS count`."""
    place = next((at for at in range(2, len(args)) if args[at].lower() == b"fields"), len(args))
    return args[place + 2 :]


def _field(name: bytes) -> bytes:
    return name if len(name) <= _LONGEST_FIELD else blake2b(name).digest()
