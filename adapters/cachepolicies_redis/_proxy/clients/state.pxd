cimport cython

from cachepolicies_redis._proxy.upstream.login_groups cimport LoginGroup


@cython.final
cdef class ClientState:
    cdef readonly int stage
    cdef public int mode
    cdef public bint in_multi, held, backed_up
    cdef public Py_ssize_t unanswered
    cdef readonly LoginGroup group
