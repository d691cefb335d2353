/* CLOPE's inner loops, in portable and AVX2 versions.
 *
 * None decides anything. They count in integers, or only rule out clusters that
 * lose by a wide margin, so the labels cannot depend on which version runs. */
#ifndef STREAMCLUST_CLOPE_H
#define STREAMCLUST_CLOPE_H

#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "simd.h"

/* For 32 clusters, the terms of an upper bound on the gain; clope.pyx derives it. */
typedef struct {
    float u[32], v[32], q[32], rho[32];
    uint8_t tolerated[32]; /* a row with more new items than this loses profit there */
} sc_bounds;

/* The only cluster that tolerates a row of this length, or -1 if none or several do. */
typedef ptrdiff_t (*sc_sole_fn)(const sc_bounds *bounds, const uint8_t *hits, ptrdiff_t blocks,
                                uint8_t length);

/* hits[c] = how many of the dense rows are present in cluster c. count is at most 255. */
typedef void (*sc_overlap_fn)(const uint8_t *present, ptrdiff_t stride, const uint32_t *rows,
                              ptrdiff_t count, ptrdiff_t blocks, uint8_t *hits);

/* From *block on, finds the first block with clusters whose gain may reach `bar`. Leaves its
 * index in *block and returns a bit for each such cluster, or returns 0 if there is none. */
typedef uint32_t (*sc_sieve_fn)(const sc_bounds *bounds, const uint8_t *hits, ptrdiff_t *block,
                                ptrdiff_t blocks, float length, float bar);

static void sc_overlap_portable(const uint8_t *present, ptrdiff_t stride, const uint32_t *rows,
                                ptrdiff_t count, ptrdiff_t blocks, uint8_t *hits) {
    typedef uint8_t bytes __attribute__((vector_size(16), aligned(1), may_alias));
    for (ptrdiff_t b = 0; b < blocks; b++) {
        bytes sum[2] = {{0}};
        for (ptrdiff_t j = 0; j < count; j++)
            for (int k = 0; k < 2; k++)
                sum[k] += ((const bytes *)(present + rows[j] * stride + 32 * b))[k];
        memcpy(hits + 32 * b, sum, 32);
    }
}

static uint32_t sc_sieve_portable(const sc_bounds *bounds, const uint8_t *hits, ptrdiff_t *block,
                                  ptrdiff_t blocks, float length, float bar) {
    for (ptrdiff_t b = *block; b < blocks; b++) {
        const sc_bounds *x = bounds + b;
        uint32_t open[32], any = 0, mask = 0;
        for (int c = 0; c < 32; c++) {
            float missing = length - hits[32 * b + c];
            open[c] = !(x->u[c] + length * x->v[c] - missing * (x->q[c] + bar * x->rho[c]) < bar);
            any |= open[c];
        }
        if (any) {
            for (int c = 0; c < 32; c++) mask |= open[c] << c;
            *block = b;
            return mask;
        }
    }
    return 0;
}

static ptrdiff_t sc_sole_portable(const sc_bounds *bounds, const uint8_t *hits, ptrdiff_t blocks,
                                  uint8_t length) {
    ptrdiff_t sole = -1;
    for (ptrdiff_t b = 0; b < blocks; b++) {
        uint8_t count = 0, lane = 0;
        for (uint8_t c = 0; c < 32; c++) {
            uint8_t open = -((uint8_t)(length - hits[32 * b + c]) <= bounds[b].tolerated[c]);
            count -= open;
            lane |= open & c;
        }
        if (count + (sole >= 0) > 1) return -1;
        if (count) sole = 32 * b + lane;
    }
    return sole;
}

/* Adds 1 to a cluster's cell in each of the dense rows. */
static inline void sc_increment(int64_t *column, ptrdiff_t stride, const uint32_t *rows,
                                ptrdiff_t count) {
#pragma GCC unroll 4
    for (ptrdiff_t j = 0; j < count; j++) column[rows[j] * stride]++;
}

#if SC_HAS_AVX2

SC_AVX2 static void sc_overlap_avx2(const uint8_t *present, ptrdiff_t stride, const uint32_t *rows,
                                    ptrdiff_t count, ptrdiff_t blocks, uint8_t *hits) {
    ptrdiff_t b = 0;
    for (; b + 8 <= blocks; b += 8) {
        __m256i sum[8] = {0};
        for (ptrdiff_t j = 0; j < count; j++) {
            const uint8_t *cells = present + rows[j] * stride + 32 * b;
            for (int k = 0; k < 8; k++) sum[k] = _mm256_add_epi8(sum[k], SC_LOAD(cells + 32 * k));
        }
        for (int k = 0; k < 8; k++) _mm256_storeu_si256((__m256i *)(hits + 32 * (b + k)), sum[k]);
    }
    for (; b < blocks; b++) {
        __m256i sum = _mm256_setzero_si256();
        for (ptrdiff_t j = 0; j < count; j++)
            sum = _mm256_add_epi8(sum, SC_LOAD(present + rows[j] * stride + 32 * b));
        _mm256_storeu_si256((__m256i *)(hits + 32 * b), sum);
    }
}

/* The same for a table of one block, the usual one. */
SC_AVX2 static void sc_overlap_32_avx2(const uint8_t *present, ptrdiff_t stride,
                                       const uint32_t *rows, ptrdiff_t count, ptrdiff_t blocks,
                                       uint8_t *hits) {
    const __m256i *cells = (const __m256i *)present;
    __m256i sum = _mm256_setzero_si256();
#pragma GCC unroll 4
    for (ptrdiff_t j = 0; j < count; j++) sum = _mm256_add_epi8(sum, SC_LOAD(cells + rows[j]));
    _mm256_storeu_si256((__m256i *)hits, sum);
}

SC_AVX2 static uint32_t sc_sieve_avx2(const sc_bounds *bounds, const uint8_t *hits,
                                      ptrdiff_t *block, ptrdiff_t blocks, float length, float bar) {
    const __m256 a = _mm256_set1_ps(length), t = _mm256_set1_ps(bar);
    for (ptrdiff_t b = *block; b < blocks; b++) {
        const sc_bounds *x = bounds + b;
        uint32_t mask = 0;
        for (int c = 0; c < 32; c += 8) {
            __m128i bytes = _mm_loadl_epi64((const __m128i *)(hits + 32 * b + c));
            __m256 missing = a - _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(bytes));
            __m256 most = _mm256_loadu_ps(x->u + c) + a * _mm256_loadu_ps(x->v + c) -
                          missing * (_mm256_loadu_ps(x->q + c) + t * _mm256_loadu_ps(x->rho + c));
            mask |= (uint32_t)_mm256_movemask_ps(_mm256_cmp_ps(most, t, _CMP_NLT_UQ)) << c;
        }
        if (mask) {
            *block = b;
            return mask;
        }
    }
    return 0;
}

SC_AVX2 static ptrdiff_t sc_sole_avx2(const sc_bounds *bounds, const uint8_t *hits,
                                      ptrdiff_t blocks, uint8_t length) {
    const __m256i a = _mm256_set1_epi8(length);
    ptrdiff_t sole = -1;
    for (ptrdiff_t b = 0; b < blocks; b++) {
        __m256i missing = _mm256_sub_epi8(a, SC_LOAD(hits + 32 * b));
        uint32_t mask = _mm256_movemask_epi8(
            _mm256_cmpeq_epi8(missing, _mm256_min_epu8(missing, SC_LOAD(bounds[b].tolerated))));
        if (!mask) continue;
        if (sole >= 0 || mask & (mask - 1)) return -1;
        sole = 32 * b + __builtin_ctz(mask);
    }
    return sole;
}

#else
#define sc_sole_avx2 sc_sole_portable
#define sc_overlap_avx2 sc_overlap_portable
#define sc_overlap_32_avx2 sc_overlap_portable
#define sc_sieve_avx2 sc_sieve_portable
#endif

#endif
