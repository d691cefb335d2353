/* The choice between a kernel's portable and vector versions. */
#ifndef STREAMCLUST_SIMD_H
#define STREAMCLUST_SIMD_H

/* Define STREAMCLUST_PORTABLE to build as for a processor that is not x86. */
#if defined(__x86_64__) && defined(__GNUC__) && !defined(STREAMCLUST_PORTABLE)
#include <immintrin.h>
#define SC_HAS_AVX2 1
#define SC_AVX2 __attribute__((target("avx2")))
#define SC_LOAD(address) _mm256_loadu_si256((const __m256i *)(address))
static inline int sc_avx2_usable(void) { return __builtin_cpu_supports("avx2") != 0; }
#else
#define SC_HAS_AVX2 0
/* Plain C marked SC_AVX2 still compiles; it is just never chosen. */
#define SC_AVX2
static inline int sc_avx2_usable(void) { return 0; }
#endif

#endif
