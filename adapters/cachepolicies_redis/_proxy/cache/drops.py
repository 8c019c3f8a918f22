"""Drops of many entries at once. Each takes effect when it is noted, though the entries are removed later.

A drop covers an entry whose tick is not after the drop's. An entry gets a later tick only by being stored
again, or from a hit, which first finds that no drop covers it.
"""

from __future__ import annotations

from collections.abc import Callable

Chosen = Callable[[bytes], bool] | None


class Drops:
    def __init__(self) -> None:
        self.of_everything = 0
        self.by_owner: dict[int, dict[Chosen, int]] = {}
        self.by_shard: dict[int, int] = {}
        self.shard_of: Callable[[bytes], int] | None = None

    def cover(self, owner: int, name: bytes, tick: int) -> bool:
        if tick <= self.of_everything:
            return True
        if owner in self.by_owner:
            for chosen, dropped_at in self.by_owner[owner].items():
                if tick <= dropped_at and (chosen is None or chosen(name)):
                    return True
        return self.shard_of is not None and tick <= self.by_shard.get(self.shard_of(name), 0)
