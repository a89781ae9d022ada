/* The choice between the AVX2 and the portable code, made at run time. */
#ifndef PEDE_DISPATCH_H
#define PEDE_DISPATCH_H

#include <stdlib.h>

#if defined(__x86_64__) && defined(__GNUC__)
#define PEDE_HAS_AVX2_BUILD 1
#endif

/* PEDE_PORTABLE=1 in the environment turns the tuned code off. */
static inline int pede_use_avx2(void)
{
#ifdef PEDE_HAS_AVX2_BUILD
    const char *portable = getenv("PEDE_PORTABLE");
    if (portable && *portable && *portable != '0')
        return 0;
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}

/* Functions between these two are compiled for AVX2 with FMA. */
#ifdef __clang__
#define PEDE_BEGIN_AVX2 _Pragma("clang attribute push(__attribute__((target(\"avx2,fma\"))), apply_to = function)")
#define PEDE_END_AVX2 _Pragma("clang attribute pop")
#else
#define PEDE_BEGIN_AVX2 _Pragma("GCC push_options") _Pragma("GCC target(\"avx2,fma\")")
#define PEDE_END_AVX2 _Pragma("GCC pop_options")
#endif

#endif
