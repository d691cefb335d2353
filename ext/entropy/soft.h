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
    float smoothing;
} sc_soft;

typedef struct {
    ptrdiff_t size;
    const int64_t *starts;
    const uint32_t *codes;
    const float *rarities; /* beside the codes: 1 / the item's share in the other rows */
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
#pragma GCC unroll 4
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

/* What is left of a count can be below 0 only by rounding. */
SC_INLINE sc_floats left_of(const float *counts, sc_floats own) {
    return (sc_floats)((sc_int32x8)(SC_AT(counts) - own) & INT32_MAX);
}

/* Set `vectors` vectors of `logs`, from c on, to the log of the product of a row's lifts. */
SC_INLINE void log_lifts(const sc_soft *m, const uint32_t *codes, const float *rarities,
                         ptrdiff_t length, const uint16_t *members, float weight, ptrdiff_t c,
                         int vectors, float *logs) {
    const float smoothing = m->smoothing, *counts = m->counts + c;
    const ptrdiff_t stride = m->stride;
    sc_floats own[4], scale[4], product[4];
    sc_int32x8 twos[4] = {{0}};
    for (int v = 0; v < vectors; v++) {
        own[v] = sc_all(0);
        if (members) own[v] = shares_of(members + c + v * SC_WIDTH) * weight;
        scale[v] = 1 / (left_of(m->lengths + c + v * SC_WIDTH, own[v] * (float)length) + smoothing);
        product[v] = sc_all(1);
    }
#define SC_LIFT(j)                                                                                \
    ((left_of(counts + codes[j] * stride + v * SC_WIDTH, own[v]) * rarities[j] + smoothing) * scale[v])
    ptrdiff_t j = 0;
    /* Four lifts cannot leave the range of a float. */
    for (; j + 4 <= length; j += 4)
        for (int v = 0; v < vectors; v++) {
            sc_floats four = (SC_LIFT(j) * SC_LIFT(j + 1)) * (SC_LIFT(j + 2) * SC_LIFT(j + 3));
            product[v] = sc_near_one(product[v] * four, twos + v);
        }
    for (; j < length; j++)
        for (int v = 0; v < vectors; v++) product[v] *= SC_LIFT(j);
#undef SC_LIFT
    for (int v = 0; v < vectors; v++) SC_AT(logs + c + v * SC_WIDTH) = sc_logs(product[v], twos[v]);
}

/* `scores` has room for a line of clusters. */
SC_INLINE void soft_pass(const sc_soft *m, const sc_soft_rows *rows, const sc_normals *normals,
                         const float *priors, int hard, float *scores, float *fits,
                         int32_t *labels) {
    const ptrdiff_t stride = m->stride, columns = normals->columns;
    for (ptrdiff_t i = 0; i < rows->size; i++) {
        const uint32_t *codes = rows->codes + rows->starts[i];
        const ptrdiff_t length = rows->starts[i + 1] - rows->starts[i];
        const float weight = rows->weight;
        uint16_t *members = rows->members ? rows->members + i * stride : NULL;
        const float *rarities = rows->rarities + (rows->starts[i] - rows->starts[0]);
        sc_floats odds = {0};
        ptrdiff_t first = 0;
#define SC_LOGS(vectors) \
    log_lifts(m, codes, rarities, length, members, weight, first, vectors, scores)
        SC_BY_FOURS(first, stride, SC_LOGS)
#undef SC_LOGS
        for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH)
            SC_AT(scores + c) = SC_AT(priors + c) + weight * SC_AT(scores + c);
        if (columns) sc_add_densities(normals, rows->numbers + i * columns, stride, scores);
        const float top = sc_top(scores, stride);
        const int32_t best = labels[i] = sc_place_of(top, scores, stride);
        float total = 1;
        fits[i] = top;
        if (hard) {
            memset(scores, 0, stride * sizeof(float));
            scores[best] = 1;
        } else {
            for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH)
                odds += SC_AT(scores + c) = sc_exps(SC_AT(scores + c) - top);
            total = sc_total(odds);
            fits[i] += sc_logs(sc_all(total), (sc_int32x8){0})[0];
        }
        if (!members) continue;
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
               const float *priors, int hard, float *scores, float *fits, int32_t *labels),
              (m, rows, normals, priors, hard, scores, fits, labels))

#endif
