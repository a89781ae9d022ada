# distutils: extra_compile_args = -O2 -fno-tree-vectorize
# Its loops are too short to gain from more.
"""Sort the records of a chunk into packs, and write it in the layout of csrc/chunk.h."""

from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from ..mpdef cimport prefetch_bytes
from ..readc cimport Equation, Record, real_of
from .chunk cimport LANES, ChunkHead, Pack, PackHead, PatternHead, open_pack, pack_bytes, round_to_8
from .counter cimport Kept
from .patterns cimport Pattern, Patterns
from .workarrays cimport WorkArrays


cdef enum:
    CACHED_LABELS = 512  # the matrix of so few, 1 MB, stays in cache in any order of the records


cdef inline uint64_t place_in_detector(const Record* record, const Equation* equations, int32_t count) noexcept nogil:
    """The highest label of a measurement in the outer part of the track: typically one of its module.

    Records fitted in this order update the same parts of the matrix in turn, which then stay in cache.
    """
    cdef int32_t e, i, skipped = 0, label = 0
    for e in range(count):
        skipped += equations[e].end > equations[e].sigma + 1
    skipped = 2 * skipped // 3
    for e in range(count):
        skipped -= equations[e].end > equations[e].sigma + 1
        if skipped < 0:
            for i in range(equations[e].sigma + 1, equations[e].end):
                label = max(label, record.ints[i])
            break
    return label


cdef int compare_keys(const void* one, const void* other) noexcept nogil:
    return ((<uint64_t*>one)[0] > (<uint64_t*>other)[0]) - ((<uint64_t*>one)[0] < (<uint64_t*>other)[0])


ctypedef fused Real:
    float
    double


cdef inline void copy_lane(const Member* member, const Pack* pack, int64_t lane, Real* values) noexcept nogil:
    """Interleave one record into its pack. In double precision, repeated local indices add up."""
    cdef int64_t lanes = pack.lanes, e, i, j = 0
    cdef Record record = member.record
    cdef Equation equation
    cdef const Equation* equations = member.equations
    cdef const uint16_t* ids = member.ids
    cdef const int32_t* slots = member.pattern.slots
    cdef uint16_t* out_ids = <uint16_t*>pack.ids + lane
    cdef Real* sigmas = <Real*>pack.sigmas + lane
    cdef Real* local = <Real*>pack.local_derivatives + lane
    cdef Real* glob = <Real*>pack.global_derivatives + lane
    cdef const float* singles = <const float*>record.reals
    cdef const int32_t* global_ends = pack.global_ends
    cdef bint has_locals = pack.locals
    cdef double exact
    for e in range(pack.equations):
        equation = equations[e]
        values[e * lanes + lane] = singles[equation.value] if Real is float else real_of(&record, equation.value)
        sigmas[e * lanes] = singles[equation.sigma] if Real is float else real_of(&record, equation.sigma)
        if has_locals:
            for i in range(equation.value + 1, equation.sigma):
                if Real is float:
                    local[slots[0] * lanes] = singles[i]
                else:
                    local[slots[0] * lanes] += real_of(&record, i)
                slots += 1
            slots += 1
        for i in range(equation.sigma + 1, equation.end):
            glob[j * lanes] = singles[i] if Real is float else real_of(&record, i)
            out_ids[j * lanes] = ids[0]
            j += ids[0] != 0  # else the next term takes its place
            ids += 1
        if member.kept[e].shift != 0:  # the padding id has the value 1, and so brings back what the rounding takes
            exact = real_of(&record, equation.value) - member.kept[e].shift
            values[e * lanes + lane] = <Real>exact
            glob[j * lanes], out_ids[j * lanes] = <Real>(<Real>exact - exact), 0
            j += 1
        while j < global_ends[e]:
            glob[j * lanes] = 0
            out_ids[j * lanes] = 0
            j += 1


cdef class Packer(WorkArrays):
    cdef make_room(self, int64_t entries, int64_t records):
        self.members = <Member*>self.array("members", records * sizeof(Member))
        self.order = <uint64_t*>self.array("order", 8 * records)
        self.global_ends = <int32_t*>self.array("global ends", 2 * entries)
        self.packs = <PackPlan*>self.array("packs", records * sizeof(PackPlan))

    cdef void begin_chunk(self) noexcept nogil:
        memset(&self.head, 0, sizeof(ChunkHead))
        self.head.real_size = 4

    cdef void add(self, Member member) noexcept nogil:
        cdef const PatternHead* pattern = member.pattern.head
        cdef int32_t number = self.head.records
        self.members[number] = member
        self.order[number] = place_in_detector(&member.record, member.equations, pattern.equations) << 32 | number
        self.head.records += 1
        if member.record.is_double or member.pattern.shape.repeats:
            self.head.real_size = 8
        self.head.max_locals = max(self.head.max_locals, pattern.locals)
        self.head.max_equations = max(self.head.max_equations, pattern.equations)
        self.head.max_derivatives = max(self.head.max_derivatives, pattern.derivatives)
        self.head.max_envelope = max(self.head.max_envelope, pattern.envelope)

    cdef void form_packs(self) noexcept nogil:
        cdef int32_t i
        cdef const Member* member
        cdef Pattern* pattern
        cdef PackPlan* pack
        if self.head.ids > CACHED_LABELS:
            qsort(self.order, self.head.records, 8, compare_keys)
        for i in range(self.head.records):
            member = self.members + <uint32_t>self.order[i]
            pattern = member.pattern
            if pattern.open_pack < 0 or self.packs[pattern.open_pack].lanes == LANES:
                pattern.open_pack = self.head.packs
                self.packs[self.head.packs].pattern, self.packs[self.head.packs].lanes = pattern, 0
                self.head.packs += 1
            pack = self.packs + pattern.open_pack
            pack.members[pack.lanes] = member
            pack.lanes += 1

    cdef int64_t plan(self, int32_t ids, Patterns patterns) noexcept nogil:
        """Pad each equation of a pack to its longest list of globals; returns the size of the chunk."""
        cdef int64_t size, index, e, lane
        cdef int32_t longest
        cdef int32_t* ends = self.global_ends
        cdef PackPlan* pack
        cdef const PatternHead* head
        cdef const Kept* kept[LANES]
        self.head.ids, self.head.labels_at = ids, sizeof(ChunkHead)
        self.form_packs()
        self.head.packs_at = round_to_8(self.head.labels_at + 4 * ids)
        size = self.head.packs_at + 8 * self.head.packs + patterns.heads_used
        for index in range(self.head.packs):
            pack = self.packs + index
            head, pack.global_ends, pack.globals = pack.pattern.head, ends, 0
            for lane in range(pack.lanes):
                kept[lane] = pack.members[lane].kept
            for e in range(head.equations):
                longest = 0
                for lane in range(pack.lanes):
                    longest = max(longest, kept[lane][e].terms)
                pack.globals += longest
                ends[e] = pack.globals
            ends += head.equations
            size += pack_bytes(pack.lanes, head.equations, head.derivatives, pack.globals, self.head.real_size)
        return size

    cdef void write(self, char* chunk, const int32_t* labels, Patterns patterns) noexcept nogil:
        cdef int64_t patterns_at = self.head.packs_at + 8 * self.head.packs, index
        cdef int64_t at = patterns_at + patterns.heads_used
        cdef PackHead* head
        memcpy(chunk, &self.head, sizeof(ChunkHead))
        memcpy(chunk + self.head.labels_at, labels, 4 * self.head.ids)
        memcpy(chunk + patterns_at, patterns.heads, patterns.heads_used)
        for index in range(self.head.packs):
            (<int64_t*>(chunk + self.head.packs_at))[index], head = at, <PackHead*>(chunk + at)
            head.pattern_at = patterns_at + (<const char*>self.packs[index].pattern.head - patterns.heads)
            at += self.write_pack(chunk, index, head)

    cdef int64_t write_pack(self, char* chunk, int index, PackHead* head) noexcept nogil:
        cdef const PackPlan* plan = self.packs + index
        cdef Pack pack
        cdef int64_t lane, size
        cdef char* spare
        cdef const Member* later
        head.lanes, head.globals = plan.lanes, plan.globals
        open_pack(<ChunkHead*>chunk, index, &pack)
        size = pack_bytes(pack.lanes, pack.equations, pack.derivatives, pack.globals, pack.real_size)
        memcpy(<void*>pack.global_ends, plan.global_ends, 4 * pack.equations)
        # Idle lanes read past the ends of the arrays
        spare = <char*>(pack.ids + <int64_t>pack.globals * pack.lanes)
        memset(spare, 0, pack.values - spare)
        spare = <char*>pack.global_derivatives + <int64_t>pack.globals * pack.lanes * pack.real_size
        memset(spare, 0, <char*>head + size - spare)
        if pack.real_size == 8:
            memset(<void*>pack.local_derivatives, 0, pack.global_derivatives - pack.local_derivatives)
        for lane in range(pack.lanes):
            head.records[lane] = plan.members[lane].position
            # Neither the next records nor the next pack are in cache
            prefetch_bytes(<char*>head + size + size * lane // pack.lanes, size // pack.lanes)
            if index + 1 < self.head.packs and lane < plan[1].lanes:
                later = plan[1].members[lane]
                prefetch_bytes(later.record.reals, later.record.entries * (8 if later.record.is_double else 4))
                prefetch_bytes(later.equations, pack.equations * sizeof(Equation))
                prefetch_bytes(later.kept, pack.equations * sizeof(Kept))
                prefetch_bytes(later.ids, 2 * pack.globals)
            if pack.real_size == 4:
                copy_lane(plan.members[lane], &pack, lane, <float*>pack.values)
            else:
                copy_lane(plan.members[lane], &pack, lane, <double*>pack.values)
        return size
