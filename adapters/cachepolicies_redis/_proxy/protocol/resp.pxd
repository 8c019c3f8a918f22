cimport cython

ctypedef const unsigned char* Bytes

cdef Py_ssize_t _READY_MADE
cdef list _ARRAY_HEADERS, _BULK_HEADERS


@cython.locals(parts=list, arg=bytes)
cpdef bytes encode(args)
cpdef bint is_error(bytes frame) except -1


@cython.final
cdef class Scanner:
    cdef bytes _data
    cdef list _parts
    cdef Py_ssize_t _position
    cdef long long _elements_due, _bytes_due

    cpdef feed(self, bytes data)
    @cython.locals(
        data=bytes, view=Bytes, end=Py_ssize_t, start=Py_ssize_t, at=Py_ssize_t, line_end=Py_ssize_t,
        index=Py_ssize_t, elements_due=cython.longlong, bytes_due=cython.longlong, count=cython.longlong,
        kind=cython.uchar, digit=int,
    )
    cpdef bytes next_frame(self)
    cdef bytes _finish(self, bytes frame, Py_ssize_t position)
