"""Under noeviction, makes writes wait for eviction to free their room, where Redis would refuse them.

Each measurement of a primary allows so many more bytes to be sent. A write past that waits before it is
sent, and is never sent twice, so its client's commands keep their order.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Hashable
from math import inf

from cachepolicies_redis._proxy.cache_aside.eviction.primary import Memory
from cachepolicies_redis._proxy.runtime import Signal

_RESERVE = 256 * 1024  # for the buffers of Redis's clients
_SHARE_USED = 1 / 3  # of the free memory: Redis holds a large value twice as it arrives, and rounds both up


class Headroom:
    """Once one write waits, later ones do too, so that small ones cannot keep taking a large one's room."""

    def __init__(self) -> None:
        self.sent = self.answered = 0  # the bytes of all writes so far
        self.wanted = Signal()
        self._allowances: dict[Hashable, float] = {}
        self._allowed = self._largest = inf
        self._waiting: dict[Callable[[], object], int] = {}

    def admits(self, size: int, wake: Callable[[], object]) -> bool:
        """If not, `wake` is called when it should ask again."""
        if (self.sent + size <= self._allowed and not self._waiting) or size > self._largest:
            return True
        self._waiting[wake] = size
        self.wanted()
        return False

    def shortage(self, primary: Hashable) -> float:
        """The bytes that this primary must free for the writes that are waiting."""
        needed = self.sent + max(self._waiting.values(), default=-inf)
        return max(needed - self._allowances.get(primary, inf), 0.0) / _SHARE_USED

    def measured(self, primary: Hashable, memory: Memory | None, answered_before: int = 0) -> None:
        """None lifts the limit: eviction cannot help, so Redis must answer for itself."""
        if memory is None or memory.policy != b"noeviction" or not memory.maxmemory:
            self._allowances.pop(primary, None)
        else:
            self._allowances[primary] = answered_before + _SHARE_USED * (memory.free - _RESERVE)
            # The whole cache is not given up for one write.
            self._largest = _SHARE_USED * (memory.maxmemory - memory.empty) / 2
        self._allowed = min(self._allowances.values(), default=inf)
        if not any(map(self.shortage, self._allowances)):
            waiting, self._waiting = list(self._waiting), {}
            random.shuffle(waiting)  # The first may take all the room.
            for wake in waiting:
                wake()
