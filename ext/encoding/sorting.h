/* Sorts a basket of up to 32 codes in vector registers, by Batcher's bitonic network. */
#ifndef STREAMCLUST_SORTING_H
#define STREAMCLUST_SORTING_H

#include <stddef.h>
#include <stdint.h>

#include "simd.h"

/* The longest basket that it takes. It may read and write so many, whatever the length. */
#define SC_NETWORK 32

#if SC_HAS_AVX2

#define SC_STEP static inline __attribute__((always_inline, target("avx2")))
/* Each lane meets its partner, and the lanes of `upper` keep the larger code. */
#define SC_MEET(x, partners, upper) \
    _mm256_blend_epi32(_mm256_min_epi32(x, partners), _mm256_max_epi32(x, partners), upper)

SC_STEP __m256i sc_reversed(__m256i x) {
    return _mm256_permutevar8x32_epi32(x, _mm256_setr_epi32(7, 6, 5, 4, 3, 2, 1, 0));
}

SC_STEP __m256i sc_sort_pairs(__m256i x) { return SC_MEET(x, _mm256_shuffle_epi32(x, 0xB1), 0xAA); }

SC_STEP __m256i sc_merge_fours(__m256i x) {
    return sc_sort_pairs(SC_MEET(x, _mm256_shuffle_epi32(x, 0x4E), 0xCC));
}

SC_STEP __m256i sc_sort_eight(__m256i x) {
    x = sc_sort_pairs(x);
    x = sc_sort_pairs(SC_MEET(x, _mm256_shuffle_epi32(x, 0x1B), 0xCC));
    return sc_merge_fours(SC_MEET(x, sc_reversed(x), 0xF0));
}

SC_STEP void sc_order(__m256i *low, __m256i *high) {
    const __m256i least = _mm256_min_epi32(*low, *high);
    *high = _mm256_max_epi32(*low, *high);
    *low = least;
}

/* Sorts 16 codes that rise and then fall. */
SC_STEP void sc_merge_sixteen(__m256i *x) {
    sc_order(x, x + 1);
    for (int v = 0; v < 2; v++)
        x[v] = sc_merge_fours(SC_MEET(x[v], _mm256_permute2x128_si256(x[v], x[v], 1), 0xF0));
}

SC_STEP int sc_sort_vectors(const int32_t *codes, int count, int vectors, int32_t *out) {
    const __m256i lanes = _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7);
    __m256i x[4];
    for (int v = 0; v < vectors; v++) {
        /* The lanes beyond the basket get codes that sort last. */
        const __m256i beyond = _mm256_cmpgt_epi32(lanes, _mm256_set1_epi32(count - 1 - 8 * v));
        x[v] = sc_sort_eight(_mm256_max_epi32(SC_LOAD(codes + 8 * v), _mm256_srli_epi32(beyond, 1)));
    }
    for (int v = 0; v < vectors; v += 2) {
        x[v + 1] = sc_reversed(x[v + 1]);
        sc_merge_sixteen(x + v);
    }
    if (vectors == 4) {
        const __m256i third = sc_reversed(x[3]);
        x[3] = sc_reversed(x[2]);
        x[2] = third;
        sc_order(x, x + 2);
        sc_order(x + 1, x + 3);
        sc_merge_sixteen(x);
        sc_merge_sixteen(x + 2);
    }
    const __m256i turn = _mm256_setr_epi32(7, 0, 1, 2, 3, 4, 5, 6);
    __m256i last = _mm256_set1_epi32(-1);
    uint64_t repeats = 0;
    for (int v = 0; v < vectors; v++) {
        const __m256i turned = _mm256_permutevar8x32_epi32(x[v], turn);
        const __m256i same = _mm256_cmpeq_epi32(x[v], _mm256_blend_epi32(turned, last, 1));
        repeats |= (uint64_t)_mm256_movemask_ps((__m256)same) << 8 * v;
        last = turned;
        _mm256_storeu_si256((__m256i *)(out + 8 * v), x[v]);
    }
    if (!(repeats & (((uint64_t)1 << count) - 1))) return count;
    int kept = 0;
    for (int j = 0; j < count; j++) {
        out[kept] = out[j];
        kept += !(repeats >> j & 1);
    }
    return kept;
}

/* Writes the distinct codes, none of which is negative, in order. Returns how many there are. */
SC_AVX2 static inline int sc_sort_distinct(const int32_t *codes, int count, int32_t *out) {
    return count <= 16 ? sc_sort_vectors(codes, count, 2, out) : sc_sort_vectors(codes, count, 4, out);
}

#else
#define sc_sort_distinct(codes, count, out) 0
#endif

#endif
