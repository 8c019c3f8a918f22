from cachepolicies.policies._entry cimport Entry


cdef class Policy:
    cdef public double capacity, deadline, max_entries
    cdef public object rent, seed
    cdef public bint timed, watches_misses, vets_entries
    cdef public str surplus_cause

    cpdef add(self, Entry entry, double now)
    cpdef remove(self, Entry entry, bint evicted)
    cpdef Entry victim(self, Entry incoming, double now)
    cpdef hit(self, Entry entry, double now)
    cpdef update(self, Entry entry, double old_size, double now)
    cpdef _measured(self, Entry entry, bint timed, double share, double now)
    cpdef cleaned(self, Entry entry)
    cpdef miss(self, long long key_hash, double now)
    cpdef vet(self, Entry entry, double now)
    cpdef reprice(self, double price, double now)
    cpdef Entry surplus(self, double now)
    cpdef Entry demotion(self, double now)
