from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t, uint64_t

from ..mpdef cimport LabelSlot
from ..readc cimport Equation, Record
from .patterns cimport Pattern
from .workarrays cimport WorkArrays


cdef struct LabelCounts:
    int64_t entries, records, zeros  # a derivative that is stored as 0 counts in `zeros` alone
    double peak  # the largest |derivative / sigma|. Unlike a sum, it does not depend on the order of the records.
    # Sums of a hash of each equation, or record, with the label: equal only for labels that always occur together
    uint64_t equation_signature, counted_signature  # of the equations and the records that count
    uint64_t record_signature  # of all records that store the label, since the matrix update visits zeros too


cdef struct KnownLabel:
    LabelCounts counts
    uint64_t last_record  # hash of the latest record that held the label; the last bit is flipped for only zeros
    uint32_t chunk, id  # the latest chunk that held it, and its id there; 0 if it is folded in
    double value  # of such a label


cdef struct Kept:  # of the global derivatives of an equation
    int64_t terms  # to store
    double shift  # Σ derivative·value over the labels that are folded in


cdef struct Spectra:  # element k counts the records for which the quantity is k
    int64_t length, dropped, locals, ndf


cdef struct Totals:
    int64_t sound, doubles, without_locals, negative_sigmas, infinite_sigmas, upper_left, lower_right
    int64_t partly_local  # records with local derivatives, but not in every measurement
    int64_t misread, irregular  # of a sample of irregular records: those that a label 0 explains, and the others


cdef struct Maxima:
    int64_t locals, equations, border, band
    int64_t first_misread, first_partly_local  # LAST_SERIAL minus the serial number of that record


cdef class Counter(WorkArrays):
    cdef Totals totals
    cdef Maxima maxima
    cdef Spectra* spectra
    cdef int64_t widest
    cdef LabelSlot* table
    cdef int table_bits
    cdef KnownLabel* by_index
    cdef int32_t* labels
    cdef int32_t* indices  # scratch, by entry of one record
    cdef int64_t known
    cdef uint32_t chunk_number
    cdef int32_t* chunk_labels  # by id in the current chunk
    cdef int32_t ids
    cdef const int32_t[::1] folded
    cdef const double[::1] folded_values
    cdef int examined  # irregular records of the current chunk

    cdef make_room(self, int64_t entries)
    cdef void begin_chunk(self) noexcept nogil
    cdef bint too_many_labels(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil
    cdef void enter(self, LabelSlot* slot, int32_t label) noexcept nogil
    cdef void index_labels(self, const Record* record, const Equation* equations, int32_t count) noexcept nogil
    cdef uint16_t* count_labels(self, const Record* record, const Equation* equations, int32_t count,
                                uint64_t record_hash, uint16_t* ids, Kept* kept) noexcept nogil
    cdef void count_record(self, const Record* record, const Pattern* pattern) noexcept nogil
    cdef void count_irregular(self, const Record* record, uint64_t serial) noexcept nogil
    cdef void count_partly_local(self, uint64_t serial) noexcept nogil
    cdef int64_t place_of(self, int64_t number) noexcept nogil
