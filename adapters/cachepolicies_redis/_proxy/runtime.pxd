cimport cython

from cachepolicies_redis._proxy.counters cimport Counters


@cython.final
cdef class Runtime:
    cdef readonly object loop
    cdef readonly Counters counters
    cdef list _due
    cdef set _tasks

    cpdef defer(self, flushable)
