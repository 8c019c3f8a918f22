"""MGET, key by key: hits from the cache, and the rest in one MGET."""

from __future__ import annotations

from functools import partial

from cachepolicies_redis._proxy.cache.fetch import Fetch
from cachepolicies_redis._proxy.cache.reads import Reads
from cachepolicies_redis._proxy.protocol import resp
from cachepolicies_redis._proxy.protocol.request import Call, Request
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroup

MAX_KEYS = 4096


def serve_mget(reads: Reads, group: LoginGroup, variant: bytes, request: Request, may_move: bool) -> None:
    near = reads.near
    values = [reads.recall(group, name, variant) if near.covers(name) else None for name in request.args[1:]]
    if None in values:
        _Gathering(reads, group, variant, request, values).start(may_move)
    else:
        request.resolve(resp.array(values))  # type: ignore[arg-type]


class _Gathering:
    """If a part changes while the rest is on its way, Redis is asked for the whole: no MSET is torn.

    So it joins only tracked fetches, of which it would hear that.
    """

    def __init__(
        self, reads: Reads, group: LoginGroup, variant: bytes, request: Request, values: list[bytes | None]
    ) -> None:
        self._reads = reads
        self._group = self._lane = group
        self._variant = variant
        self._request = request
        self._found = list(zip(request.args[1:], values, strict=True))
        self._hits = [(name, value) for name, value in self._found if value is not None]
        self._joined: list[Fetch] = []
        self._fetched: dict[bytes, Fetch | None] = {}
        self._parts: dict[bytes, bytes] = {}
        self._awaited = 1
        self._torn = False
        self._error: bytes | None = None

    def start(self, may_move: bool) -> None:
        reads, near, group = self._reads, self._reads.near, self._group
        absent = [name for name, value in self._found if value is None]
        if may_move:
            self._lane = reads.lane(group, absent[0])
        for name in absent:
            earlier = near.fetches.get(group.owner, name, self._variant)
            if not near.covers(name):
                self._fetched[name] = None
            elif earlier is not None and name in self._fetched:
                reads.join(earlier)
            elif earlier is not None and earlier.tracked:
                reads.join(earlier)
                self._awaited += 1
                self._joined.append(earlier)
                earlier.follow(partial(self._followed, name))
            else:
                fetch = self._fetched[name] = reads.miss(self._lane, name, self._variant, b"mget", earlier)
                if fetch is not None:
                    fetch.from_mget = True
        self._request.movable = bool(self._hits or self._joined) or self._lane is not group
        if not self._fetched:
            self._arrived()
            return
        self._lane.fetches += 1
        reads.router.send(self._lane, Call([b"MGET", *self._fetched], self._landed))
        for name in self._fetched:
            reads.prefetch(group, self._lane, name, self._variant)

    def _followed(self, name: bytes, reply: bytes | None) -> None:
        if reply is not None and resp.is_outage(reply):
            self._error = reply
        elif reply is None or resp.is_error(reply):
            self._torn = True
        else:
            self._parts[name] = reply
        self._arrived()

    def _landed(self, reply: bytes) -> None:
        self._lane.fetches -= 1
        if resp.is_error(reply):
            self._error = reply
        values = [reply] * len(self._fetched) if resp.is_error(reply) else resp.elements(reply)
        self._parts.update(zip(self._fetched, values, strict=True))
        self._arrived()  # first, since storing these may evict the hits
        for fetch, value in zip(self._fetched.values(), values, strict=True):
            if fetch is not None:
                fetch.land(value)

    def _arrived(self) -> None:
        self._awaited -= 1
        if self._awaited:
            return
        if self._error is not None:
            self._request.resolve(self._error)
        elif self._request.movable and (self._torn or self._changed()):
            self._reads.router.send(self._group, self._request)
        else:
            self._request.resolve(resp.array([value or self._parts[name] for name, value in self._found]))

    def _changed(self) -> bool:
        if not all(self._is_cached(name, value) for name, value in self._hits):
            return True
        return any(
            fetch.spoiled or (fetch.stored and not self._is_cached(fetch.name, fetch.reply))
            for fetch in self._joined
        )

    def _is_cached(self, name: bytes, reply: bytes | None) -> bool:
        entry = self._reads.near.store.find(self._group.owner, name, self._variant)
        return entry is not None and entry.value is reply
