# distutils: extra_compile_args = -fno-tree-vectorize
# Its loops are too short to gain from that.
"""Turn frames of binary records into chunks (csrc/chunk.h), and take the census on the way."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memcmp, memcpy, memset

from ..mpdef cimport LabelSlot, find_label, mix_bits
from ..readc cimport LOCALS_LIMIT, Equation, Fault, Record, open_record, real_of, split_record
from .chunk cimport (
    LANES,
    ChunkHead,
    Pack,
    PackHead,
    PatternHead,
    open_pack,
    pack_bytes,
    pattern_bytes,
    round_to_8,
)
from .localpattern cimport GENERAL, UPPER_LEFT, WITH_GLOBALS, WITHOUT_GLOBALS, Shape, analyse_pattern

from .census import Census


cdef enum:
    MAX_IDS = 65535
    SPECTRUM = 1 << 19  # larger numbers are counted in the last place
    NAMED_FAULTS = 5
    CACHED_LABELS = 512  # the matrix of so few stays in cache in any order of the records


cdef struct LabelCounts:
    uint64_t entries, records, zeros, equation_signature, record_signature  # the columns of Census.by_label
    uint64_t last_record  # hash of the latest record that held the label
    uint32_t chunk  # the latest chunk that held it, and its id there
    uint32_t id


cdef struct Totals:  # Census.totals
    int64_t sound, doubles, without_locals, negative_sigmas, upper_left, lower_right


cdef struct Maxima:  # Census.maxima
    int64_t locals, equations, border, band


cdef struct Pattern:
    uint64_t hash
    int64_t key_at, head_at
    int32_t length, open_pack
    Shape shape


cdef struct Member:
    Record record
    int64_t equations_at, ids_at
    int32_t position, pattern


cdef struct PackPlan:
    int32_t pattern, lanes, globals
    int32_t members[8]
    int64_t ends_at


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


cdef inline void copy_lane(const Member* member, const Equation* equations, const uint16_t* ids,
                           const int32_t* slots, const Pack* pack, int64_t lane, Real* values) noexcept nogil:
    """Interleave one record into its pack. In double precision, repeated local indices add up."""
    cdef int64_t lanes = pack.lanes, e, i, j = 0
    cdef Record record = member.record
    cdef Equation equation
    cdef uint16_t* out_ids = <uint16_t*>pack.ids + lane
    cdef Real* sigmas = <Real*>pack.sigmas + lane
    cdef Real* local = <Real*>pack.local_derivatives + lane
    cdef Real* glob = <Real*>pack.global_derivatives + lane
    cdef const float* singles = <const float*>record.reals
    cdef const int32_t* global_ends = pack.global_ends
    cdef bint has_locals = pack.locals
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
            ids += 1
            j += 1
        while j < global_ends[e]:
            glob[j * lanes] = 0
            out_ids[j * lanes] = 0
            j += 1


cdef class Decoder:
    """One thread's decoder. It keeps its work arrays and its counts from frame to frame."""

    cdef dict arrays
    cdef Totals totals
    cdef Maxima maxima
    cdef int64_t* spectra
    cdef int64_t widest

    # All labels seen
    cdef LabelSlot* table
    cdef int table_bits
    cdef LabelCounts* counts
    cdef int32_t* labels
    cdef int64_t known
    cdef uint32_t chunk_number

    # The chunk in the making
    cdef ChunkHead head
    cdef int32_t* chunk_labels
    cdef Member* members
    cdef uint64_t* order  # place in the detector, then member
    cdef Equation* equations
    cdef uint16_t* ids
    cdef int32_t* keys
    cdef int32_t* slots
    cdef int32_t* scratch
    cdef Pattern* patterns
    cdef int32_t* pattern_table
    cdef char* pattern_heads
    cdef PackPlan* packs
    cdef int32_t* global_ends
    cdef int64_t pattern_mask, pattern_count, equations_used, ids_used, keys_used, heads_used

    def __init__(self):
        self.arrays = {}
        self.spectra = <int64_t*>self.array("spectra", 4 * SPECTRUM * 8)
        self.scratch = <int32_t*>self.array("scratch", 12 * (LOCALS_LIMIT + 2))
        self.chunk_labels = <int32_t*>self.array("chunk labels", 4 * (MAX_IDS + 1))

    cdef void* array(self, str name, int64_t size, int64_t kept=0) except NULL:
        """The work array `name`, of at least `size` bytes; a new one is zero but for `kept` bytes of the old."""
        old = self.arrays.get(name)
        if old is None or len(old) < size:
            self.arrays[name] = np.zeros(size + size // 4 + 8, np.uint8)
            if kept:
                self.arrays[name][:kept] = old[:kept]
        cdef uint8_t[::1] view = self.arrays[name]
        return &view[0]

    cdef make_room(self, int64_t size, int64_t records):
        """Size the work arrays for the worst that `size` bytes can hold. Untouched pages cost nothing."""
        cdef int64_t entries = size // 8 + 1, labels = self.known + min(entries, MAX_IDS), i
        self.members = <Member*>self.array("members", records * sizeof(Member))
        self.order = <uint64_t*>self.array("order", 8 * records)
        self.equations = <Equation*>self.array("equations", (entries // 2 + 1) * sizeof(Equation))
        self.global_ends = <int32_t*>self.array("global ends", 2 * entries)
        self.ids = <uint16_t*>self.array("ids", 2 * entries)
        self.keys = <int32_t*>self.array("keys", 8 * entries)  # the upper half is scratch for one record
        self.slots = <int32_t*>self.array("slots", 4 * entries)
        self.patterns = <Pattern*>self.array("patterns", records * sizeof(Pattern))
        self.pattern_heads = <char*>self.array("pattern heads", 12 * entries + 32 * records)
        self.packs = <PackPlan*>self.array("packs", records * sizeof(PackPlan))
        self.pattern_mask = (1 << int(2 * records).bit_length()) - 1
        self.pattern_table = <int32_t*>self.array("pattern table", 4 * (self.pattern_mask + 1))
        self.counts = <LabelCounts*>self.array("counts", labels * sizeof(LabelCounts), self.known * sizeof(LabelCounts))
        self.labels = <int32_t*>self.array("labels", 4 * labels, 4 * self.known)
        if 3 * labels > <int64_t>2 << self.table_bits:
            self.table_bits = int(2 * labels).bit_length()
            self.arrays.pop("table", None)
            self.table = <LabelSlot*>self.array("table", sizeof(LabelSlot) << self.table_bits)
            for i in range(self.known):
                find_label(self.table, self.table_bits, self.labels[i])[0] = LabelSlot(self.labels[i], i)

    def decode(self, const uint8_t[::1] data, const int64_t[::1] offsets, int64_t start, uint64_t serial,
               bint skip_damaged, allocate):
        """Decode one chunk from the records at `offsets[start:]`, into the array that `allocate(size)` gives.

        `serial` numbers the frame's first record uniquely within the job. Returns the chunk (None if it has no
        record), the next `start`, the number of damaged records and the first few as (position, fault).
        Without `skip_damaged` the first damaged record ends the chunk.
        """
        cdef int64_t position = start, damaged = 0, size
        cdef int64_t named[NAMED_FAULTS][2]
        cdef int outcome
        cdef uint8_t[::1] view
        self.make_room(data.shape[0], offsets.shape[0])
        with nogil:
            self.begin_chunk()
            while position < offsets.shape[0] and (skip_damaged or not damaged):
                outcome = self.take(open_record(&data[offsets[position]]), position, serial + position)
                if outcome < 0:
                    break
                if outcome != Fault.SOUND:
                    if damaged < NAMED_FAULTS:
                        named[damaged][0], named[damaged][1] = position, outcome
                    damaged += 1
                position += 1
            self.form_packs()
            size = self.plan()
        chunk = None
        if self.head.records:
            chunk = view = allocate(size)
            with nogil:
                self.write(<char*>&view[0])
        return chunk, position, damaged, [(named[i][0], named[i][1]) for i in range(min(damaged, NAMED_FAULTS))]

    def census(self):
        """The counts so far, with the labels in order of appearance."""
        known = self.known
        if known:
            labels = self.arrays["labels"][:4 * known].view(np.int32)
            counts = self.arrays["counts"][:known * sizeof(LabelCounts)].view(np.uint64).reshape(known, -1)[:, :5]
        else:
            labels, counts = np.zeros(0, np.int32), np.zeros((0, 5), np.uint64)
        spectra = self.arrays["spectra"][:32 * (self.widest + 1)].view(np.int64).reshape(-1, 4).T
        totals = np.array(<int64_t[:sizeof(Totals) // 8]><int64_t*>&self.totals)
        maxima = np.array(<int64_t[:sizeof(Maxima) // 8]><int64_t*>&self.maxima)
        return Census(labels.copy(), counts.copy(), spectra.copy(), totals, maxima)

    cdef void begin_chunk(self) noexcept nogil:
        memset(&self.head, 0, sizeof(ChunkHead))
        memset(self.pattern_table, 0, 4 * (self.pattern_mask + 1))
        self.head.ids, self.head.real_size = 1, 4
        self.chunk_number += 1
        self.pattern_count = self.equations_used = self.ids_used = self.keys_used = self.heads_used = 0

    cdef int take(self, Record record, int32_t position, uint64_t serial) noexcept nogil:
        """Add a record to the chunk. Returns its fault, or -1 if its labels might not fit."""
        cdef Equation* equations = self.equations + self.equations_used
        cdef int32_t count = 0, e
        cdef int64_t labels = 0
        cdef Fault fault = split_record(&record, equations, &count)
        if fault != Fault.SOUND:
            return fault
        if self.head.ids + record.entries > MAX_IDS:
            for e in range(count):
                labels += equations[e].end - equations[e].sigma - 1
            if self.head.ids > 1 and self.head.ids - 1 + labels > MAX_IDS:
                return -1
            if labels > MAX_IDS and self.too_many_labels(&record, equations, count):
                return Fault.TOO_MANY_LABELS
        cdef Pattern* pattern = self.find_pattern(&record, equations, count)
        cdef int32_t member = self.head.records
        self.members[member] = Member(record, self.equations_used, self.ids_used, position, pattern - self.patterns)
        self.order[member] = place_in_detector(&record, equations, count) << 32 | member
        self.head.records += 1
        self.equations_used += count
        self.count_labels(&record, equations, count, mix_bits(serial + 1))
        self.count_record(&record, pattern)
        return Fault.SOUND

    cdef bint too_many_labels(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil:
        # The unused end of `keys` has room for the labels of this record
        cdef int32_t* labels = self.keys + self.keys_used
        cdef int64_t found = 0, e, i
        for e in range(count):
            for i in range(equations[e].sigma + 1, equations[e].end):
                labels[found] = record.ints[i]
                found += 1
        with gil:
            return len(np.unique(<int32_t[:found]>labels)) > MAX_IDS

    cdef int32_t* index_labels(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil:
        """The index of each label of the record, in the unused end of `keys`."""
        cdef int32_t* indices = self.keys + self.keys_used
        cdef const int32_t* ints = record.ints
        cdef LabelSlot* table = self.table
        cdef LabelSlot* slot
        cdef int bits = self.table_bits
        cdef int64_t e, i
        for e in range(count):
            for i in range(equations[e].sigma + 1, equations[e].end):
                slot = find_label(table, bits, ints[i])
                if slot.label == 0:
                    slot[0] = LabelSlot(ints[i], self.known)
                    self.labels[self.known] = ints[i]
                    self.known += 1
                indices[i] = slot.index
        return indices

    cdef void count_labels(self, const Record* record, const Equation* equations, int32_t count,
                           uint64_t record_hash) noexcept nogil:
        cdef const int32_t* indices = self.index_labels(record, equations, count)
        cdef uint16_t* ids = self.ids + self.ids_used
        cdef LabelCounts* all_counts = self.counts
        cdef uint32_t chunk = self.chunk_number
        cdef Record local = record[0]
        cdef LabelCounts* counts
        cdef uint64_t equation_hash = record_hash
        cdef int64_t e, i, negative = 0
        for e in range(count):
            negative += real_of(&local, equations[e].sigma) < 0
            equation_hash = (equation_hash ^ (equation_hash >> 29)) * 0x9E3779B97F4A7C15ULL
            for i in range(equations[e].sigma + 1, equations[e].end):
                counts = all_counts + indices[i]
                if counts.last_record != record_hash:
                    counts.last_record = record_hash
                    counts.records += 1
                    counts.record_signature += record_hash
                    if counts.chunk != chunk:
                        counts.chunk, counts.id = chunk, self.head.ids
                        self.chunk_labels[self.head.ids] = local.ints[i]
                        self.head.ids += 1
                if real_of(&local, i) == 0:
                    counts.zeros += 1
                counts.entries += 1
                counts.equation_signature += equation_hash
                ids[0] = counts.id
                ids += 1
        self.ids_used = ids - self.ids
        self.totals.negative_sigmas += negative

    cdef Pattern* find_pattern(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil:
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
        place = mix_bits(hash) & self.pattern_mask
        while self.pattern_table[place]:
            pattern = self.patterns + self.pattern_table[place] - 1
            if pattern.hash == hash and pattern.length == length:
                if memcmp(self.keys + pattern.key_at, key, 4 * length) == 0:
                    return pattern
            place = (place + 1) & self.pattern_mask
        self.pattern_table[place] = self.pattern_count + 1
        return self.new_pattern(hash, length)

    cdef Pattern* new_pattern(self, uint64_t hash, int32_t length) noexcept nogil:
        cdef Pattern* pattern = self.patterns + self.pattern_count
        cdef PatternHead* head = <PatternHead*>(self.pattern_heads + self.heads_used)
        cdef int64_t at = self.keys_used
        cdef Shape shape = analyse_pattern(self.keys + at, length, head, self.slots + at, self.scratch)
        pattern[0] = Pattern(hash, at, self.heads_used, length, -1, shape)
        self.pattern_count += 1
        self.keys_used += length
        self.heads_used += pattern_bytes(head.locals, head.equations, head.derivatives)
        if shape.repeats:
            self.head.real_size = 8
        self.head.max_locals = max(self.head.max_locals, head.locals)
        self.head.max_equations = max(self.head.max_equations, head.equations)
        self.head.max_derivatives = max(self.head.max_derivatives, head.derivatives)
        self.head.max_envelope = max(self.head.max_envelope, head.envelope)
        self.maxima = Maxima(max(self.maxima.locals, shape.nalc), max(self.maxima.equations, head.equations),
                             max(self.maxima.border, shape.border), max(self.maxima.band, shape.band))
        return pattern

    cdef inline void count_in_spectrum(self, int row, int64_t number) noexcept nogil:
        number = max(0, min(number, SPECTRUM - 1))
        self.spectra[4 * number + row] += 1
        self.widest = max(self.widest, number)

    cdef void count_record(self, const Record* record, const Pattern* pattern) noexcept nogil:
        cdef const PatternHead* head = <PatternHead*>(self.pattern_heads + pattern.head_at)
        if record.is_double:
            self.head.real_size = 8
        self.totals.sound += 1
        self.totals.doubles += record.is_double
        self.totals.without_locals += pattern.shape.nalc == 0
        if pattern.shape.form == UPPER_LEFT:
            self.totals.upper_left += 1
        elif pattern.shape.form != GENERAL:
            self.totals.lower_right += 1
        self.count_in_spectrum(0, record.entries)
        self.count_in_spectrum(1, record.ints[0])
        if head.locals:
            self.count_in_spectrum(2, head.locals)
            self.count_in_spectrum(3, head.equations - head.locals)

    cdef void form_packs(self) noexcept nogil:
        cdef int32_t i, member
        cdef Pattern* pattern
        cdef PackPlan* pack
        if self.head.ids > CACHED_LABELS:
            qsort(self.order, self.head.records, 8, compare_keys)
        for i in range(self.head.records):
            member = <uint32_t>self.order[i]
            pattern = self.patterns + self.members[member].pattern
            if pattern.open_pack < 0 or self.packs[pattern.open_pack].lanes == LANES:
                pattern.open_pack = self.head.packs
                self.packs[self.head.packs].pattern, self.packs[self.head.packs].lanes = pattern - self.patterns, 0
                self.head.packs += 1
            pack = self.packs + pattern.open_pack
            pack.members[pack.lanes] = member
            pack.lanes += 1

    cdef int64_t plan(self) noexcept nogil:
        """Pad each equation of a pack to its longest list of globals; returns the size of the chunk."""
        cdef int64_t size, used = 0, index, e, lane
        cdef int32_t longest
        cdef PackPlan* pack
        cdef const PatternHead* head
        cdef const Equation* equations[8]
        self.head.labels_at = sizeof(ChunkHead)
        self.head.packs_at = round_to_8(self.head.labels_at + 4 * self.head.ids)
        size = self.head.packs_at + 8 * self.head.packs + self.heads_used
        for index in range(self.head.packs):
            pack = self.packs + index
            head = <PatternHead*>(self.pattern_heads + self.patterns[pack.pattern].head_at)
            pack.ends_at, pack.globals = used, 0
            for lane in range(pack.lanes):
                equations[lane] = self.equations + self.members[pack.members[lane]].equations_at
            for e in range(head.equations):
                longest = 0
                for lane in range(pack.lanes):
                    longest = max(longest, equations[lane][e].end - equations[lane][e].sigma - 1)
                pack.globals += longest
                self.global_ends[used + e] = pack.globals
            used += head.equations
            size += pack_bytes(pack.lanes, head.equations, head.derivatives, pack.globals, self.head.real_size)
        return size

    cdef void write(self, char* chunk) noexcept nogil:
        cdef int64_t patterns_at = self.head.packs_at + 8 * self.head.packs, at = patterns_at + self.heads_used, index
        memcpy(chunk, &self.head, sizeof(ChunkHead))
        memcpy(chunk + self.head.labels_at, self.chunk_labels, 4 * self.head.ids)
        memcpy(chunk + patterns_at, self.pattern_heads, self.heads_used)
        for index in range(self.head.packs):
            (<int64_t*>(chunk + self.head.packs_at))[index] = at
            at += self.write_pack(chunk, index, <PackHead*>(chunk + at), patterns_at)

    cdef int64_t write_pack(self, char* chunk, int index, PackHead* head, int64_t patterns_at) noexcept nogil:
        cdef const PackPlan* plan = self.packs + index
        cdef const Pattern* pattern = self.patterns + plan.pattern
        cdef const Member* member
        cdef Pack pack
        cdef int64_t lane, size
        cdef char* spare
        head.pattern_at, head.lanes, head.globals = patterns_at + pattern.head_at, plan.lanes, plan.globals
        open_pack(<ChunkHead*>chunk, index, &pack)
        size = pack_bytes(pack.lanes, pack.equations, pack.derivatives, pack.globals, pack.real_size)
        memcpy(<void*>pack.global_ends, self.global_ends + plan.ends_at, 4 * pack.equations)
        # Idle lanes read past the ends of the arrays
        spare = <char*>(pack.ids + <int64_t>pack.globals * pack.lanes)
        memset(spare, 0, pack.values - spare)
        spare = <char*>pack.global_derivatives + <int64_t>pack.globals * pack.lanes * pack.real_size
        memset(spare, 0, <char*>head + size - spare)
        if pack.real_size == 8:
            memset(<void*>pack.local_derivatives, 0, pack.global_derivatives - pack.local_derivatives)
        for lane in range(pack.lanes):
            member = self.members + plan.members[lane]
            head.records[lane] = member.position
            if pack.real_size == 4:
                copy_lane(member, self.equations + member.equations_at, self.ids + member.ids_at,
                          self.slots + pattern.key_at, &pack, lane, <float*>pack.values)
            else:
                copy_lane(member, self.equations + member.equations_at, self.ids + member.ids_at,
                          self.slots + pattern.key_at, &pack, lane, <double*>pack.values)
        return size
