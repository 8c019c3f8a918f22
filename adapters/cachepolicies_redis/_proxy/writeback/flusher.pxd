cimport cython

from cachepolicies_redis._proxy.writeback.dirty cimport DirtySet


@cython.final
cdef class Flusher:
    cdef readonly object failure, batches
    cdef readonly long long failures
    cdef readonly double seconds
    cdef object _loop, _journal, _cleaned, _sender, _age_timer, _retry_timer
    cdef DirtySet _dirty
    cdef dict _unsent, _in_flight, _failed, _wanted, _behind, _waiters
    cdef list _reports, _waiters_for_all
    cdef set _probes
    cdef double _max_age, _backoff
    cdef bint _step_due, _stopped

    cpdef bint is_unsent(self, name) except -1
    cdef _make_clean(self, name)
