"""`cached` and `cachedmethod`.

A call goes to a `Memo`, which answers hits; anything else becomes a `PendingCall`, which starts or joins a
load. Both reach the cache only through its `Guard`.
"""

from cachepolicies._decorators.api import cached, cachedmethod
from cachepolicies._decorators.stats import CallStats

__all__ = ["CallStats", "cached", "cachedmethod"]
