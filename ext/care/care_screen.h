/* CARE's screen, compiled once for each processor path. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "care.h"
#include "simd.h"

#define CARE_MOST_LANES 8

typedef struct {
    const float *values; /* one column after another; NaN is a gap */
    int rows, keep, size, rank;
    float gate;
    const int32_t *sets;
    int64_t count;
    float *objectives;
} care_screening;

#define NAME(name) care_##name##_portable
#define LANES 4
#define TARGET
#include "care_lanes.h"

#define NAME(name) care_##name##_avx2
#define LANES (SC_HAS_AVX2 ? CARE_MOST_LANES : 4)
#define TARGET SC_AVX2
#include "care_lanes.h"
