cimport cython
from cpython cimport time

from cachepolicies_redis._proxy.cache.store cimport identity_hash
from cachepolicies_redis._proxy.protocol.request cimport Call, Request
from cachepolicies_redis._proxy.protocol.resp cimport is_error
from cachepolicies_redis._proxy.upstream.login_groups cimport LoginGroup
from cachepolicies_redis._proxy.upstream.shared cimport SharedConnection

cdef bytes _MISSING, _PERSISTENT
cdef double _NEVER

cdef class Fetch


cdef class FetchListener:
    cdef finished(self, Fetch fetch, double now)


cdef class Fetch(Request):
    cdef readonly LoginGroup lane
    cdef readonly int owner
    cdef readonly bytes name, variant
    cdef readonly long long key_hash, round_trip
    cdef public Request leader
    cdef public int crowd
    cdef public bint tracked, spoiled, stored, on_lane, from_mget, unread
    cdef public object row
    cdef readonly double started, seconds, deadline
    cdef FetchListener _listener
    cdef SharedConnection _shared
    cdef bint _missing
    cdef object _fields
    cdef list _followers

    cpdef track(self, SharedConnection shared)
    cpdef double waited(self, double now) except? -1
    cpdef bint is_ambiguous(self) except -1
    cpdef resolve(self, bytes reply)
    @cython.locals(now=double)
    cpdef land(self, bytes reply)
    @cython.locals(followers=list, joined_at=double, holds=bint)
    cdef _finish(self, double now)


@cython.final
cdef class Fetches:
    cdef readonly dict by_name

    @cython.locals(fetch=Fetch)
    cpdef Fetch get(self, int owner, bytes name, bytes variant)
    @cython.locals(first=Fetch)
    cpdef add(self, Fetch fetch)
    cpdef remove(self, Fetch fetch)
    cpdef list named(self, bytes name)
