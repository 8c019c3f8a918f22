cimport cython

from cachepolicies_redis._proxy.cache.near cimport NearCache
from cachepolicies_redis._proxy.cache_aside.caller cimport Caller
from cachepolicies_redis._proxy.clients.inbox cimport Inbox
from cachepolicies_redis._proxy.clients.reply_queue cimport ReplyQueue
from cachepolicies_redis._proxy.clients.shared_path cimport SharedPath
from cachepolicies_redis._proxy.clients.state cimport ClientState
from cachepolicies_redis._proxy.protocol.request cimport Request
from cachepolicies_redis._proxy.runtime cimport Runtime

cdef int _MGET, _OPEN, _INPUT_ENDED, _LEAVING, _SHARING
cdef Py_ssize_t _LARGE_REQUEST, _READ_AHEAD, _TURN


@cython.final
cdef class Client:
    cdef readonly ClientState state
    cdef readonly Inbox inbox
    cdef readonly ReplyQueue replies
    cdef SharedPath _shared_path
    cdef Runtime _runtime
    cdef NearCache _near
    cdef object _session, _settings
    cdef readonly set _connected
    cdef bint _reads_paused
    cdef long long _output_allowed

    @cython.locals(
        state=ClientState, inbox=Inbox, caller=Caller, starved=bint, moving=bint, taken=bint, turn=Py_ssize_t,
        request=Request
    )
    cdef _run(self)
    cdef bint _move(self) except -1
    cdef bint _is_far_ahead(self) except -1
    @cython.locals(pause=bint)
    cdef _regulate_reading(self, bint starved)
