/* Scores rows against a fixed table. placing.pyx describes the table. */
#ifndef STREAMCLUST_PLACING_H
#define STREAMCLUST_PLACING_H

#include "lanes.h"

typedef struct {
    ptrdiff_t stride;
    ptrdiff_t ahead; /* how many items early to fetch a line; 0 if all stay in the cache */
    const float *priors, *floors; /* [cluster] */
    const float *lines;           /* [line][cluster] */
    /* NULL if item i has line i. Otherwise its line, or -1 and the entries from starts[i]. */
    const int32_t *line_of;
    const uint32_t *starts;
    const int32_t *clusters;
    const float *gains;
    sc_normals normals;
} sc_table;

/* Set `vectors` vectors of scores from c on. As a constant, it keeps the sums in registers. */
SC_INLINE void add_lines(const sc_table *t, const uint32_t *codes, ptrdiff_t length, ptrdiff_t c,
                         int vectors, ptrdiff_t ahead, float *scores) {
    sc_floats sums[4];
    for (int v = 0; v < vectors; v++) sums[v] = SC_AT(t->priors + c + v * SC_WIDTH);
    const uint32_t *code = codes;
    for (; !ahead && code + 4 <= codes + length; code += 4)
        for (int j = 0; j < 4; j++)
            for (int v = 0; v < vectors; v++)
                sums[v] += SC_AT(t->lines + code[j] * t->stride + c + v * SC_WIDTH);
    for (; code < codes + length; code++) {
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
        const ptrdiff_t ahead = starts[i + 1] + t->ahead <= starts[size] ? t->ahead : 0;
        ptrdiff_t c = 0;
        if (t->line_of) {
            add_lists(t, row, length, scores);
        } else {
#define SC_LINES(vectors) add_lines(t, row, length, c, vectors, ahead, scores)
            SC_BY_FOURS(c, stride, SC_LINES)
#undef SC_LINES
        }
        int usable = length > 0;
        if (columns) {
            for (ptrdiff_t j = 0; j < columns && !usable; j++) usable = numbers[j] == numbers[j];
            sc_add_densities(&t->normals, numbers, stride, scores);
        }
        if (!usable) {
            labels[i] = -1;
        } else if (labels[i] < 0 || any_above(scores, stride, scores[labels[i]] + margin)) {
            labels[i] = sc_place_of(sc_top(scores, stride), scores, stride);
        }
    }
}

/* Up to 32 clusters are the usual case. Told how many, the compiler drops most loops. */
SC_INLINE void place(const sc_table *t, ptrdiff_t size, const int64_t *starts,
                     const uint32_t *codes, const float *numbers, float margin, int32_t *labels,
                     float *scores, ptrdiff_t step) {
#define SC_PLACE(...)                                                                   \
    {                                                                                   \
        const sc_table known = {                                                        \
            .ahead = t->ahead, .priors = t->priors, .lines = t->lines, __VA_ARGS__};    \
        place_rows(&known, size, starts, codes, numbers, margin, labels, scores, step); \
        break;                                                                          \
    }
    switch (t->line_of ? 0 : t->normals.columns ? -t->stride : t->stride) {
        case 8: SC_PLACE(.stride = 8)
        case 16: SC_PLACE(.stride = 16)
        case 24: SC_PLACE(.stride = 24)
        case 32: SC_PLACE(.stride = 32)
        case -8: SC_PLACE(.stride = 8, .normals = t->normals)
        case -16: SC_PLACE(.stride = 16, .normals = t->normals)
        default: place_rows(t, size, starts, codes, numbers, margin, labels, scores, step);
    }
#undef SC_PLACE
}
SC_BOTH_PATHS(place,
              (const sc_table *t, ptrdiff_t size, const int64_t *starts, const uint32_t *codes,
               const float *numbers, float margin, int32_t *labels, float *scores,
               ptrdiff_t step),
              (t, size, starts, codes, numbers, margin, labels, scores, step))

#endif
