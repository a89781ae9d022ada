# C types and small helpers that the compiled modules share.

from libc.stdint cimport int32_t, int64_t, uint64_t


cdef extern from * nogil:
    """
    #define pede_count_up(place) __atomic_fetch_add(place, 1, __ATOMIC_RELAXED)
    #define pede_set_bits(place, bits) __atomic_fetch_or(place, bits, __ATOMIC_RELAXED)
    """
    # Integer updates give the same result in any order, so threads may share their targets.
    void count_up "pede_count_up"(int64_t* place)
    void count_up_32 "pede_count_up"(int32_t* place)
    void set_bits "pede_set_bits"(uint64_t* place, uint64_t bits)
    int lowest_bit "__builtin_ctzll"(uint64_t word)
    int bit_count "__builtin_popcountll"(uint64_t word)


cdef struct LabelSlot:
    int32_t label  # 0 marks a free slot
    int32_t index


cdef inline LabelSlot* find_label(LabelSlot* slots, int bits, int32_t label) noexcept nogil:
    """The slot of `label` in a hash table of 2**bits slots, or the free one where it belongs."""
    cdef uint64_t place = (<uint64_t>label * 0x9E3779B97F4A7C15ULL) >> (64 - bits)
    while slots[place].label != label and slots[place].label != 0:
        place = (place + 1) & ((<uint64_t>1 << bits) - 1)
    return slots + place


cdef inline uint64_t mix_bits(uint64_t value) noexcept nogil:
    """The SplitMix64 finaliser: nearby numbers get unrelated hashes."""
    value = (value ^ (value >> 30)) * 0xBF58476D1CE4E5B9ULL
    value = (value ^ (value >> 27)) * 0x94D049BB133111EBULL
    return value ^ (value >> 31)


cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void*)


cdef inline void prefetch_bytes(const void* start, int64_t size) noexcept nogil:
    cdef int64_t line
    for line in range((min(size, 1 << 14) + 63) >> 6):  # more would push out what is in use
        prefetch(<const char*>start + 64 * line)
