"""Writes the application's reads of cache-aside keys, with what each miss cost it."""

from __future__ import annotations

import os
from urllib.parse import quote_from_bytes

from cachepolicies_redis._proxy.cache.recorder import Recorder
from cachepolicies_redis._proxy.counters import Counters
from cachepolicies_redis._proxy.protocol.patterns import BlockNames
from cachepolicies_redis._proxy.settings import Settings


class CacheAsideRecorder(Recorder):
    """It is the meter's `Trace`. An owner is a database, and a size is that of the value."""

    def __init__(self, settings: Settings, blocks: BlockNames, counters: Counters) -> None:
        super().__init__(settings, blocks, counters)
        self._globs = () if settings.record_hash_keys else settings.cache_aside

    def request(self, db: int, name: bytes, size: int, seconds: float | None) -> None:
        if seconds is None:
            self.read(db, name, b"", size)
        else:
            self.fetched(self.await_fetch(db, name, b""), size, seconds)

    def invalidation(self, db: int, name: bytes) -> None:
        self.invalidate(db, name, b"")

    def _version(self) -> bytes:
        globs = [quote_from_bytes(os.fsencode(glob), safe=":/{}") for glob in self._globs]
        return " ".join(["3\n# cache-aside", *globs]).encode() + b"\n"

    def _whose(self, owner: int) -> str:
        return f"#db{owner}" if owner else ""
