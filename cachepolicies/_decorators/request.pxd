cimport cython

from cachepolicies._costs.timing cimport Timing
from cachepolicies._decorators.guard cimport Guard, Load
from cachepolicies._decorators.memo cimport Memo

cdef object _HIT, _LEAD, _FOLLOW, _REFRESH, _ALONE


@cython.final
cdef class PendingCall:
    cdef Memo _memo
    cdef Guard _guard
    cdef Load _load
    cdef tuple _args
    cdef dict _kwargs
    cdef object _key, _instance, _lock, _value
    cdef bint _counted, _opened, _stored

    cpdef object answer(self)
    cdef object _take_role(self, setback)
    cdef object _follow(self)
    cdef int _open_load(self, Load replaced) except -1
    @cython.locals(memo=Memo, guard=Guard, load=Load)
    cdef object _deliver(self, value, Timing timing, double started)
    cpdef object _retire(self)
