"""What the connections to Redis have to tell the cache, which they do not know."""

from collections.abc import Callable, Iterable
from typing import Protocol


class Invalidations(Protocol):
    def invalidate(self, name: bytes) -> None:
        """The key has changed, in some database."""

    def clear(self) -> None:
        """Any key may have changed."""

    def drop_owned(self, owner: int, chosen: Callable[[bytes], bool] | None) -> None:
        """Changes to the chosen names (None: all) are no longer announced for this login group."""

    def drop_shards(self, shards: Iterable[int], shard_of: Callable[[bytes], int]) -> None:
        """The keys of these shards may have moved to another server."""
