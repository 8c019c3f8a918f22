cimport cython

from cachepolicies_redis._proxy.cache_aside.core.ledger cimport TrackedKey
from cachepolicies_redis._proxy.cache_aside.core.misses cimport Miss
