cimport cython

from cachepolicies_redis._proxy.link cimport Link
from cachepolicies_redis._proxy.near cimport NearCache
from cachepolicies_redis._proxy.request cimport Call
from cachepolicies_redis._proxy.resp cimport is_error

cdef bytes _MISSING, _PERSISTENT
cdef double _NEVER


@cython.final
cdef class Flight:
    cdef readonly tuple key
    cdef readonly bytes reply
    cdef readonly long long round_trip
    cdef readonly bint from_mget, spoiled, stored
    cdef public bint on_lane, unread
    cdef public object row
    cdef object _hub, _fields
    cdef NearCache _near
    cdef Link _link
    cdef list _followers
    cdef double _started, _deadline, _seconds
    cdef bint _missing

    cpdef land(self, bytes reply)
    @cython.locals(
        near=NearCache, reply=bytes, now=double, ttl=double, joined_at=double, failed=bint, ambiguous=bint,
        keep=bint, holds=bint,
    )
    cdef _finish(self)
