cimport cython

from cachepolicies._core cimport Core, ManualClock
from cachepolicies.policies._entry cimport Entry


@cython.final
cdef class NearCache:
    cdef readonly int entry_overhead
    cdef readonly ManualClock clock
    cdef readonly object entries
    cdef readonly dict flights, writing
    cdef readonly bint filtered
    cdef public object observer, names
    cdef public long long hits, invalidations, prefetch_useful, prefetch_wasted
    cdef object _hub, _blocks, _included, _excluded
    cdef Core _core
    cdef readonly dict _index
    cdef set _unread_prefetches

    cpdef bint covers(self, bytes name) except -1
    @cython.locals(entry=Entry)
    cpdef bytes lookup(self, tuple key)
    cpdef Py_ssize_t size_of(self, tuple key, bytes reply) except -1
    cpdef begin_flight(self, tuple key, flight)
    @cython.locals(stored=bint, size=Py_ssize_t)
    cpdef bint end_flight(self, tuple key, bytes reply, double cost, double ttl, bint unread) except -1
    @cython.locals(writing=dict)
    cpdef begin_write(self, list names)
    @cython.locals(writing=dict, count=Py_ssize_t)
    cpdef end_write(self, list names)
    cpdef invalidate(self, bytes name)
    cdef _drop(self, tuple key)
    cdef _unindex(self, tuple key)
    cdef _forget_prefetch(self, tuple key)
