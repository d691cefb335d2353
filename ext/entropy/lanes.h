/* Arithmetic on eight clusters at once. Each lane rounds as a lone float would, so the code that
   the compiler makes for AVX2 and the code it makes for any other processor agree to the bit. */
#ifndef STREAMCLUST_LANES_H
#define STREAMCLUST_LANES_H

#include "entropy.h"

/* These functions are always inlined, so no vector is ever passed in a call. */
#pragma GCC diagnostic ignored "-Wpsabi"

#define SC_WIDTH 8
typedef float sc_floats __attribute__((vector_size(32), aligned(4), may_alias));
typedef uint16_t sc_shorts __attribute__((vector_size(16), aligned(2), may_alias));
#define SC_AT(address) (*(sc_floats *)(address))

SC_INLINE sc_floats sc_all(float x) { return (sc_floats){x, x, x, x, x, x, x, x}; }

/* By the sign of the difference: compilers take a comparison this wide apart, lane by lane. */
SC_INLINE sc_floats sc_larger(sc_floats a, sc_floats b) {
    sc_int32x8 less = (sc_int32x8)(a - b) >> 31;
    return (sc_floats)(((sc_int32x8)a & ~less) | ((sc_int32x8)b & less));
}

SC_INLINE float sc_largest(sc_floats a) {
    a = sc_larger(a, (sc_floats){a[4], a[5], a[6], a[7], a[0], a[1], a[2], a[3]});
    a = sc_larger(a, (sc_floats){a[2], a[3], a[0], a[1], a[6], a[7], a[4], a[5]});
    return a[0] > a[1] ? a[0] : a[1];
}

SC_INLINE float sc_top(const float *scores, ptrdiff_t stride) {
    sc_floats tops = SC_AT(scores);
    for (ptrdiff_t c = SC_WIDTH; c < stride; c += SC_WIDTH) tops = sc_larger(tops, SC_AT(scores + c));
    return sc_largest(tops);
}

/* The first place of the `top` score, found without a branch on the scores. */
SC_INLINE int32_t sc_place_of(float top, const float *scores, ptrdiff_t stride) {
    sc_floats places = sc_all(1 - stride);
    sc_floats here = {0, -1, -2, -3, -4, -5, -6, -7};
    for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH, here -= SC_WIDTH) {
        sc_int32x8 lower = (sc_int32x8)(SC_AT(scores + c) - top + 0.0f) >> 31;
        places = sc_larger(places, here + __builtin_convertvector(lower, sc_floats) * (float)stride);
    }
    return (int32_t)-sc_largest(places);
}

/* Calls `work(vectors)` with a constant from 1 to 4, moving c through all the clusters. */
#define SC_BY_FOURS(c, stride, work)                         \
    for (; stride - c > 4 * SC_WIDTH; c += 4 * SC_WIDTH) work(4); \
    switch ((stride - c) / SC_WIDTH) {                       \
        case 1: work(1); break;                              \
        case 2: work(2); break;                              \
        case 3: work(3); break;                              \
        default: work(4);                                    \
    }

SC_INLINE float sc_total(sc_floats a) {
    return ((a[0] + a[4]) + (a[2] + a[6])) + ((a[1] + a[5]) + (a[3] + a[7]));
}

/* Bring positive x near 1, adding the powers of two that it loses to `twos`. */
SC_INLINE sc_floats sc_near_one(sc_floats x, sc_int32x8 *twos) {
    const int32_t root_half = 0x3F3504F3;
    sc_int32x8 above = (sc_int32x8)x - root_half;
    *twos += above >> 23;
    return (sc_floats)((above & 0x7FFFFF) + root_half);
}

/* log(x * 2^twos), for positive x. */
SC_INLINE sc_floats sc_logs(sc_floats x, sc_int32x8 twos) {
    x = sc_near_one(x, &twos);
    sc_floats z = (x - 1) / (x + 1), y = z * z;
    return __builtin_convertvector(twos, sc_floats) * (float)SC_LN2
           + z * (2 + y * (2.0f / 3 + y * (2.0f / 5 + y * (2.0f / 7))));
}

/* exp(x) for x <= 0. It stops short of 0, since subnormal numbers are slow. */
SC_INLINE sc_floats sc_exps(sc_floats x) {
    const float round = 12582912; /* adding it leaves a whole number in the low bits */
    x = sc_larger(x, sc_all(-30));
    sc_floats twos = x * (float)(1 / SC_LN2) + round, r = x - (twos - round) * (float)SC_LN2;
    sc_floats scale = (sc_floats)((((sc_int32x8)twos + 127) & 0xFF) << 23);
    return scale * (1 + r * (1 + r * (0.5f + r * (1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120))))));
}

/* The most columns that may be correlated. */
#define SC_MOST_LINKED 64

/* Each cluster's distribution of the numbers. normals.pyx makes and explains the tables. */
typedef struct {
    ptrdiff_t columns, width;
    const float *means, *sharpness, *peaks; /* [column][cluster] */
    const float *links; /* [column][width], and then the variances; NULL if there are none */
    float stray_cost, stray_share;
} sc_normals;

/* A row's numbers, each less what the columns before it predict. A missing one is taken as 0. */
SC_INLINE void sc_residuals(const sc_normals *n, const float *numbers, int whole, float *residuals) {
    for (ptrdiff_t j = 0; n->links && j < n->width; j += SC_WIDTH) {
        sc_floats total = {0};
        for (ptrdiff_t l = 0; l < n->columns && l < j + SC_WIDTH; l++)
            if (whole || numbers[l] == numbers[l])
                total += numbers[l] * SC_AT(n->links + l * n->width + j);
        SC_AT(residuals + j) = total;
    }
}

/* The log density of a row's numbers in the clusters from c on. NaN is a missing number. */
SC_INLINE sc_floats sc_densities(const sc_normals *n, const float *numbers, const float *residuals,
                                 int whole, ptrdiff_t stride, ptrdiff_t c) {
    sc_floats total = {0}, gaps[SC_MOST_LINKED];
    ptrdiff_t missing[SC_MOST_LINKED], count = 0;
    const float *values = n->links ? residuals : numbers;
    for (ptrdiff_t j = 0; j < n->columns; j++, c += stride) {
        sc_floats gap = values[j] - SC_AT(n->means + c), sharpness = SC_AT(n->sharpness + c);
        sc_floats peak = SC_AT(n->peaks + c);
        if (count) {
            /* A missing number is whatever the cluster expects, and leaves this one less sure. */
            const float *variances = n->links + n->columns * n->width;
            float variance = variances[j];
            for (ptrdiff_t m = 0; m < count; m++) {
                const float link = n->links[missing[m] * n->width + j];
                gap -= link * gaps[m];
                variance += link * link * variances[missing[m]];
            }
            sharpness *= variances[j] / variance;
            peak += 0.5f * sc_logs(sc_all(variances[j] / variance), (sc_int32x8){0});
        }
        if (whole || numbers[j] == numbers[j]) {
            sc_floats usual = -(gap * gap) * sharpness;
            total += peak + sc_larger(usual, usual * n->stray_share - n->stray_cost);
        } else if (n->links) {
            gaps[count] = gap;
            missing[count++] = j;
        }
    }
    return total;
}

/* Add that to every cluster's score. A whole row, with no number missing, needs far less code. */
SC_INLINE void sc_add_densities(const sc_normals *n, const float *numbers, ptrdiff_t stride,
                                float *scores) {
    float sum = 0, residuals[SC_MOST_LINKED];
    for (ptrdiff_t j = 0; j < n->columns; j++) sum += numbers[j];
#define SC_ADD(whole)                                                                \
    {                                                                                \
        sc_residuals(n, numbers, whole, residuals);                                  \
        for (ptrdiff_t c = 0; c < stride; c += SC_WIDTH)                             \
            SC_AT(scores + c) += sc_densities(n, numbers, residuals, whole, stride, c); \
    }
    if (sum == sum) SC_ADD(1) else SC_ADD(0)
#undef SC_ADD
}

#endif
