cimport cython


@cython.final
cdef class Histogram:
    cdef tuple _bounds
    cdef list _counts
    cdef double _total

    @cython.locals(index=Py_ssize_t, bound=double)
    cpdef observe(self, double value)
