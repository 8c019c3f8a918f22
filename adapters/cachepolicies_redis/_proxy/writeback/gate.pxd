cimport cython

from cachepolicies_redis._proxy.clients.state cimport ClientState
from cachepolicies_redis._proxy.protocol.commands cimport Command
from cachepolicies_redis._proxy.protocol.request cimport Request
from cachepolicies_redis._proxy.writeback.dirty cimport DirtySet
from cachepolicies_redis._proxy.writeback.intake cimport Intake, size_in_cache
from cachepolicies_redis._proxy.writeback.strings cimport writes_of
from cachepolicies_redis._proxy.writeback.write cimport Write


@cython.final
cdef class Gate:
    cdef object _in_use, _loop, _reads, _flusher, _permissions, _clock, _covers, _max_dirty
    cdef DirtySet _dirty
    cdef Intake _intake

    @cython.locals(command=Command, exclusive=bint)
    cpdef decide(self, ClientState client, Request request)
    @cython.locals(intake=Intake, write=Write, older=Write, writes=list, growth=cython.longlong)
    cdef _write(self, ClientState client, Request request)
    @cython.locals(names=list)
    cdef _read(self, ClientState client, Request request, list keys)


cdef bint _has_any(dict writes, list names) except -1
