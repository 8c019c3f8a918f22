"""Writes the application's reads of cache-aside keys, with what each miss cost it."""

from __future__ import annotations

import os
from urllib.parse import quote_from_bytes

from cachepolicies_redis._proxy.cache.recorder import Recorder
from cachepolicies_redis._proxy.counters import Counters
from cachepolicies_redis._proxy.protocol.patterns import BlockNames
from cachepolicies_redis._proxy.settings import Settings


def _line(flag: str, globs: tuple[str, ...]) -> bytes:
    words = [quote_from_bytes(os.fsencode(glob), safe=":/{}") for glob in globs]
    return " ".join(["#", flag, *words]).encode() + b"\n"


class CacheAsideRecorder(Recorder):
    """It is the meter's `Trace`. An owner is a database, and a size is that of the value."""

    def __init__(self, settings: Settings, blocks: BlockNames, counters: Counters) -> None:
        super().__init__(settings, blocks, counters)
        self._globs = () if settings.record_hash_keys else settings.cache_aside
        self._exceptions = settings.cache_aside_except if self._globs else ()

    def request(self, db: int, name: bytes, size: int, seconds: float | None) -> None:
        if seconds is None:
            self.read(db, name, b"", size)
        else:
            self.fetched(self.await_fetch(db, name, b""), size, seconds)

    def invalidation(self, db: int, name: bytes) -> None:
        self.invalidate(db, name, b"")

    def _version(self) -> bytes:
        """Version 4 is 3 with exceptions, which a reader must know of, or it would advise deleting them."""
        if not self._exceptions:
            return b"3\n" + _line("cache-aside", self._globs)
        return b"4\n" + _line("cache-aside", self._globs) + _line("cache-aside-except", self._exceptions)

    def _whose(self, owner: int) -> str:
        return f"#db{owner}" if owner else ""
