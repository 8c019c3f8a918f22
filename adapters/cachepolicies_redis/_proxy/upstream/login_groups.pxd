cimport cython


@cython.final
cdef class LoginGroup:
    cdef readonly object credentials, db, protocol
    cdef public int owner
    cdef public Py_ssize_t members, fetches
    cdef public list lanes
    cdef readonly set nodes
    cdef readonly dict login_replies
    cdef public bint asked_for_commands, may_touch
    cdef public object greet
