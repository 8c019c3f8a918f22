cimport cython

from cachepolicies_redis._proxy.cache.near cimport NearCache
from cachepolicies_redis._proxy.cache.warming cimport warm
from cachepolicies_redis._proxy.protocol.commands cimport CommandTable
from cachepolicies_redis._proxy.protocol.parser cimport Parser
from cachepolicies_redis._proxy.protocol.request cimport Request

cdef bint _COMPILED
cdef Py_ssize_t _PARSED_AT_ONCE, _SMALL_REQUEST


@cython.final
cdef class Inbox:
    cdef readonly Parser parser
    cdef NearCache _near
    cdef list _parsed
    cdef Py_ssize_t _taken
    cdef CommandTable _commands

    @cython.locals(request=Request)
    cpdef Request take(self)
    cpdef put_back(self)
    @cython.locals(request=Request)
    cdef _parse_some(self)
    @cython.locals(request=Request)
    cpdef Request peek(self, Py_ssize_t place)
