/* One pass of soft moves over a sample. soft.pyx has the formula. */
#ifndef STREAMCLUST_SOFT_H
#define STREAMCLUST_SOFT_H

#include "lanes.h"

/* A row's membership of a cluster is a whole number of parts in this many. */
#define SC_WHOLE 4096

typedef struct {
    ptrdiff_t stride;
    float *counts;       /* [item][cluster] */
    float *lengths;      /* [cluster]: the sum of its counts */
    float *sums;         /* [count, sum or sum of squares][column][cluster] */
    float *sizes;        /* [cluster] */
    const float *totals; /* [item] */
    float total, smoothing;
} sc_soft;

typedef struct {
    ptrdiff_t size;
    const int64_t *starts;
    const uint32_t *codes;
    const float *numbers;
    float weight; /* of each item */
    uint16_t *members; /* [row][cluster]; NULL for rows that are only scored */
} sc_soft_rows;

SC_INLINE sc_floats shares_of(const uint16_t *members) {
    sc_int32x8 parts = __builtin_convertvector(*(const sc_shorts *)members, sc_int32x8);
    return __builtin_convertvector(parts, sc_floats) * (1.0f / SC_WHOLE);
}

/* Add so much of row i to the clusters from c on. */
SC_INLINE void count_row(const sc_soft *m, const sc_soft_rows *rows, ptrdiff_t columns,
                         ptrdiff_t i, ptrdiff_t c, sc_floats shares) {
    const ptrdiff_t stride = m->stride, first = rows->starts[i], end = rows->starts[i + 1];
    const uint32_t *codes = rows->codes;
    float *counts = m->counts + c, *sums = m->sums + c;
    sc_floats weighted = shares * rows->weight;
    for (ptrdiff_t p = first; p < end; p++) SC_AT(counts + codes[p] * stride) += weighted;
    SC_AT(m->lengths + c) += weighted * (float)(end - first);
    SC_AT(m->sizes + c) += shares;
    for (ptrdiff_t j = 0; j < columns; j++) {
        float x = rows->numbers[i * columns + j];
        if (x != x) continue;
        SC_AT(sums + j * stride) += shares;
        SC_AT(sums + (columns + j) * stride) += shares * x;
        SC_AT(sums + (2 * columns + j) * stride) += shares * (x * x);
    }
}

SC_INLINE void soft_count(const sc_soft *m, const sc_soft_rows *rows, ptrdiff_t columns,
                          const int32_t *labels) {
    for (ptrdiff_t i = 0; i < rows->size; i++) {
        if (labels[i] < 0) continue;
        sc_floats shares = {0};
        shares[labels[i] % SC_WIDTH] = 1;
        rows->members[i * m->stride + labels[i]] = SC_WHOLE;
        count_row(m, rows, columns, i, labels[i] / SC_WIDTH * SC_WIDTH, shares);
    }
}
SC_BOTH_PATHS(soft_count,
              (const sc_soft *m, const sc_soft_rows *rows, ptrdiff_t columns,
               const int32_t *labels),
              (m, rows, columns, labels))

/* The log of the product of a row's lifts, in the clusters from c on, which hold `own` of it. */
SC_INLINE sc_floats log_lifts(const sc_soft *m, const uint32_t *codes, const float *rarities,
                              ptrdiff_t length, ptrdiff_t c, sc_floats own) {
    const sc_floats none = {0};
    sc_floats others = sc_larger(SC_AT(m->lengths + c) - own * (float)length, none);
    sc_floats scale = 1 / (others + m->smoothing), product = sc_all(1);
    sc_int32x8 twos = {0};
    for (ptrdiff_t j = 0; j < length; j++) {
        sc_floats count = sc_larger(SC_AT(m->counts + codes[j] * m->stride + c) - own, none);
        product *= (count * rarities[j] + m->smoothing) * scale;
        /* Four lifts cannot leave the range of a float. */
        if (j % 4 == 3) product = sc_near_one(product, &twos);
    }
    return sc_logs(product, twos);
}

/* `scratch` has room for a line of clusters and for the longest row. */
SC_INLINE void soft_pass(const sc_soft *m, const sc_soft_rows *rows, const sc_normals *normals,
                         const float *priors, int hard, float *scratch, float *fits,
                         int32_t *labels) {
    const ptrdiff_t stride = m->stride, columns = normals->columns;
    float *scores = scratch, *rarities = scratch + stride, residuals[SC_MOST_LINKED];
    for (ptrdiff_t i = 0; i < rows->size; i++) {
        const uint32_t *codes = rows->codes + rows->starts[i];
        const ptrdiff_t length = rows->starts[i + 1] - rows->starts[i];
        const float weight = rows->weight, counted = rows->members ? weight : 0;
        uint16_t *members = rows->members ? rows->members + i * stride : NULL;
        for (ptrdiff_t j = 0; j < length; j++) {
            float others = m->totals[codes[j]] - counted;
            rarities[j] = (m->total - counted * length) / (others > weight ? others : weight);
        }
        const float *numbers = rows->numbers + i * columns;
        sc_residuals(normals, numbers, residuals);
        sc_floats tops = sc_all(-1e30f), odds = {0};
        for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH) {
            sc_floats own = {0};
            if (members) own = shares_of(members + c) * weight;
            sc_floats score = SC_AT(priors + c)
                              + weight * log_lifts(m, codes, rarities, length, c, own)
                              + sc_densities(normals, numbers, residuals, stride, c);
            SC_AT(scores + c) = score;
            tops = sc_larger(tops, score);
        }
        const float top = sc_largest(tops);
        int32_t best = 0;
        while (best < stride - 1 && scores[best] != top) best++;
        for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH)
            odds += SC_AT(scores + c) = sc_exps(SC_AT(scores + c) - top);
        float total = sc_total(odds);
        labels[i] = best;
        fits[i] = top + (float)sc_log(total);
        if (!members) continue;
        if (hard) {
            memset(scores, 0, stride * sizeof(float));
            scores[best] = total = 1;
        }
        for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH) {
            sc_floats parts = SC_AT(scores + c) * (SC_WHOLE / total) + 0.5f;
            sc_shorts now = __builtin_convertvector(__builtin_convertvector(parts, sc_int32x8),
                                                    sc_shorts);
            if (!memcmp(&now, members + c, sizeof now)) continue;
            sc_floats before = shares_of(members + c);
            *(sc_shorts *)(members + c) = now;
            count_row(m, rows, columns, i, c, shares_of(members + c) - before);
        }
    }
}
SC_BOTH_PATHS(soft_pass,
              (const sc_soft *m, const sc_soft_rows *rows, const sc_normals *normals,
               const float *priors, int hard, float *scratch, float *fits, int32_t *labels),
              (m, rows, normals, priors, hard, scratch, fits, labels))

#endif
