"""One primary, as the login in --upstream sees it: its memory, the facts of its keys, and their deletion."""

from __future__ import annotations

import asyncio
import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from hashlib import sha1
from itertools import chain
from pathlib import Path
from typing import Any

from cachepolicies_redis._proxy.cache_aside.core.keys import KEY_OVERHEAD
from cachepolicies_redis._proxy.cache_aside.eviction.rule import HEAD_BYTES, Facts
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import ask
from cachepolicies_redis._proxy.settings import MemoryTarget
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.router import Router
from cachepolicies_redis._proxy.upstream.shortfalls import is_refusal

log = logging.getLogger("cachepolicies.proxy")

CHECK = b"CHECK"
_SCRIPT = Path(__file__).with_name("inspect.lua").read_bytes()
_DIGEST = sha1(_SCRIPT, usedforsecurity=False).hexdigest().encode()
_DATABASE = re.compile(rb"^db([0-9]+):keys=([1-9][0-9]*)", re.MULTILINE)
_BUFFERS_COUNTED = 0.04  # of the target: the usual buffers of some clients, and not a burst of replies
_LEAST_EMPTY = 256 * 1024  # for a server that does not say what it used when it started
_PASSING = (b"-LOADING", b"-BUSY", b"-CLUSTERDOWN", b"-TRYAGAIN")
_LEAST_USED = 0.8  # the share of a key's memory that is not the allocator's rounding


class RefusedError(Exception):
    """Redis has answered with an error, or not at all."""

    def __init__(self, reply: bytes, *, passing: bool = False) -> None:
        super().__init__(resp.refusal_text(reply))
        self.passing = passing or resp.is_outage(reply) or reply.startswith(_PASSING)
        self.is_of_a_command = is_refusal(reply)  # and not of the state that Redis is in


def accepted(reply: bytes) -> Any:
    if resp.is_error(reply):
        raise RefusedError(reply)
    return resp.decode(reply)


@dataclass(frozen=True)
class Memory:
    used: int  # 0 if the server does not say
    target: int  # 0 if it is a share of a maxmemory that is not set
    empty: int  # what it used when it started
    buffers: int  # the part of `used` that evicting would not give back
    overhead: int  # the part of `used` that is not in keys
    maxmemory: int
    free: int  # below maxmemory
    policy: bytes

    @property
    def excess(self) -> int:
        return self.used - self.buffers - self.target

    @property
    def fault(self) -> str | None:
        """Why the target makes no sense, if it does not."""
        if not self.used:
            return "the server does not report its used_memory"
        if not self.target:
            return "--redis-memory is a share of maxmemory, and Redis has none; give a size"
        if self.target <= self.empty:
            return (
                f"--redis-memory comes to {self.target:,} bytes, and this Redis takes {self.empty:,} or more "
                "when it is empty; give a size such as 2gb, or a share such as 90%"
            )
        return None

    @property
    def is_lfu(self) -> bool:
        return b"lfu" in self.policy

    def keeps(self, life: bytes) -> bool:
        """Whether Redis promises not to evict a key that has this for its TTL."""
        return life == b"-1" and self.policy.startswith(b"volatile")

    def facts(self, name: bytes, line: bytes) -> Facts:
        """Reads a line from CHECK. The size is -1 if the server would not tell it."""
        kind, life, amount, last = line.split(b" ", 3)
        size = int(amount) if amount.isdigit() else -1
        if size > 0 and kind != b"string":  # It is the key's memory.
            size = max(int(_LEAST_USED * size) - len(name) - KEY_OVERHEAD, 0)
        return Facts(size, kind, self.keeps(life), None if last == b"!" else last[1:])


class Primary:
    def __init__(self, router: Router, groups: LoginGroups, identity: Hashable) -> None:
        self.identity = identity
        self._router = router
        self._groups = groups
        self._runs_scripts = True
        self._shard_of: Any = router.shard

    def owns(self, name: bytes) -> bool:
        return self._router.primary_of(name) is self.identity

    def ask(self, db: int, *args: bytes) -> asyncio.Future[bytes]:
        return ask(partial(self._router.send_to, self.identity, self._groups.own_in(db)), *args)

    def _ask_by_key(self, db: int, *args: bytes) -> asyncio.Future[bytes]:
        """In a cluster, this follows redirects."""
        return ask(partial(self._router.send, self._groups.own_in(db)), *args)

    async def info(self, section: bytes) -> dict[bytes, bytes]:
        text = accepted(await self.ask(0, b"INFO", section))
        return dict(line.partition(b":")[::2] for line in text.splitlines())

    async def databases(self) -> dict[int, int]:
        """The number of keys in each that has any."""
        found = _DATABASE.findall(accepted(await self.ask(0, b"INFO", b"keyspace")))
        return {int(db): int(keys) for db, keys in found}

    async def memory(self, wanted: MemoryTarget) -> Memory:
        fields = await self.info(b"memory")

        def figure(name: bytes) -> int:
            return resp.parse_integer(fields.get(name, b"")) or 0

        used, maxmemory, uncounted = map(figure, (b"used_memory", b"maxmemory", b"mem_not_counted_for_evict"))
        target = wanted.of(maxmemory)
        burst = max(figure(b"mem_clients_normal") - int(_BUFFERS_COUNTED * target), 0)
        empty, policy = figure(b"used_memory_startup") or _LEAST_EMPTY, fields.get(b"maxmemory_policy", b"")
        overhead, free = figure(b"used_memory_overhead"), maxmemory + uncounted - used
        return Memory(used, target, empty, uncounted + burst, overhead, maxmemory, free, policy)

    async def try_scripts(self) -> None:
        reply = await self.ask(0, b"EVAL", _SCRIPT, b"0", CHECK)
        if self._runs_scripts and is_refusal(reply):
            self._runs_scripts = False
            log.warning(
                "the login in --upstream may not run scripts, so each key is checked just before it is "
                "deleted, and not in the same step; allow +eval +evalsha +getrange to close that gap"
            )

    async def inspect(self, db: int, names: list[bytes], question: bytes) -> list[bytes]:
        """A line for each key, as inspect.lua describes."""
        if self._runs_scripts:
            return await self._run(db, dict.fromkeys(names, b""), question)
        return await self._inspect_plainly(db, names, question)

    async def delete(self, db: int, checked: dict[bytes, bytes]) -> list[int]:
        """Deletes each key that its line from CHECK still describes. Returns 1 for each that it deleted."""
        if self._runs_scripts:
            return await self._run(db, checked, CHECK)
        replies = await asyncio.gather(*(self._ask_by_key(db, b"UNLINK", name) for name in checked))
        return list(map(accepted, replies))

    async def _run(self, db: int, lines: dict[bytes, bytes], question: bytes) -> list[Any]:
        batches: dict[Hashable, list[bytes]] = {}
        for name in lines:
            batches.setdefault(self._shard_of(name), []).append(name)

        async def run(names: list[bytes]) -> bytes:
            args = [b"%d" % len(names), *names, question, *filter(None, map(lines.get, names))]
            reply = await self._ask_by_key(db, b"EVALSHA", _DIGEST, *args)
            if reply.startswith(b"-NOSCRIPT") or is_refusal(reply):
                reply = await self._ask_by_key(db, b"EVAL", _SCRIPT, *args)
            return reply

        replies = await asyncio.gather(*map(run, batches.values()))
        for refusal in filter(resp.is_error, replies):
            if refusal.startswith(b"-CROSSSLOT") and self._shard_of is not bytes:
                self._shard_of = bytes  # A managed service may hide a cluster behind one address.
                return await self._run(db, lines, question)
            await self.try_scripts()
            raise RefusedError(refusal, passing=not self._runs_scripts)
        parts = [
            resp.decode(each) if question == CHECK else resp.decode(each).split(b"\n") for each in replies
        ]
        results = dict(zip(chain(*batches.values()), chain(*parts), strict=True))
        return [results[name] for name in lines]

    async def _inspect_plainly(self, db: int, names: list[bytes], question: bytes) -> list[bytes]:
        """Asks everything at once, and the type last, so that a key has the least time to change unseen."""

        def questions(name: bytes) -> list[tuple[bytes, ...]]:
            head = (b"STRLEN", name), (b"GETRANGE", name, b"0", b"%d" % (HEAD_BYTES - 1))
            own = head if question == CHECK else ((b"OBJECT", question, name),)
            return [*own, (b"MEMORY", b"USAGE", name), (b"PTTL", name), (b"TYPE", name)]

        asked = [[self._ask_by_key(db, *each) for each in questions(name)] for name in names]
        return [_line([await reply for reply in replies], question) for replies in asked]


def _line(replies: list[bytes], question: bytes) -> bytes:
    """What inspect.lua would have made of these replies."""
    *own, usage, life, kind = replies
    start = b"%b %d " % (accepted(kind), min(accepted(life), 0))
    if question != CHECK:
        return start + _figure(usage) + b" " + _figure(own[0])
    if kind != b"+string\r\n":
        return start + _figure(usage) + b" "
    if any(reply.startswith(b"-WRONGTYPE") for reply in own):  # It was something else a moment ago.
        return b"none -2 ? "
    size, head = own
    return start + b"%d " % accepted(size) + (b"!" if is_refusal(head) else b"=" + accepted(head))


def _figure(reply: bytes) -> bytes:
    return reply[1:-2] if reply.startswith(b":") else b"?"
