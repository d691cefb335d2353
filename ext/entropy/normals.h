/* The last steps of standardising numbers. normals.pyx has the rules. */
#ifndef STREAMCLUST_NORMALS_H
#define STREAMCLUST_NORMALS_H

#include "entropy.h"

/* The loops have no branch, so the compiler makes vector code of them. NaN stays NaN. */
SC_INLINE void to_grid(double *values, ptrdiff_t size, double shift, double centre, double spread,
                       double grid) {
    const double round = 6755399441055744.0, step = 1 / grid; /* adding it leaves a whole number */
    if (shift == shift)
        for (ptrdiff_t i = 0; i < size; i++) values[i] = sc_log(values[i] + shift) + 0 * values[i];
    for (ptrdiff_t i = 0; i < size; i++)
        values[i] = (((values[i] - centre) / spread * grid + round) - round) * step;
}
SC_BOTH_PATHS(to_grid,
              (double *values, ptrdiff_t size, double shift, double centre, double spread,
               double grid),
              (values, size, shift, centre, spread, grid))

#endif
