"""Under noeviction, makes writes wait for eviction to free their room, where Redis would refuse them.

Each measurement of a primary allows so many more bytes to be sent. A write past that waits before it is
sent, and is never sent twice, so its client's commands keep their order.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from math import inf

from cachepolicies_redis._proxy.cache_aside.eviction.primary import Memory
from cachepolicies_redis._proxy.runtime import Signal

_RESERVE = 256 * 1024  # for the buffers of Redis's clients
_SHARE_USED = 0.5  # of the free memory, as others write too and the allocator rounds up


class Headroom:
    def __init__(self) -> None:
        self.sent = self.answered = 0  # the bytes of all writes so far
        self.wanted = Signal()
        self._allowances: dict[Hashable, float] = {}
        self._allowed = self._largest = inf
        self._waiting: dict[Callable[[], object], int] = {}

    def admits(self, size: int, wake: Callable[[], object]) -> bool:
        """If not, `wake` is called when it should ask again."""
        if self.sent + size <= self._allowed or size > self._largest:
            return True
        self._waiting[wake] = size
        self.wanted()
        return False

    def shortage(self, memory: Memory) -> float:
        """The bytes to free for the largest write that is waiting."""
        if not self._waiting or not _refuses_writes(memory):
            return 0.0
        return max(max(self._waiting.values()) / _SHARE_USED + _RESERVE - memory.free, 0.0)

    def measured(self, primary: Hashable, memory: Memory | None, answered_before: int = 0) -> None:
        """None lifts the limit: eviction cannot help, so Redis must answer for itself."""
        if memory is None or not _refuses_writes(memory):
            self._allowances.pop(primary, None)
        else:
            self._allowances[primary] = answered_before + _SHARE_USED * (memory.free - _RESERVE)
            # The whole cache is not given up for one write.
            self._largest = _SHARE_USED * (memory.maxmemory - memory.empty) / 2
        self._allowed = min(self._allowances.values(), default=inf)
        for wake, size in list(self._waiting.items()):
            if self.sent + size <= self._allowed:
                del self._waiting[wake]
                wake()

    @property
    def is_wanted(self) -> bool:
        return bool(self._waiting)


def _refuses_writes(memory: Memory) -> bool:
    return memory.policy == b"noeviction" and memory.maxmemory > 0


def is_full(memory: Memory) -> bool:
    return memory.free < 2 * _RESERVE
