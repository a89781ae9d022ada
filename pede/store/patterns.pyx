# distutils: extra_compile_args = -O2 -fno-tree-vectorize
# Its loops are too short to gain from more.
"""The distinct patterns of local indices among the records of one chunk."""

from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcmp, memset

from ..mpdef cimport mix_bits
from ..readc cimport LOCALS_LIMIT, Equation, Record
from .chunk cimport PatternHead, pattern_bytes
from .localpattern cimport WITH_GLOBALS, WITHOUT_GLOBALS, Shape, analyse_pattern
from .workarrays cimport WorkArrays


cdef class Patterns(WorkArrays):
    cdef make_room(self, int64_t entries, int64_t records):
        self.scratch = <int32_t*>self.array("scratch", 12 * (LOCALS_LIMIT + 2))
        self.keys = <int32_t*>self.array("keys", 4 * entries)
        self.slots = <int32_t*>self.array("slots", 4 * entries)
        self.patterns = <Pattern*>self.array("patterns", records * sizeof(Pattern))
        self.heads = <char*>self.array("heads", 12 * entries + 40 * records)
        self.mask = (1 << int(2 * records).bit_length()) - 1
        self.table = <int32_t*>self.array("table", 4 * (self.mask + 1))

    cdef void begin_chunk(self) noexcept nogil:
        memset(self.table, 0, 4 * (self.mask + 1))
        self.count = self.keys_used = self.heads_used = 0

    cdef Pattern* find(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil:
        cdef int32_t* key = self.keys + self.keys_used
        cdef const int32_t* ints = record.ints
        cdef int64_t length = 0, e, i, place
        cdef uint64_t hash = 0, part
        cdef Pattern* pattern
        for e in range(count):
            part = equations[e].end > equations[e].sigma + 1
            key[length + equations[e].sigma - equations[e].value - 1] = WITH_GLOBALS if part else WITHOUT_GLOBALS
            for i in range(equations[e].value + 1, equations[e].sigma):
                key[length] = ints[i]
                part = 33 * part + <uint64_t>ints[i]
                length += 1
            length += 1
            hash = (hash + part + 1) * 0x9E3779B97F4A7C15ULL
        place = mix_bits(hash) & self.mask
        while self.table[place]:
            pattern = self.patterns + self.table[place] - 1
            if pattern.hash == hash and pattern.length == length:
                if memcmp(pattern.key, key, 4 * length) == 0:
                    return pattern
            place = (place + 1) & self.mask
        self.table[place] = self.count + 1
        return self.add(hash, length)

    cdef Pattern* add(self, uint64_t hash, int32_t length) noexcept nogil:
        """The pattern whose key lies at the unused end of `keys`."""
        cdef PatternHead* head = <PatternHead*>(self.heads + self.heads_used)
        cdef int32_t* key = self.keys + self.keys_used
        cdef int32_t* slots = self.slots + self.keys_used
        cdef Shape shape = analyse_pattern(key, length, head, slots, self.scratch)
        self.patterns[self.count] = Pattern(hash, key, slots, head, length, -1, shape)
        self.count += 1
        self.keys_used += length
        self.heads_used += pattern_bytes(head.locals, head.equations, head.derivatives)
        return self.patterns + self.count - 1
