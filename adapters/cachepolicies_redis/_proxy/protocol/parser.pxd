cimport cython

from cachepolicies_redis._proxy.protocol.request cimport Request, new_request
from cachepolicies_redis._proxy.protocol.resp cimport Bytes, encode

cdef Py_ssize_t _MAX_LINE, _MAX_ARGUMENTS_BEFORE_LOGIN, _MAX_BULK_BEFORE_LOGIN, _INCOMPLETE, _INVALID


@cython.final
cdef class Parser:
    cdef readonly bytes error
    cdef public bint logged_in
    cdef readonly bint stopped_for_login
    cdef bytes _data
    cdef bytearray _incoming
    cdef list _args
    cdef Py_ssize_t _position, _after_header
    cdef long long _max_bulk, _max_arguments, _needed, _args_due, _size

    cpdef feed(self, bytes data)
    cpdef Py_ssize_t buffered(self) except -1
    @cython.locals(available=Py_ssize_t, request=Request)
    cpdef Request next_request(self)
    @cython.locals(
        data=bytes, view=Bytes, end=Py_ssize_t, start=Py_ssize_t, at=Py_ssize_t, args=list,
        length=cython.longlong, stop=cython.longlong,
    )
    cdef Request _parse(self)
    cdef bint _begin_command(self, long long count) except -1
    @cython.locals(
        line_end=Py_ssize_t, negative=bint, first=Py_ssize_t, digits=Py_ssize_t, index=Py_ssize_t,
        number=cython.longlong, digit=int,
    )
    cdef long long _header(self, Bytes view, Py_ssize_t at, Py_ssize_t end) noexcept
    cdef Request _parse_inline(self)
    cdef Request _await_line(self, bytes complaint)
    cdef Request _fail(self, bytes complaint)
