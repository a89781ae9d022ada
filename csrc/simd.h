/* A vector of VW doubles and the few operations that C's operators lack.
 * VW is 8 (AVX-512), 4 (AVX2) or 2 (SSE2, NEON): compilers handle vectors wider than the hardware badly. */
#ifndef PEDE_SIMD_H
#define PEDE_SIMD_H

#include <stdint.h>
#include <string.h>

typedef double vec __attribute__((vector_size(8 * VW), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * VW), aligned(8), may_alias));
typedef int32_t index_vec __attribute__((vector_size(4 * VW), aligned(4), may_alias));

typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))

INLINE vec keep(mask where, vec a) { return (vec)(where & (mask)a); }

#if VW == 8
INLINE vec splat(double a) { return _mm512_set1_pd(a); }
INLINE vec widen(const float *a) { return _mm512_cvtps_pd(_mm256_loadu_ps(a)); }
INLINE vec choose(mask where, vec a, vec b) { return (vec)((where & (mask)a) | (~where & (mask)b)); }
INLINE vec root(vec a) { return _mm512_sqrt_pd(a); }
INLINE vec gather(const double *a, const uint16_t *at)
{
    return (vec){a[at[0]], a[at[1]], a[at[2]], a[at[3]], a[at[4]], a[at[5]], a[at[6]], a[at[7]]};
}
INLINE int any(mask where) { return _mm512_movepi64_mask((__m512i)where); }
INLINE vec larger(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec smaller(vec a, vec b) { return _mm512_min_pd(a, b); }
#elif VW == 4
INLINE vec splat(double a) { return _mm256_set1_pd(a); }
INLINE vec choose(mask where, vec a, vec b) { return _mm256_blendv_pd(b, a, (vec)where); }
INLINE vec root(vec a) { return _mm256_sqrt_pd(a); }
INLINE vec widen(const float *a) { return _mm256_cvtps_pd(_mm_loadu_ps(a)); }
INLINE vec gather(const double *a, const uint16_t *at) { return (vec){a[at[0]], a[at[1]], a[at[2]], a[at[3]]}; }
INLINE int any(mask where) { return _mm256_movemask_pd((vec)where); }
/* Both give b if a is NaN. */
INLINE vec larger(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec smaller(vec a, vec b) { return _mm256_min_pd(a, b); }
#else
INLINE vec splat(double a) { return (vec){a, a}; }
INLINE vec choose(mask where, vec a, vec b) { return (vec)((where & (mask)a) | (~where & (mask)b)); }
INLINE vec root(vec a) { return (vec){__builtin_sqrt(a[0]), __builtin_sqrt(a[1])}; }
INLINE vec widen(const float *a) { return (vec){a[0], a[1]}; }
INLINE vec gather(const double *a, const uint16_t *at) { return (vec){a[at[0]], a[at[1]]}; }
INLINE int any(mask where) { return (where[0] | where[1]) != 0; }
INLINE vec larger(vec a, vec b) { return choose((mask)(a > b), a, b); }
INLINE vec smaller(vec a, vec b) { return choose((mask)(a < b), a, b); }
#endif

INLINE vec magnitude(vec a) { return (vec)(~(mask)splat(-0.0) & (mask)a); }

/* sums[at[l]] += (a[l], b[l]) */
INLINE void add_pairs(double *sums, const uint16_t *at, vec a, vec b)
{
#if VW == 8
    const vec even = _mm512_unpacklo_pd(a, b), odd = _mm512_unpackhi_pd(a, b);
#define ADD_TWO(k)                                                                                                     \
    ((pair *)sums)[at[2 * k]] += _mm512_extractf64x2_pd(even, k);                                                      \
    ((pair *)sums)[at[2 * k + 1]] += _mm512_extractf64x2_pd(odd, k);
    ADD_TWO(0) ADD_TWO(1) ADD_TWO(2) ADD_TWO(3)
#undef ADD_TWO
#elif VW == 4
    const vec even = _mm256_unpacklo_pd(a, b), odd = _mm256_unpackhi_pd(a, b);
    ((pair *)sums)[at[0]] += _mm256_castpd256_pd128(even);
    ((pair *)sums)[at[1]] += _mm256_castpd256_pd128(odd);
    ((pair *)sums)[at[2]] += _mm256_extractf128_pd(even, 1);
    ((pair *)sums)[at[3]] += _mm256_extractf128_pd(odd, 1);
#else
    for (int l = 0; l < VW; l++)
        ((pair *)sums)[at[l]] += (pair){a[l], b[l]};
#endif
}

INLINE vec load_reals(const char *reals, int64_t index, int real_size)
{
    return real_size == 4 ? widen((const float *)reals + index) : *(const vec *)((const double *)reals + index);
}

#endif
