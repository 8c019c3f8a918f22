"""The output of `redis-cli MONITOR`, as the reads and writes that a near cache would see."""

import re
from collections.abc import Iterator

import numpy as np

from cachepolicies_loadtest.traces._builder import Builder
from cachepolicies_loadtest.traces._formats.lines import content_lines
from cachepolicies_loadtest.traces._trace import Op

MONITOR_LINE = re.compile(r'\+?(\d+\.\d+) \[(\d+) .*?\] (".*)')
_ARGUMENT = re.compile(r'"([^"\\]*+(?:\\.[^"\\]*+)*+)"')
_ESCAPE = re.compile(r"\\(?:x[0-9a-f]{2}|.)")
CHATTER = ("OK", "+OK", "Error: Server closed the connection", "^C")

_FIRST, _SECOND, _FIRST_TWO, _ALL, _PAIRS = slice(1), slice(1, 2), slice(2), slice(None), slice(None, None, 2)
_ALL_BUT_LAST = slice(-1)
# What a command does, and to which of its arguments.
_COMMANDS = {
    command: (op, keys)
    for op, keys, commands in (
        (
            Op.READ,
            _FIRST,
            "get getex getrange strlen hget hmget hgetall hkeys hvals hlen hexists lrange lindex llen "
            "smembers sismember smismember scard zrange zrevrange zrangebyscore zrevrangebyscore zscore "
            "zrank zcard json.get",
        ),
        (Op.READ, _ALL, "mget"),
        (
            Op.WRITE,
            _FIRST,
            "set setex psetex setnx getset append setrange setbit incr incrby incrbyfloat decr decrby hset "
            "hsetnx hmset hdel hincrby hincrbyfloat lpush rpush lpop rpop lset lrem ltrim linsert sadd "
            "srem spop zadd zrem zincrby zpopmin zpopmax zremrangebyscore zremrangebyrank json.set json.del "
            "restore lpushx rpushx zremrangebylex bitfield geoadd",
        ),
        (Op.WRITE, _PAIRS, "mset msetnx"),
        (
            Op.INVALIDATE,
            _FIRST,
            "getdel expire pexpire expireat pexpireat persist move sinterstore sunionstore sdiffstore "
            "zinterstore zunionstore zdiffstore zrangestore geosearchstore",
        ),
        (Op.INVALIDATE, _SECOND, "copy bitop"),
        (Op.INVALIDATE, _FIRST_TWO, "rename renamenx smove lmove rpoplpush blmove brpoplpush"),
        (Op.INVALIDATE, _ALL_BUT_LAST, "blpop brpop bzpopmin bzpopmax"),
        (Op.INVALIDATE, _ALL, "del unlink"),
    )
    for command in commands.split()
}
# How far after its key a command has the whole value.
_VALUE_AFTER = {"set": 1, "setnx": 1, "getset": 1, "mset": 1, "msetnx": 1, "setex": 2, "psetex": 2}


def read_monitor_commands(lines: Iterator[str], builder: Builder) -> None:
    builder.notes.append("redis-cli MONITOR")
    builder.defaults["writes"] = "around"
    skipped = 0

    def rows() -> Iterator[tuple[float, str, Op, float]]:
        nonlocal skipped
        live: dict[str, dict[str, None]] = {}
        for now, database, command, arguments in _commands(lines, builder):
            if command in ("flushdb", "flushall"):
                for flushed in [database] if command == "flushdb" else list(live):
                    yield from ((now, key, Op.INVALIDATE, np.nan) for key in live.pop(flushed, ()))
            elif command in _COMMANDS:
                op, places = _COMMANDS[command]
                for place in range(len(arguments))[places]:
                    # MONITOR escapes every quote in a key, so this prefix cannot be part of one.
                    key = arguments[place] if database == "0" else f'{database}"{arguments[place]}'
                    live.setdefault(database, {})[key] = None
                    value = place + _VALUE_AFTER.get(command, len(arguments))
                    size = _length(arguments[place] + arguments[value]) if value < len(arguments) else np.nan
                    yield now, key, op, size
            else:
                skipped += 1

    for batch in builder.batches(rows()):
        times, keys, ops, sizes = zip(*batch, strict=True)
        builder.add(keys, times=times, ops=ops, sizes=sizes)
    if skipped:
        builder.notes.append(f"{skipped:,} other commands skipped")


def _commands(lines: Iterator[str], builder: Builder) -> Iterator[tuple[float, str, str, list[str]]]:
    for number, text in content_lines(lines):
        if text in CHATTER:
            continue
        match = MONITOR_LINE.fullmatch(text)
        if match is None or _ARGUMENT.sub("", match[3]).strip():
            # It is not quoted, as it may hold a value or a password.
            builder.broken.add(number, "it is not a line of MONITOR, or is truncated")
            continue
        command, *arguments = _ARGUMENT.findall(match[3])
        if not arguments and command.lower() in _COMMANDS:
            builder.broken.add(number, f"it is truncated: {command} has no key")
            continue
        yield float(match[1]), match[2], command.lower(), arguments


def _length(escaped: str) -> int:
    return len(_ESCAPE.sub(".", escaped))
