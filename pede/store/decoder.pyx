# distutils: extra_compile_args = -O2 -fno-tree-vectorize
# Its loops are too short to gain from more.
"""Turn frames of binary records into chunks (csrc/chunk.h), and count what they hold."""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t

from ..mpdef cimport mix_bits
from ..readc cimport FALSE_MARKER, LABELS_LIMIT, WITHOUT_LOCALS, Equation, Fault, Record, open_record, split_record
from ..records.misread cimport blame
from .counter cimport Counter, Kept
from .packer cimport Member, Packer
from .patterns cimport Pattern, Patterns
from .workarrays cimport WorkArrays

from .counts import RecordCounts


cdef enum:
    NAMED_FAULTS = 5


cdef class Decoder(WorkArrays):
    """One thread's decoder. It keeps its work arrays and its counts from frame to frame."""

    cdef Counter counter
    cdef Patterns patterns
    cdef Packer packer
    cdef Equation* equations  # where those of the next record go
    cdef Kept* kept
    cdef uint16_t* ids

    def __init__(self, folded):
        self.counter, self.patterns, self.packer = Counter(folded), Patterns(), Packer()

    def counts(self):
        return RecordCounts(*self.counter.found())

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
        self.begin_chunk(data.shape[0] // 8 + 1, offsets.shape[0])
        with nogil:
            while position < offsets.shape[0] and (skip_damaged or not damaged):
                outcome = self.take(open_record(&data[offsets[position]]), position, serial + position)
                if outcome < 0:
                    break
                if outcome != Fault.SOUND:
                    if damaged < NAMED_FAULTS:
                        named[damaged][0], named[damaged][1] = position, outcome
                    damaged += 1
                position += 1
            size = self.packer.plan(self.counter.ids, self.patterns)
        chunk = None
        if self.packer.head.records:
            chunk = view = allocate(size)
            with nogil:
                self.packer.write(<char*>&view[0], self.counter.chunk_labels, self.patterns)
        return chunk, position, damaged, [(named[i][0], named[i][1]) for i in range(min(damaged, NAMED_FAULTS))]

    cdef begin_chunk(self, int64_t entries, int64_t records):
        """Size the work arrays for the worst that a frame with so many entries can hold."""
        self.equations = <Equation*>self.array("equations", (entries // 2 + 1) * sizeof(Equation))
        self.kept = <Kept*>self.array("kept", (entries // 2 + 1) * sizeof(Kept))
        self.ids = <uint16_t*>self.array("ids", 2 * entries)
        self.counter.make_room(entries)
        self.patterns.make_room(entries, records)
        self.packer.make_room(entries, records)
        self.counter.begin_chunk()
        self.patterns.begin_chunk()
        self.packer.begin_chunk()

    cdef int take(self, Record record, int32_t position, uint64_t serial) noexcept nogil:
        """Add a record to the chunk. Returns its fault, or -1 if its labels might not fit."""
        cdef Equation* equations = self.equations
        cdef int32_t count = 0, oddities = 0, e
        cdef int64_t labels = 0, known = self.counter.ids - 1, negative = self.counter.totals.negative_sigmas
        cdef Fault fault = split_record(&record, equations, &count, &oddities)
        if fault != Fault.SOUND:
            return blame(&record, fault)
        if known + record.entries > LABELS_LIMIT:
            for e in range(count):
                labels += equations[e].end - equations[e].sigma - 1
            if known and known + labels > LABELS_LIMIT:
                return -1
            if labels > LABELS_LIMIT and self.counter.too_many_labels(&record, equations, count):
                return Fault.TOO_MANY_LABELS
        cdef Pattern* pattern = self.patterns.find(&record, equations, count)
        self.packer.add(Member(record, equations, self.kept, self.ids, pattern, position))
        self.ids = self.counter.count_labels(&record, equations, count, mix_bits(serial + 1), self.ids, self.kept)
        self.equations += count
        self.kept += count
        self.counter.count_record(&record, pattern)
        if oddities & FALSE_MARKER or pattern.head.undetermined > 0 or self.counter.totals.negative_sigmas > negative:
            self.counter.count_irregular(&record, serial)
        if oddities & WITHOUT_LOCALS and pattern.shape.nalc:
            self.counter.count_partly_local(serial)
        return Fault.SOUND
