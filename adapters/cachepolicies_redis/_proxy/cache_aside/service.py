"""Cache-aside as the proxy sees it: it builds the parts, follows each client, and keeps their time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Protocol

from cachepolicies_redis._proxy.cache.near import NearCache
from cachepolicies_redis._proxy.cache_aside.audit import Audit
from cachepolicies_redis._proxy.cache_aside.caller import Caller, Hits
from cachepolicies_redis._proxy.cache_aside.clock import read_clock
from cachepolicies_redis._proxy.cache_aside.core.meter import Meter, Trace
from cachepolicies_redis._proxy.cache_aside.eviction.governor import Governor
from cachepolicies_redis._proxy.cache_aside.feed import Feed
from cachepolicies_redis._proxy.cache_aside.holds import Deliver, Holds, ReadAgain
from cachepolicies_redis._proxy.cache_aside.report import Report
from cachepolicies_redis._proxy.cache_aside.transaction import Transactions
from cachepolicies_redis._proxy.protocol.request import Request
from cachepolicies_redis._proxy.runtime import Runtime
from cachepolicies_redis._proxy.settings import Settings
from cachepolicies_redis._proxy.upstream.login_groups import LoginGroups
from cachepolicies_redis._proxy.upstream.router import Router

_BLOCK_POLL_SECONDS = 0.003


class HeldWrites(Protocol):
    """Write-back."""

    def holds(self, db: int, name: bytes) -> bool: ...

    def reserve(self, names: list[bytes]) -> Callable[[object], object]: ...


class KeysUnderWay:
    """Keeps eviction away from the keys that clients are changing, and their writes behind an eviction."""

    def __init__(self, near: NearCache) -> None:
        self.in_transactions: Counter[bytes] = Counter()
        self.write_back: HeldWrites | None = None
        self._near = near

    def is_busy(self, db: int, name: bytes) -> bool:
        if name in self.in_transactions or name in self._near.writing:
            return True
        return self.write_back is not None and self.write_back.holds(db, name)

    def deleting(self, names: list[bytes]) -> Callable[[], object]:
        self._near.begin_write(names)
        release = None if self.write_back is None else self.write_back.reserve(names)

        def done() -> None:
            self._near.end_write(names)
            if release is not None:
                release(b"")

        return done


class CacheAside:
    def __init__(
        self,
        runtime: Runtime,
        settings: Settings,
        router: Router,
        groups: LoginGroups,
        near: NearCache,
        trace: Trace | None,
    ) -> None:
        meter = self.meter = Meter(
            settings.cache_aside,
            settings.cache_aside_except,
            most_keys=settings.cache_aside_keys,
            longest_wait=settings.fill_wait,
            trace=trace,
        )
        self.under_way = KeysUnderWay(near)
        self.audit = Audit(router, groups, meter.keys, self.under_way)
        self._runtime = runtime
        self._hits = Hits(runtime, meter)
        self._governor = None
        if settings.redis_memory is not None:
            self._governor = Governor(runtime, settings, router, groups, meter, self.under_way)
        self.report = Report(meter, self._governor, router, groups, self._finish_blocks)
        self._started = self._polls_blocks = False

    async def start(self) -> None:
        if self._governor is not None:
            await self._governor.start()
        self._runtime.spawn(self.audit.run())
        self._started = True

    def follow(
        self,
        deliver: Deliver,
        wake: Callable[[], object],
        read_again: ReadAgain,
        send: Callable[[Request], object],
    ) -> Caller:
        """For a new client."""
        meter = self.meter
        feed = Feed(meter, send, self._poll_blocks, self._runtime.report_bug)
        holds = Holds(feed, deliver, read_again) if meter.waits.limit else None
        transactions = Transactions(meter.index.covers, self.under_way.in_transactions)
        headroom = None if self._governor is None else self._governor.headroom
        return Caller(feed, self._hits, holds, transactions, headroom, wake, self.audit.due.set)

    def _poll_blocks(self) -> None:
        """Ends each block as soon as nothing more can join it, since readers may be waiting for that."""
        if self.meter.blocks.open and not self._polls_blocks:
            self._polls_blocks = True
            self._runtime.loop.call_later(_BLOCK_POLL_SECONDS, self._poll_again)

    def _poll_again(self) -> None:
        self._polls_blocks = False
        self._finish_blocks()
        self._poll_blocks()

    def _finish_blocks(self) -> None:
        try:
            self.meter.blocks.finish_by(read_clock(self.meter.clock))
        except Exception as error:  # The policy may be another package's.
            self._runtime.report_bug(error)

    def tick(self) -> None:
        if self._started:  # Or else write-back may not yet have said which keys it holds.
            read_clock(self.meter.clock)
            self.meter.tick()
            if self._governor is not None:
                self._governor.tick()
