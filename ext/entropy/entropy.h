/* The inner loops of minCEntropy. Each is plain C, compiled once for each processor path. */
#ifndef STREAMCLUST_ENTROPY_H
#define STREAMCLUST_ENTROPY_H

#include <stddef.h>

#include "elementary.h"
#include "simd.h"

/* Defines sc_NAME(avx2, ...) from the inline function NAME. */
#define SC_LIST(...) __VA_ARGS__
#define SC_BOTH_PATHS(name, parameters, arguments)                      \
    SC_AVX2 static inline void name##_avx2 parameters { name arguments; } \
    static inline void sc_##name(int avx2, SC_LIST parameters) {        \
        if (avx2) name##_avx2 arguments; else name arguments;           \
    }

typedef int32_t sc_int32x8 __attribute__((vector_size(32), aligned(4), may_alias));
typedef int64_t sc_int64x4 __attribute__((vector_size(32), aligned(8), may_alias));
typedef double sc_doublex4 __attribute__((vector_size(32), aligned(8), may_alias));

/* Add the listed lines of a table to `sums`. The stride is a multiple of 8, and the caller
   lists few enough lines for 32 bits. */
SC_INLINE void add_gains(const int32_t *table, ptrdiff_t stride, const int32_t *lines,
                         ptrdiff_t size, double *sums) {
    ptrdiff_t c = 0;
    for (; c + 32 <= stride; c += 32) {
        sc_int32x8 total[4] = {{0}};
        int32_t flat[32];
        for (ptrdiff_t j = 0; j < size; j++)
            for (int v = 0; v < 4; v++)
                total[v] += ((const sc_int32x8 *)(table + lines[j] * stride + c))[v];
        memcpy(flat, total, sizeof flat);
        for (int v = 0; v < 32; v++) sums[c + v] += flat[v];
    }
    for (; c < stride; c += 8) {
        sc_int32x8 total = {0};
        int32_t flat[8];
        for (ptrdiff_t j = 0; j < size; j++)
            total += *(const sc_int32x8 *)(table + lines[j] * stride + c);
        memcpy(flat, &total, sizeof flat);
        for (int v = 0; v < 8; v++) sums[c + v] += flat[v];
    }
}
SC_BOTH_PATHS(add_gains,
              (const int32_t *table, ptrdiff_t stride, const int32_t *lines, ptrdiff_t size,
               double *sums),
              (table, stride, lines, size, sums))

/* Set `sums` to the total of the listed lines, for `slots` rounded up to a multiple of 16. */
SC_INLINE void sum_counts(const int64_t *table, ptrdiff_t stride, ptrdiff_t slots,
                          const uint32_t *lines, ptrdiff_t size, int64_t *sums) {
    for (ptrdiff_t c = 0; c < slots; c += 16) {
        sc_int64x4 total[4] = {{0}};
        for (ptrdiff_t j = 0; j < size; j++)
            for (int v = 0; v < 4; v++)
                total[v] += ((const sc_int64x4 *)(table + lines[j] * stride + c))[v];
        for (int v = 0; v < 4; v++) ((sc_int64x4 *)(sums + c))[v] = total[v];
    }
}
SC_BOTH_PATHS(sum_counts,
              (const int64_t *table, ptrdiff_t stride, ptrdiff_t slots, const uint32_t *lines,
               ptrdiff_t size, int64_t *sums),
              (table, stride, slots, lines, size, sums))

/* The product of a vector with each of `count` lines. Both paths add in the same order. */
SC_INLINE void dot_lines(const double *lines, ptrdiff_t stride, ptrdiff_t count,
                         const double *vector, ptrdiff_t size, double *products) {
    for (ptrdiff_t c = 0; c < count; c++) {
        const double *line = lines + c * stride;
        sc_doublex4 even = {0}, odd = {0};
        double rest = 0;
        ptrdiff_t j = 0;
        for (; j + 8 <= size; j += 8) {
            even += *(const sc_doublex4 *)(line + j) * *(const sc_doublex4 *)(vector + j);
            odd += *(const sc_doublex4 *)(line + j + 4) * *(const sc_doublex4 *)(vector + j + 4);
        }
        for (; j < size; j++) rest += line[j] * vector[j];
        even += odd;
        products[c] = (even[0] + even[1]) + (even[2] + even[3]) + rest;
    }
}
SC_BOTH_PATHS(dot_lines,
              (const double *lines, ptrdiff_t stride, ptrdiff_t count, const double *vector,
               ptrdiff_t size, double *products),
              (lines, stride, count, vector, size, products))

/* A tile holds this many rows side by side, one a lane, so no row affects another's rounding. */
#define SC_TILE 16

/* The squared distance from each of `count` points to each row of a tile. */
SC_INLINE void tile_distances(const double *points, ptrdiff_t count, ptrdiff_t size,
                              const double *tile, double *out) {
    for (ptrdiff_t p = 0; p < count; p++) {
        sc_doublex4 total[SC_TILE / 4] = {{0}};
        for (ptrdiff_t j = 0; j < size; j++)
            for (int v = 0; v < SC_TILE / 4; v++) {
                sc_doublex4 gap = ((const sc_doublex4 *)(tile + j * SC_TILE))[v];
                gap -= points[p * size + j];
                total[v] += gap * gap;
            }
        for (int v = 0; v < SC_TILE / 4; v++) ((sc_doublex4 *)(out + p * SC_TILE))[v] = total[v];
    }
}
SC_BOTH_PATHS(tile_distances,
              (const double *points, ptrdiff_t count, ptrdiff_t size, const double *tile,
               double *out),
              (points, count, size, tile, out))

/* Turn squared distances into similarities. They stop short of 0 so that squares stay normal. */
SC_INLINE void decay(double *values, ptrdiff_t size, double rate) {
    for (ptrdiff_t j = 0; j < size; j++) values[j] = values[j] * rate < 200 ? values[j] * rate : 200;
    for (ptrdiff_t j = 0; j < size; j++) values[j] = sc_exp(-values[j]);
}
SC_BOTH_PATHS(decay, (double *values, ptrdiff_t size, double rate), (values, size, rate))

/* Solve lower * x = tile in place. */
SC_INLINE void tile_solve(const double *lower, ptrdiff_t size, double *tile) {
    for (ptrdiff_t p = 0; p < size; p++) {
        sc_doublex4 total[SC_TILE / 4] = {{0}}, *line = (sc_doublex4 *)(tile + p * SC_TILE);
        for (ptrdiff_t j = 0; j < p; j++)
            for (int v = 0; v < SC_TILE / 4; v++)
                total[v] += ((const sc_doublex4 *)(tile + j * SC_TILE))[v] * lower[p * size + j];
        for (int v = 0; v < SC_TILE / 4; v++) line[v] = (line[v] - total[v]) / lower[p * size + p];
    }
}
SC_BOTH_PATHS(tile_solve, (const double *lower, ptrdiff_t size, double *tile), (lower, size, tile))

#endif
