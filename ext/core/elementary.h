/* Logarithm and exponential from + - * / alone. Those of libm and NumPy pick their code by
   processor and differ in the last bit, which is enough to break a tie differently. */
#ifndef STREAMCLUST_ELEMENTARY_H
#define STREAMCLUST_ELEMENTARY_H

#include <stdint.h>
#include <string.h>

#define SC_INLINE static inline __attribute__((always_inline))
#define SC_LN2 0.6931471805599453

/* log((1 + z) / (1 - z)) for |z| < 0.18. */
SC_INLINE double sc_log_ratio(double z) {
    double y = z * z, y2 = y * y, y4 = y2 * y2;
    double low = 1.0 + y * (1.0 / 3) + y2 * (1.0 / 5 + y * (1.0 / 7));
    double high = 1.0 / 9 + y * (1.0 / 11) + y2 * (1.0 / 13 + y * (1.0 / 15));
    return 2 * z * (low + y4 * (high + y4 * (1.0 / 17 + y * (1.0 / 19))));
}

/* For positive, finite x. */
SC_INLINE double sc_log(double x) {
    const uint64_t root_half = 0x3FE6A09E667F3BCDu, one = 0x3FF0000000000000u;
    uint64_t bits, exponent;
    memcpy(&bits, &x, 8);
    exponent = (bits + (one - root_half)) >> 52;
    bits = bits + one - (exponent << 52);
    memcpy(&x, &bits, 8);
    return ((int)exponent - 1023) * SC_LN2 + sc_log_ratio((x - 1) / (x + 1));
}

/* log(1 + x) for x >= 0, accurate when x is tiny. */
SC_INLINE double sc_log1p(double x) {
    return x < 0.4 ? sc_log_ratio(x / (2 + x)) : sc_log(1 + x);
}

/* For -700 < x < 700. */
SC_INLINE double sc_exp(double x) {
    const double round = 6755399441055744.0; /* adding it leaves a whole number in the low bits */
    double scale = x * (1 / SC_LN2) + round, r = x - (scale - round) * SC_LN2;
    double r2 = r * r, r4 = r2 * r2;
    double low = 1 + r + r2 * (1.0 / 2 + r * (1.0 / 6));
    double middle = 1.0 / 24 + r * (1.0 / 120) + r2 * (1.0 / 720 + r * (1.0 / 5040));
    double high = 1.0 / 40320 + r * (1.0 / 362880) + r2 * (1.0 / 3628800 + r * (1.0 / 39916800));
    uint64_t bits;
    memcpy(&bits, &scale, 8);
    bits = (bits + 1023) << 52;
    memcpy(&scale, &bits, 8);
    return scale * (low + r4 * (middle + r4 * (high + r4 * (1.0 / 479001600))));
}

#endif
