cimport cython


@cython.final
cdef class Line:
    cdef readonly double time
    cdef readonly object db
    cdef readonly bytes client
    cdef readonly list args


@cython.locals(line=Line, head=bytes, rest=bytes, time=bytes, db=bytes)
cpdef Line parse_line(bytes text)
