cimport cython

from cachepolicies._engine.core cimport Engine
from cachepolicies.policies._entry cimport Entry
from cachepolicies_redis._proxy.cache.table cimport NameTable, hide_from_collector

cdef Py_ssize_t _LONGEST_NAME

cdef class Ledger


cdef class Tally:
    cdef public long long hits, keys, bytes
    cdef public double saved_seconds, assumed_seconds


@cython.final
cdef class TrackedKey(Entry):
    cdef public Tally tally
    cdef public Ledger ledger
    cdef public double seconds, used_at
    cdef public int db
    cdef public unsigned char recomputed, pinned, ttl_known

    cpdef take_notes_from(self, TrackedKey other)


@cython.final
cdef class Index:
    cdef readonly Py_ssize_t count
    cdef readonly dict tables
    cdef NameTable first_table
    cdef object _matches, _excepted, _sample
    cdef tuple _starts
    cdef Py_ssize_t _until_sample

    cpdef bint covers(self, bytes name) except -1
    @cython.locals(table=NameTable, entry=TrackedKey)
    cpdef TrackedKey find(self, int db, bytes name)
    cdef add(self, TrackedKey entry)
    cdef remove(self, TrackedKey entry)
    cdef _count_in(self, TrackedKey entry, int sign)
    @cython.locals(tally=Tally)
    cpdef hit(self, TrackedKey entry)
    cpdef note_read(self, int db, bytes name)


cdef class Ledger(Engine):
    cdef Index _index
    cdef object _on_departure

    @cython.locals(older=TrackedKey)
    cpdef TrackedKey put(self, TrackedKey entry, double relative_cost)
    cpdef note_use(self, TrackedKey entry)
    cpdef forget(self, TrackedKey entry)
    cpdef give_up(self, TrackedKey victim)
    @cython.locals(tracked=TrackedKey)
    cdef Entry namesake(self, Entry entry)
    cdef bint enter(self, Entry entry) except -1
    cdef take_out(self, Entry entry, str cause)
