/* Scores rows against a fixed table. placing.pyx describes the table. */
#ifndef STREAMCLUST_PLACING_H
#define STREAMCLUST_PLACING_H

#include "lanes.h"

/* About as many items as are scored while one line comes from memory. */
#define SC_AHEAD 32

typedef struct {
    ptrdiff_t stride;
    const float *priors, *floors; /* [cluster] */
    const float *lines;           /* [line][cluster] */
    /* NULL if item i has line i. Otherwise its line, or -1 and the entries from starts[i]. */
    const int32_t *line_of;
    const uint32_t *starts;
    const int32_t *clusters;
    const float *gains;
    sc_normals normals;
} sc_table;

/* Set `vectors` vectors of scores from c on. As a constant, it keeps the sums in registers.
   The table outgrows the nearest caches, so the line of the item `ahead` is fetched meanwhile. */
SC_INLINE void add_lines(const sc_table *t, const uint32_t *codes, ptrdiff_t length, ptrdiff_t c,
                         int vectors, ptrdiff_t ahead, float *scores) {
    sc_floats sums[4];
    for (int v = 0; v < vectors; v++) sums[v] = SC_AT(t->priors + c + v * SC_WIDTH);
    for (const uint32_t *code = codes; code < codes + length; code++) {
        const float *line = t->lines + *code * t->stride + c;
        const float *later = t->lines + code[ahead] * t->stride + c;
        __builtin_prefetch(later);
        if (vectors > 2) __builtin_prefetch(later + 2 * SC_WIDTH);
        for (int v = 0; v < vectors; v++) sums[v] += SC_AT(line + v * SC_WIDTH);
    }
    for (int v = 0; v < vectors; v++) SC_AT(scores + c + v * SC_WIDTH) = sums[v];
}

SC_INLINE void add_lists(const sc_table *t, const uint32_t *codes, ptrdiff_t length,
                         float *scores) {
    const ptrdiff_t stride = t->stride;
    float listed = 0;
    memcpy(scores, t->priors, stride * sizeof(float));
    for (ptrdiff_t j = 0; j < length; j++) {
        const ptrdiff_t line = t->line_of[codes[j]];
        if (line < 0) continue;
        for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH)
            SC_AT(scores + c) += SC_AT(t->lines + line * stride + c);
    }
    for (ptrdiff_t j = 0; j < length; j++) {
        if (t->line_of[codes[j]] >= 0) continue;
        const uint32_t first = t->starts[codes[j]], end = t->starts[codes[j] + 1];
        for (uint32_t e = first; e < end; e++) scores[t->clusters[e]] += t->gains[e];
        listed += first < end;
    }
    for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH)
        SC_AT(scores + c) += listed * SC_AT(t->floors + c);
}

SC_INLINE int any_above(const float *scores, ptrdiff_t stride, float bar) {
    sc_int64x4 signs = {0};
    for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH) signs |= (sc_int64x4)(bar - SC_AT(scores + c));
    return ((signs[0] | signs[1] | signs[2] | signs[3]) & 0x8000000080000000u) != 0;
}

/* Row i's scores go to scores + i * step, so a step of 0 keeps none. A row keeps its label
   unless another cluster beats that one by more than `margin`. */
SC_INLINE void place_rows(const sc_table *t, ptrdiff_t size, const int64_t *starts,
                          const uint32_t *codes, const float *numbers, float margin,
                          int32_t *labels, float *scores, ptrdiff_t step) {
    const ptrdiff_t stride = t->stride, columns = t->normals.columns;
    for (ptrdiff_t i = 0; i < size; i++, scores += step, numbers += columns) {
        const uint32_t *row = codes + starts[i];
        const ptrdiff_t length = starts[i + 1] - starts[i];
        const ptrdiff_t ahead = starts[i + 1] + SC_AHEAD <= starts[size] ? SC_AHEAD : 0;
        ptrdiff_t c = 0;
        if (t->line_of) {
            add_lists(t, row, length, scores);
        } else {
            for (; stride - c > 4 * SC_WIDTH; c += 4 * SC_WIDTH)
                add_lines(t, row, length, c, 4, ahead, scores);
            switch ((stride - c) / SC_WIDTH) {
                case 1: add_lines(t, row, length, c, 1, ahead, scores); break;
                case 2: add_lines(t, row, length, c, 2, ahead, scores); break;
                case 3: add_lines(t, row, length, c, 3, ahead, scores); break;
                default: add_lines(t, row, length, c, 4, ahead, scores);
            }
        }
        int usable = length > 0;
        if (columns) {
            for (ptrdiff_t j = 0; j < columns && !usable; j++) usable = numbers[j] == numbers[j];
            float residuals[SC_MOST_LINKED];
            sc_residuals(&t->normals, numbers, residuals);
            for (c = 0; c < stride; c += SC_WIDTH)
                SC_AT(scores + c) += sc_densities(&t->normals, numbers, residuals, stride, c);
        }
        if (!usable) {
            labels[i] = -1;
        } else if (labels[i] < 0 || any_above(scores, stride, scores[labels[i]] + margin)) {
            sc_floats tops = SC_AT(scores);
            for (c = SC_WIDTH; c < stride; c += SC_WIDTH) tops = sc_larger(tops, SC_AT(scores + c));
            const float top = sc_largest(tops);
            for (c = 0; c < stride - 1 && scores[c] != top;) c++;
            labels[i] = (int32_t)c;
        }
    }
}

/* Items alone in up to 32 clusters are the usual case. Told so, the compiler drops most loops. */
SC_INLINE void place(const sc_table *t, ptrdiff_t size, const int64_t *starts,
                     const uint32_t *codes, const float *numbers, float margin, int32_t *labels,
                     float *scores, ptrdiff_t step) {
#define SC_PLAIN(width)                                                               \
    case width: {                                                                     \
        const sc_table plain = {.stride = width, .priors = t->priors, .lines = t->lines}; \
        place_rows(&plain, size, starts, codes, numbers, margin, labels, scores, step); \
        break;                                                                        \
    }
    switch (t->line_of || t->normals.columns ? 0 : t->stride) {
        SC_PLAIN(8) SC_PLAIN(16) SC_PLAIN(24) SC_PLAIN(32)
        default: place_rows(t, size, starts, codes, numbers, margin, labels, scores, step);
    }
#undef SC_PLAIN
}
SC_BOTH_PATHS(place,
              (const sc_table *t, ptrdiff_t size, const int64_t *starts, const uint32_t *codes,
               const float *numbers, float margin, int32_t *labels, float *scores,
               ptrdiff_t step),
              (t, size, starts, codes, numbers, margin, labels, scores, step))

#endif
