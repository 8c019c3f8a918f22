cimport cython

cdef object _innermost

cpdef double miss_cost(double seconds, double waited) except -1


@cython.final
cdef class Timing:
    cdef Timing _outer
    cdef double _outer_nested, _nested

    cpdef double cost(self, double elapsed, double waited) except -1
    cpdef paid(self, double elapsed)
