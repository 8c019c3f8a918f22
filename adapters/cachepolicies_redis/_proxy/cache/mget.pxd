cimport cython

from cachepolicies_redis._proxy.cache.near cimport NearCache
from cachepolicies_redis._proxy.cache.reads cimport Reads
from cachepolicies_redis._proxy.protocol.request cimport Request
from cachepolicies_redis._proxy.upstream.login_groups cimport LoginGroup


@cython.locals(near=NearCache, values=list)
cpdef serve_mget(Reads reads, LoginGroup group, bytes variant, Request request, bint may_move)
