cimport cython

from cachepolicies_redis._proxy.cache_aside.core.ledger cimport Index, TrackedKey
from cachepolicies_redis._proxy.cache.warming cimport likely_items
from cachepolicies_redis._proxy.protocol.request cimport Request
from cachepolicies_redis._proxy.runtime cimport Runtime

cdef int _MGET, _TRANSACTION, _ALL
cdef frozenset _READS, _READS_OF_ONE_VALUE
cdef Py_ssize_t _LONGEST_NIL, _BATCH
cdef bint _COMPILED


@cython.final
cdef class Hits:
    cdef Runtime _runtime
    cdef Index _index
    cdef object _meter
    cdef list _names, _replies
    cdef int _db
    cdef bint _recording, _flush_due

    cdef inline add(self, int db, bytes name, bytes reply)
    @cython.locals(
        names=list, replies=list, likely=list, index=Index, db=int, place=Py_ssize_t, name=bytes, entry=TrackedKey
    )
    cpdef count(self)


@cython.final
cdef class Caller:
    cdef Index _index
    cdef list _may_wait
    cdef double _asked_at
    cdef Hits _hits
    cdef bint _queueing, _is_quiet
    cdef long long _writing
    cdef object _feed, _holds, _transactions, _headroom, _wake, _emptied

    cpdef bint served(self, Request request, int db, bytes reply) except -1
    @cython.locals(args=list)
    cdef bint _is_routine(self, Request request, int db, bytes reply) except -1
    @cython.locals(frames=list, place=Py_ssize_t)
    cdef bint _is_routine_mget(self, list args, int db, bytes reply) except -1
    cdef inline _hit(self, int db, bytes name, bytes reply)
    cpdef bint may_send(self, Request request) except -1
    cdef inline _count_write(self, Request request, int sign)
    @cython.locals(is_command=bint)
    cpdef taken(self, Request request, bint sharing)
    cdef inline bint _is_read(self, Request request) except -1
    cpdef bint answered(self, Request request, int db, bytes reply) except -1
    @cython.locals(effect=int)
    cdef bint _learn(self, Request request, int db, bytes reply) except -1
    cpdef stop_waiting(self)
