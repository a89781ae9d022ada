# The C layout of decoded records and the SIMD kernels that fit them; see csrc/chunk.h and csrc/lanes.h.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t


cdef extern from "chunk.h" nogil:
    enum:
        LANES

    ctypedef struct ChunkHead:
        int32_t records, packs, ids, real_size
        int64_t labels_at, packs_at
        int32_t max_locals, max_equations, max_derivatives, max_envelope

    ctypedef struct PatternHead:
        int32_t locals, equations, derivatives, envelope, band_first, band_locals, undetermined

    ctypedef struct PackHead:
        int64_t pattern_at
        int32_t lanes, globals
        int32_t records[LANES]

    ctypedef struct Pack:
        int32_t locals, equations, derivatives, envelope, band_first, band_locals, undetermined
        int32_t lanes, globals, real_size
        const int32_t* records
        const int32_t* first
        const int32_t* rows
        const int32_t* order
        const int32_t* local_ends
        const int32_t* has_globals
        const int32_t* columns
        const int32_t* global_ends
        const uint16_t* ids
        const char* values
        const char* sigmas
        const char* local_derivatives
        const char* global_derivatives

    int64_t round_to_8(int64_t size)
    int64_t pattern_bytes(int64_t locals, int64_t equations, int64_t derivatives)
    int64_t pack_bytes(int64_t lanes, int64_t equations, int64_t derivatives, int64_t globals, int real_size)
    void open_pattern(const PatternHead* pattern, Pack* pack)
    void open_pack(const ChunkHead* chunk, int index, Pack* pack)
    const int32_t* chunk_labels(const ChunkHead* chunk)
    double real_at(const char* reals, int64_t index, int real_size)


cdef extern from "lanes.h" nogil:
    enum:
        LEAST_SQUARES, HUBER, CAUCHY, NOTHING, HUBER_GRADIENT, SQUARES, EXTRA_BINS, CELL, STRIP, MOST_BLOCKS

    double HUBER_H

    ctypedef struct Lanes:
        double* inverse_sigma
        double* y
        double* z
        double* omega
        double* pull
        double* x
        double* factor
        double* inverse
        double* plain_sums
        double* q
        double* diagonal
        double* scratch
        int32_t* changed
        int32_t* column
        double failed[LANES]
        double plain[LANES]
        double chi2[LANES]
        double huber[LANES]
        double fraction[LANES]
        double largest[LANES]

    ctypedef struct Moments:
        double sum, squares, smallest, largest

    ctypedef struct Tally:
        double low, bins_per_unit
        int count
        int64_t* bins

    ctypedef struct Kernels:
        int width
        void (*load)(const Pack*, int, const double*, const double*, Lanes*) noexcept nogil
        void (*fit)(const Pack*, int, Lanes*) noexcept nogil
        void (*solve)(const Pack*, Lanes*) noexcept nogil
        void (*score)(const Pack*, int, double, Lanes*) noexcept nogil
        void (*gradient)(const Pack*, int, int, unsigned, const Lanes*, double*) noexcept nogil
        void (*weights)(const Pack*, int, const Lanes*, double*) noexcept nogil
        void (*variances)(const Pack*, Lanes*) noexcept nogil
        void (*pulls)(const Pack*, Lanes*) noexcept nogil
        void (*tally)(const Pack*, const double*, int, const int32_t*, const Tally*, Moments*) noexcept nogil

    ctypedef struct Fitted:
        const Pack* pack
        const Lanes* work
        int width, first, lane
        const int32_t* variables
        double weight

    ctypedef struct Piece:
        double g[STRIP]
        int32_t strip, line, column, cells

    ctypedef struct Line:
        int32_t equation, start, end

    ctypedef struct Staged:
        int32_t pieces, lines, stride, by_lines
        int64_t g_at, rows_at, size

    ctypedef struct StagedPiece:
        int32_t strip, size, twin, line

    ctypedef struct Visit:
        const Staged* record
        int32_t first, end, g, column

    ctypedef struct Target:
        double* columns
        int rows
        const int32_t* places
        uint8_t* touched

    int column_room(int rows)

    ctypedef struct RowKernels:
        void (*solve)(const Fitted*, double*, int, int, double) noexcept nogil
        void (*project)(const Fitted*, const Line*, int, const Piece*, int, double*, double*) noexcept nogil
        void (*subtract_squares)(double*, const int64_t*, int, const double*, int, int) noexcept nogil

    ctypedef void Sweep(const Target*, const Visit*, int64_t, double*) noexcept nogil

    ctypedef struct Entries:
        int32_t* ends
        int32_t* rows
        double* derivatives

    ctypedef struct Tried:
        Entries moved, wanted
        const double* directions
        double* images
        double* moments
        double* y
        double* q
        int blocks, kind

    ctypedef struct TrialKernels:
        void (*multiply)(const Fitted*, const Tried*) noexcept nogil
        void (*survey)(const Fitted*, const Tried*, uint64_t, const int32_t*, int, double*) noexcept nogil

    ctypedef struct InstructionSet:
        const char* name
        const Kernels* wide
        const Kernels* narrow
        const RowKernels* rows
        Sweep* sweep_low
        Sweep* sweep_high
        const TrialKernels* trial
