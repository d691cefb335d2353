/* What CARE's screen and its exact test must agree on. */
#ifndef STREAMCLUST_CARE_H
#define STREAMCLUST_CARE_H

#define CARE_MAX_SIZE 12
/* The first fit leaves out rows whose mean square, in standard units, is above this. */
#define CARE_NEAR 16.0f

/* Whether to refit once more, after a round that took the objective from `before` to `now`. */
static inline int care_promising(int round, double before, double now, double gate) {
    return round < 2 || (round < 30 && now < before * (now < 3 * gate ? 0.98 : 0.93));
}

#endif
