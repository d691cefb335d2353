/* Turns a tile of a wide table from columns of dictionary indices into rows of codes. */
#ifndef STREAMCLUST_TILES_H
#define STREAMCLUST_TILES_H

#include <stddef.h>
#include <stdint.h>

#include "simd.h"

/* The vector versions read and write up to this many entries past a memo, a tile or the output. */
#define SC_OVERRUN 16

typedef struct {
    const int32_t *indices;
    const int32_t *memo; /* memo[size] stands for every index that is out of range */
    uint32_t size;
} sc_column;

/* tile[i * width + j] = the memo of column j for row first + i. Returns the lowest, or 0. */
typedef int32_t (*sc_fill_fn)(const sc_column *columns, ptrdiff_t width, ptrdiff_t first,
                              ptrdiff_t rows, int32_t *tile);

/* Appends the codes that are not negative at out[ends[0]], and sets ends[1] to ends[rows]. */
typedef void (*sc_pack_fn)(const int32_t *tile, ptrdiff_t width, ptrdiff_t rows, int32_t *out,
                           int32_t *ends);

static int32_t sc_fill_portable(const sc_column *columns, ptrdiff_t width, ptrdiff_t first,
                                ptrdiff_t rows, int32_t *tile) {
    int32_t lowest = 0;
    /* Columns take turns, as many streams at once thrash the cache. */
    for (ptrdiff_t j = 0; j < width; j++) {
        const sc_column column = columns[j];
        for (ptrdiff_t i = 0; i < rows; i++) {
            uint32_t index = column.indices[first + i];
            tile[i * width + j] = column.memo[index < column.size ? index : column.size];
        }
    }
    for (ptrdiff_t i = 0; i < rows * width; i++) lowest = tile[i] < lowest ? tile[i] : lowest;
    return lowest;
}

static void sc_pack_portable(const int32_t *tile, ptrdiff_t width, ptrdiff_t rows, int32_t *out,
                             int32_t *ends) {
    ptrdiff_t end = ends[0];
    for (ptrdiff_t i = 0; i < rows; i++) {
        for (ptrdiff_t j = 0; j < width; j++) {
            int32_t code = *tile++;
            out[end] = code;
            end += code >= 0;
        }
        ends[i + 1] = end;
    }
}

#if SC_HAS_AVX2

SC_AVX2 static inline __m256i sc_codes_of_8(const sc_column *column, ptrdiff_t row) {
    const int32_t *memo = column->memo;
    __m256i at = _mm256_min_epu32(SC_LOAD(column->indices + row), _mm256_set1_epi32(column->size));
    if (column->size >= 16) return _mm256_i32gather_epi32(memo, at, 4);
    return (__m256i)_mm256_blendv_ps((__m256)_mm256_permutevar8x32_epi32(SC_LOAD(memo), at),
                                     (__m256)_mm256_permutevar8x32_epi32(SC_LOAD(memo + 8), at),
                                     (__m256)_mm256_slli_epi32(at, 28));
}

SC_AVX2 static inline void sc_store_transposed(const __m256i a[8], int32_t *to, ptrdiff_t width) {
    __m256i b[8], c[8];
    for (int k = 0; k < 8; k += 2) {
        b[k] = _mm256_unpacklo_epi32(a[k], a[k + 1]);
        b[k + 1] = _mm256_unpackhi_epi32(a[k], a[k + 1]);
    }
    for (int k = 0; k < 8; k += 4) {
        c[k] = _mm256_unpacklo_epi64(b[k], b[k + 2]);
        c[k + 1] = _mm256_unpackhi_epi64(b[k], b[k + 2]);
        c[k + 2] = _mm256_unpacklo_epi64(b[k + 1], b[k + 3]);
        c[k + 3] = _mm256_unpackhi_epi64(b[k + 1], b[k + 3]);
    }
    for (int k = 0; k < 4; k++) {
        _mm256_storeu_si256((__m256i *)(to + k * width),
                            _mm256_permute2x128_si256(c[k], c[k + 4], 0x20));
        _mm256_storeu_si256((__m256i *)(to + (k + 4) * width),
                            _mm256_permute2x128_si256(c[k], c[k + 4], 0x31));
    }
}

/* For a width of 8 or more. */
SC_AVX2 static int32_t sc_fill_avx2(const sc_column *columns, ptrdiff_t width, ptrdiff_t first,
                                    ptrdiff_t rows, int32_t *tile) {
    const ptrdiff_t whole = rows / 8 * 8;
    __m256i low = _mm256_setzero_si256(), codes[8];
    for (ptrdiff_t group = 0; group < width; group += 8) {
        ptrdiff_t j = group + 8 <= width ? group : width - 8; /* the last may overlap */
        for (ptrdiff_t i = 0; i < whole; i += 8) {
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++) {
                __builtin_prefetch(columns[j + k].indices + first + rows + i, 0, 2);
                codes[k] = sc_codes_of_8(columns + j + k, first + i);
                low = _mm256_min_epi32(low, codes[k]);
            }
            sc_store_transposed(codes, tile + i * width + j, width);
        }
    }
    int32_t lanes[8];
    int32_t lowest = sc_fill_portable(columns, width, first + whole, rows - whole,
                                      tile + whole * width);
    _mm256_storeu_si256((__m256i *)lanes, low);
    for (int k = 0; k < 8; k++) lowest = lanes[k] < lowest ? lanes[k] : lowest;
    return lowest;
}

/* For each mask of eight lanes, the lanes that are set. */
static uint8_t sc_lanes_of[256][8];

__attribute__((constructor)) static void sc_list_lanes(void) {
    for (int mask = 0; mask < 256; mask++)
        for (int lane = 0, count = 0; lane < 8; lane++)
            if (mask >> lane & 1) sc_lanes_of[mask][count++] = lane;
}

SC_AVX2 static void sc_pack_avx2(const int32_t *tile, ptrdiff_t width, ptrdiff_t rows, int32_t *out,
                                 int32_t *ends) {
    const unsigned last = 255 >> (-width & 7);
    ptrdiff_t end = ends[0];
    for (ptrdiff_t i = 0; i < rows; i++, tile += width) {
        for (ptrdiff_t j = 0; j < width; j += 8) {
            __m256i codes = SC_LOAD(tile + j);
            unsigned kept = ~_mm256_movemask_ps((__m256)codes) & (j + 8 < width ? 255 : last);
            __m256i lanes = _mm256_cvtepu8_epi32(_mm_loadl_epi64((__m128i *)sc_lanes_of[kept]));
            _mm256_storeu_si256((__m256i *)(out + end), _mm256_permutevar8x32_epi32(codes, lanes));
            end += __builtin_popcount(kept);
        }
        ends[i + 1] = end;
    }
}

#else
#define sc_fill_avx2 sc_fill_portable
#define sc_pack_avx2 sc_pack_portable
#endif

#endif
