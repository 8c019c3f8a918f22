cimport cython


@cython.final
cdef class Miss:
    cdef public object place, family, cause, holder
    cdef public list nils
    cdef public bint is_proved
    cdef public tuple second_readers, verdicts
    cdef public double filled_at, took, leased_at
    cdef public long long readers, fills, lapses, waiters


@cython.final
cdef class Misses:
    cdef readonly object open, filled

    cpdef begin(self, Miss miss)
    cpdef note_nil(self, Miss miss, connection, now)
