# Has the processor load what a pipeline's reads will need, side by side. One by one, each read waits for
# memory five times, which is most of a hit in a large cache. It decides nothing, so it has no twin in Python.

cimport cython
from cpython.object cimport PyObject

from cachepolicies.policies._entry cimport Entry
from cachepolicies_redis._proxy.cache.near cimport NearCache
from cachepolicies_redis._proxy.cache.table cimport _Shard, _tag_of
from cachepolicies_redis._proxy.protocol.request cimport Request

cdef extern from "Python.h":
    """
    #if defined(__GNUC__)
    #define cachepolicies_load(address, offset) __builtin_prefetch((const char *)(address) + (offset))
    #else
    #define cachepolicies_load(address, offset)
    #endif
    """
    void _load "cachepolicies_load"(void *address, int offset) noexcept
    PyObject **PySequence_Fast_ITEMS(object items)

cdef enum:
    _MOST_WARMED = 32


@cython.nonecheck(False)
@cython.boundscheck(False)
@cython.wraparound(False)
@cython.initializedcheck(False)
cdef inline int warm(NearCache near, list requests) except -1:
    cdef int *tags[_MOST_WARMED]
    cdef PyObject **items[_MOST_WARMED]
    cdef PyObject *found[_MOST_WARMED]
    cdef int wanted[_MOST_WARMED]
    cdef int probes[_MOST_WARMED]
    cdef int count = 0, index, probe
    cdef long long name_hash, home
    cdef _Shard shard
    cdef list args
    cdef bytes name
    for request in requests:
        args = (<Request>request).args
        if len(args) < 2 or count == _MOST_WARMED:
            continue
        name = args[1]
        name_hash = hash(name)
        shard = near.store._table._shard_of(name)
        wanted[count] = _tag_of(name)
        home = shard._home(wanted[count])
        tags[count] = &shard.tags[home]
        items[count] = PySequence_Fast_ITEMS(shard.items) + home
        probes[count] = min(shard.slots - home, 8)
        _load(tags[count], 0)
        _load(items[count], 0)
        _load(&near.admission._records[near.admission.bucket_of(name_hash)], 0)
        count += 1
    for index in range(count):
        found[index] = NULL
        for probe in range(probes[index]):
            if tags[index][probe] == wanted[index]:
                found[index] = items[index][probe]
                _load(found[index], 0)
                _load(found[index], 64)
                _load(found[index], 128)
            if tags[index][probe] == wanted[index] or not tags[index][probe]:
                break
    for index in range(count):
        if found[index] != NULL and type(<object>found[index]) is Entry:
            _load(<void *>(<Entry>found[index]).key, 0)
            _load(<void *>(<Entry>found[index]).key, 48)
            _load(<void *>(<Entry>found[index]).value, 0)
            _load(<void *>(<Entry>found[index]).value, 64)
            _load(<void *>(<Entry>found[index]).value, 128)
    return 0
