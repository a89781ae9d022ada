/* The layout of a chunk: a run of decoded records in one block of bytes that holds no pointers.
 *
 *   ChunkHead | labels | pack offsets | patterns | packs
 *
 * Records with the same pattern of local indices form packs of up to LANES records, whose
 * numbers are interleaved so that one SIMD instruction serves all of them. Global labels are
 * replaced by 16-bit ids into the chunk's label list; id 0 is padding, with derivative 0.
 * Labels that the steering fixes may be folded into the measured values, and then have no terms.
 */
#ifndef PEDE_CHUNK_H
#define PEDE_CHUNK_H

#include <stddef.h>
#include <stdint.h>

enum { LANES = 8 };

typedef struct {
    int32_t records, packs;
    int32_t ids;       /* labels, and the padding id */
    int32_t real_size; /* 4 or 8 */
    int64_t labels_at, packs_at;
    int32_t max_locals, max_equations, max_derivatives, max_envelope;
} ChunkHead;

/* Followed by first[locals], rows[locals], order[locals], local_ends[equations],
 * has_globals[equations] and columns[derivatives]; see Pack. */
typedef struct {
    int32_t locals, equations, derivatives;
    int32_t envelope;     /* stored elements of the local matrix */
    int32_t band_first;   /* the local index at which the band part begins */
    int32_t band_locals;  /* size of the band part; 0 for a general fit */
    int32_t undetermined; /* 0 if the fit can have full rank; an unused index; -1 for too few equations */
} PatternHead;

/* Followed by global_ends[equations], the ids and the reals; see Pack. */
typedef struct {
    int64_t pattern_at;
    int32_t lanes, globals;
    int32_t records[LANES]; /* positions in the chunk's frame, from 0 */
} PackHead;

/* A pack with its arrays located. Item k of lane l of an interleaved array is at [k * lanes + l].
 * Each such array may be read LANES items past its end. */
typedef struct {
    int32_t locals, equations, derivatives, envelope, band_first, band_locals, undetermined;
    int32_t lanes, globals, real_size;
    const int32_t *records;
    const int32_t *first;       /* row i of the local matrix has the columns first[i]..i */
    const int32_t *rows;        /* and its column j is element rows[i] + j */
    const int32_t *order;       /* the local index in the file of each row, from 1 */
    const int32_t *local_ends;  /* equation e ends at this local derivative */
    const int32_t *has_globals;
    const int32_t *columns;     /* row of each local derivative, rising within an equation */
    const int32_t *global_ends;
    const uint16_t *ids;
    const char *values, *sigmas, *local_derivatives, *global_derivatives;
} Pack;

static inline int64_t round_to_8(int64_t bytes) { return (bytes + 7) & ~(int64_t)7; }

static inline int64_t pattern_bytes(int64_t locals, int64_t equations, int64_t derivatives)
{
    return round_to_8(sizeof(PatternHead) + 4 * (3 * locals + 2 * equations + derivatives));
}

static inline int64_t pack_id_bytes(int64_t lanes, int64_t equations, int64_t globals)
{
    return round_to_8(sizeof(PackHead) + 4 * equations + 2 * (globals * lanes + LANES));
}

static inline int64_t pack_bytes(int64_t lanes, int64_t equations, int64_t derivatives, int64_t globals, int real_size)
{
    int64_t reals = (2 * equations + derivatives + globals) * lanes + LANES;
    return pack_id_bytes(lanes, equations, globals) + round_to_8(reals * real_size);
}

static inline void open_pattern(const PatternHead *pattern, Pack *pack)
{
    pack->locals = pattern->locals;
    pack->equations = pattern->equations;
    pack->derivatives = pattern->derivatives;
    pack->envelope = pattern->envelope;
    pack->band_first = pattern->band_first;
    pack->band_locals = pattern->band_locals;
    pack->undetermined = pattern->undetermined;
    pack->first = (const int32_t *)(pattern + 1);
    pack->rows = pack->first + pack->locals;
    pack->order = pack->rows + pack->locals;
    pack->local_ends = pack->order + pack->locals;
    pack->has_globals = pack->local_ends + pack->equations;
    pack->columns = pack->has_globals + pack->equations;
}

static inline const int32_t *chunk_labels(const ChunkHead *chunk)
{
    return (const int32_t *)((const char *)chunk + chunk->labels_at);
}

static inline void open_pack(const ChunkHead *chunk, int index, Pack *pack)
{
    const char *base = (const char *)chunk;
    const PackHead *head = (const PackHead *)(base + ((const int64_t *)(base + chunk->packs_at))[index]);
    int64_t item = (int64_t)head->lanes * chunk->real_size;
    open_pattern((const PatternHead *)(base + head->pattern_at), pack);
    pack->lanes = head->lanes;
    pack->globals = head->globals;
    pack->real_size = chunk->real_size;
    pack->records = head->records;
    pack->global_ends = (const int32_t *)(head + 1);
    pack->ids = (const uint16_t *)(pack->global_ends + pack->equations);
    pack->values = (const char *)head + pack_id_bytes(pack->lanes, pack->equations, pack->globals);
    pack->sigmas = pack->values + item * pack->equations;
    pack->local_derivatives = pack->sigmas + item * pack->equations;
    pack->global_derivatives = pack->local_derivatives + item * pack->derivatives;
}

static inline double real_at(const char *reals, int64_t index, int real_size)
{
    return real_size == 4 ? ((const float *)reals)[index] : ((const double *)reals)[index];
}

#endif
