"""Which keys a command can see."""

from __future__ import annotations

from enum import Enum, auto

from cachepolicies_redis._proxy.protocol.command_rules import ACCESS_CHANGES, ALL, ANY
from cachepolicies_redis._proxy.protocol.commands import Command


class KeysTouched(Enum):
    READS_ITS_KEYS = auto()
    ITS_KEYS = auto()
    ITS_KEYS_IN_ANY_DATABASE = auto()
    ANY_KEY = auto()
    # It is better run after a flush, but it may be just what a failing flush needs.
    ANY_KEY_IF_POSSIBLE = auto()


_NAMED = {
    KeysTouched.ITS_KEYS_IN_ANY_DATABASE: b"move copy",
    KeysTouched.ANY_KEY: b"exec wait waitaof eval_ro evalsha_ro fcall_ro sort sort_ro scan keys dbsize "
    b"randomkey save bgsave bgrewriteaof sync psync cluster|countkeysinslot cluster|getkeysinslot",
    KeysTouched.ANY_KEY_IF_POSSIBLE: b"config|set replicaof slaveof failover cluster|failover shutdown "
    + b" ".join(ACCESS_CHANGES),
}
_REACHES = {name: reach for reach, names in _NAMED.items() for name in names.split()}


def keys_touched(command: Command, args: list[bytes], keys: list[bytes]) -> KeysTouched:
    named = _REACHES.get(command.name)
    if named is not None:
        return named
    if command.name == b"info" and b"keyspace" in map(bytes.lower, args):
        return KeysTouched.ANY_KEY_IF_POSSIBLE
    if command.effect in (ANY, ALL):
        return KeysTouched.ANY_KEY
    if b"readonly" in command.flags and not command.effect:
        # A module's search, say, names an index and reads whatever keys that covers.
        return KeysTouched.READS_ITS_KEYS if keys and b"module" not in command.flags else KeysTouched.ANY_KEY
    return KeysTouched.ITS_KEYS
