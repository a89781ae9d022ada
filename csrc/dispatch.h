/* The choice between the AVX-512, the AVX2 and the portable code, made at run time. */
#ifndef PEDE_DISPATCH_H
#define PEDE_DISPATCH_H

#include <stdlib.h>

#if defined(__x86_64__) && defined(__GNUC__)
#define PEDE_HAS_AVX2_BUILD 1
#endif

/* PEDE_PORTABLE=1 in the environment turns the tuned code off, and PEDE_PORTABLE=avx2 that for AVX-512. */
static inline int pede_vector_width(void)
{
#ifdef PEDE_HAS_AVX2_BUILD
    const char *portable = getenv("PEDE_PORTABLE");
    const int limited = portable && *portable && *portable != '0';
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && !(limited && *portable != 'a'))
        return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && !limited ? 8 : 4;
#endif
    return 2;
}

/* Functions between a BEGIN and PEDE_END_TARGET are compiled for that instruction set. */
#ifdef __clang__
#define PEDE_BEGIN_AVX2 _Pragma("clang attribute push(__attribute__((target(\"avx2,fma\"))), apply_to = function)")
#define PEDE_BEGIN_AVX512                                                                                              \
    _Pragma("clang attribute push(__attribute__((target(\"avx2,fma,avx512f,avx512dq\"))), apply_to = function)")
#define PEDE_END_TARGET _Pragma("clang attribute pop")
#else
#define PEDE_BEGIN_AVX2 _Pragma("GCC push_options") _Pragma("GCC target(\"avx2,fma\")")
#define PEDE_BEGIN_AVX512 _Pragma("GCC push_options") _Pragma("GCC target(\"avx2,fma,avx512f,avx512dq\")")
#define PEDE_END_TARGET _Pragma("GCC pop_options")
#endif

#endif
