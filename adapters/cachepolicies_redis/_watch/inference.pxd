cimport cython

from cachepolicies._engine.meters cimport ManualClock
from cachepolicies_redis._proxy.cache_aside.core.ledger cimport Index, TrackedKey
from cachepolicies_redis._watch.lines cimport Line

cdef Py_ssize_t _MOST_WAITING
cdef frozenset _READS, _WRITES


@cython.final
cdef class Doubt:
    cdef public bint is_answered, is_written, probe_is_seen
    cdef public object size


@cython.final
cdef class Inference:
    cdef public double clock_offset, now
    cdef public long long reads, misses
    cdef public bint overcounts
    cdef Index _index
    cdef ManualClock _clock
    cdef double _patience, _trusted_from
    cdef dict _doubts
    cdef bytes _client
    cdef bint _in_eviction
    cdef object _meter, _habits, _probe, _waiting, _connections

    @cython.locals(args=list, name=bytes, client=bytes, now=double, doubt=Doubt)
    cpdef take(self, Line line)
    @cython.locals(doubt=Doubt)
    cdef _take_read(self, bytes client, db, bytes key, field)
    @cython.locals(overdue=double, at=double, doubt=Doubt)
    cpdef tell(self, bint everything=*)
    @cython.locals(entry=TrackedKey, is_miss=bint)
    cdef _read(self, bytes client, tuple place, Doubt doubt)
    cdef bint _settle(self, Doubt doubt, family, bint is_on_record, tuple place) except -1
