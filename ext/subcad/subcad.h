/* The inner loop of SUBCAD's move test, compiled once for each processor path. */
#ifndef STREAMCLUST_SUBCAD_H
#define STREAMCLUST_SUBCAD_H

#include <stddef.h>
#include <stdint.h>

#include "simd.h"

#define SUBCAD_LANES 4

typedef int64_t subcad_counts
    __attribute__((vector_size(8 * SUBCAD_LANES), aligned(8), may_alias));

/* For each cluster c, add up cells[j][c] over all columns j into `total`, and over those where
   the mask inside[j * lanes + c] is set into `within`. */
#define SUBCAD_SUMS(name)                                                                  \
    void name(const int64_t **cells, const int64_t *inside, ptrdiff_t columns,             \
              ptrdiff_t lanes, int64_t *total, int64_t *within) {                          \
        for (ptrdiff_t c = 0; c < lanes; c += SUBCAD_LANES) {                              \
            subcad_counts all = {0}, some = {0};                                           \
            for (ptrdiff_t j = 0; j < columns; j++) {                                      \
                subcad_counts f = *(const subcad_counts *)(cells[j] + c);                  \
                all += f;                                                                  \
                some += f & *(const subcad_counts *)(inside + j * lanes + c);              \
            }                                                                              \
            *(subcad_counts *)(total + c) = all;                                           \
            *(subcad_counts *)(within + c) = some;                                         \
        }                                                                                  \
    }

static SUBCAD_SUMS(subcad_sums_portable)
SC_AVX2 static SUBCAD_SUMS(subcad_sums_avx2)

#endif
