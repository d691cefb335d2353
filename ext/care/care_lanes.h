/* CARE's keep-and-refit loop, run on LANES column sets at once, one to each vector lane.
 *
 * care_screen.h includes this once for each processor path. No arithmetic crosses lanes, so a
 * set's result depends neither on the width of the vectors nor on its neighbours. A lane whose
 * set has settled takes the next set while the others go on.
 */

typedef float NAME(floats) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t NAME(ints) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define F NAME(floats)
#define I NAME(ints)
#define INLINE TARGET static inline __attribute__((always_inline))
#define PICK(mask, yes, no) (((mask) & (I)(yes)) | (~(mask) & (I)(no)))

INLINE F NAME(root)(F x) {
    for (int lane = 0; lane < LANES; lane++) x[lane] = __builtin_sqrtf(x[lane]);
    return x;
}

/* Means, reciprocal deviations and correlations of the rows that score no more than `cut`. */
INLINE void NAME(moments)(const int d, int rows, const F *x, const F *score, F cut, F *mean,
                          F *scale, F c[][CARE_MAX_SIZE]) {
    F sum[CARE_MAX_SIZE], cross[CARE_MAX_SIZE][CARE_MAX_SIZE];
    I count = {0};
    for (int a = 0; a < d; a++) {
        sum[a] = (F){0};
        for (int b = 0; b <= a; b++) cross[a][b] = (F){0};
    }
    for (int row = 0; row < rows; row++) {
        I kept = score[row] <= cut; /* never a row with a gap, whose score is NaN */
        F v[CARE_MAX_SIZE];
        count -= kept;
        for (int a = 0; a < d; a++) {
            v[a] = (F)(kept & (I)x[row * d + a]);
            sum[a] += v[a];
            for (int b = 0; b <= a; b++) cross[a][b] += v[a] * v[b];
        }
    }
    F share = 1.0f / __builtin_convertvector(count, F);
    for (int a = 0; a < d; a++) {
        mean[a] = sum[a] * share;
        scale[a] = 1.0f / NAME(root)(cross[a][a] * share - mean[a] * mean[a]);
        for (int b = 0; b <= a; b++)
            c[a][b] = c[b][a] = (cross[a][b] * share - mean[a] * mean[b]) * scale[a] * scale[b];
    }
}

/* Jacobi rotations. The `rank` least eigenvalues end first on the diagonal, with v's rows. */
INLINE void NAME(eigen)(const int d, int rank, F c[][CARE_MAX_SIZE], F v[][CARE_MAX_SIZE]) {
    const I sign = (I){0} + INT32_MIN;
    for (int a = 0; a < d; a++)
        for (int b = 0; b < d; b++) v[a][b] = (F){0} + (float)(a == b);
    for (int sweep = 0; sweep < (d == 2 ? 1 : d <= 4 ? 3 : 5); sweep++)
        for (int p = 0; p < d; p++)
            for (int q = p + 1; q < d; q++) {
                /* Tiny entries become zero: their squares would be subnormal, which is slow. */
                F off = (F)((I)c[p][q] & ~((F)((I)c[p][q] & ~sign) < 1e-7f));
                F gap = 0.5f * (c[q][q] - c[p][p]);
                F reach = (F)((I)gap & ~sign) + NAME(root)(gap * gap + off * off) + 1e-15f;
                F t = (F)((I)(off / reach) ^ ((I)gap & sign));
                F cosine = 1.0f / NAME(root)(1.0f + t * t), sine = t * cosine;
                c[p][p] -= t * off;
                c[q][q] += t * off;
                c[p][q] = c[q][p] = (F){0};
                for (int r = 0; r < d; r++) {
                    F vp = v[p][r], vq = v[q][r], cp = c[p][r], cq = c[q][r];
                    v[p][r] = cosine * vp - sine * vq;
                    v[q][r] = sine * vp + cosine * vq;
                    if (r == p || r == q) continue;
                    c[p][r] = c[r][p] = cosine * cp - sine * cq;
                    c[q][r] = c[r][q] = sine * cp + cosine * cq;
                }
            }
    for (int p = 0; p < rank; p++)
        for (int q = p + 1; q < d; q++) {
            I swap = c[q][q] < c[p][p];
            F value = c[p][p];
            c[p][p] = (F)PICK(swap, c[q][q], value);
            c[q][q] = (F)PICK(swap, value, c[q][q]);
            for (int r = 0; r < d; r++) {
                F entry = v[p][r];
                v[p][r] = (F)PICK(swap, v[q][r], entry);
                v[q][r] = (F)PICK(swap, entry, v[q][r]);
            }
        }
}

/* The share of each row's squared length that lies in the minor directions, which orders rows
 * as the paper's ratio does. A fresh lane has no directions yet, and gets the length itself. */
INLINE void NAME(scores)(const int d, int rank, int rows, const F *x, I fresh, const F *mean,
                         const F *scale, F v[][CARE_MAX_SIZE], F *restrict score) {
    for (int row = 0; row < rows; row++) {
        F z[CARE_MAX_SIZE], length = (F){0} + 1e-12f, minor = {0};
        for (int a = 0; a < d; a++) {
            z[a] = (x[row * d + a] - mean[a]) * scale[a];
            length += z[a] * z[a];
        }
        for (int k = 0; k < rank; k++) {
            F along = z[0] * v[k][0];
            for (int a = 1; a < d; a++) along += z[a] * v[k][a];
            minor += along * along;
        }
        score[row] = (F)PICK(fresh, length, minor / length);
    }
}

/* The least cut, of 512 from 2^-16 to 1, that keeps `keep` rows. Floats sort as their bits do. */
INLINE F NAME(cut)(int rows, int keep, const F *score) {
    I cut = (I)((F){0} + 1.0f);
    for (int32_t step = 8 << 23; step >= 1 << 18; step >>= 1) {
        I lower = cut - step, even = {0}, odd = {0};
        int row = 0;
        for (; row + 1 < rows; row += 2) {
            even -= score[row] <= (F)lower;
            odd -= score[row + 1] <= (F)lower;
        }
        if (row < rows) even -= score[row] <= (F)lower;
        cut = PICK(even + odd >= keep, lower, cut);
    }
    return (F)cut;
}

INLINE void NAME(run)(const int d, const int rank, const care_screening *job, float *work) {
    const int rows = job->rows;
    F *score = (F *)work, *x = score + rows;
    F mean[CARE_MAX_SIZE] = {0}, scale[CARE_MAX_SIZE] = {0};
    F c[CARE_MAX_SIZE][CARE_MAX_SIZE], v[CARE_MAX_SIZE][CARE_MAX_SIZE] = {0};
    int32_t loaded[LANES][CARE_MAX_SIZE];
    int64_t held[LANES], next = 0;
    int round[LANES], busy = 0;
    memset(loaded, -1, sizeof loaded);
    memset(held, -1, sizeof held);
    while (busy || next < job->count) {
        I fresh = {0};
        for (int lane = 0; lane < LANES && next < job->count; lane++) {
            if (held[lane] >= 0) continue;
            for (int a = 0; a < d; a++) {
                int32_t column = job->sets[next * d + a];
                const float *values = job->values + (int64_t)column * rows;
                float *into = (float *)(x + a) + lane;
                if (loaded[lane][a] != column)
                    for (int row = 0; row < rows; row++) into[row * d * LANES] = values[row];
                loaded[lane][a] = column;
                mean[a][lane] = 0.0f;
                scale[a][lane] = 1.0f;
            }
            job->objectives[next] = INFINITY;
            held[lane] = next++;
            fresh[lane] = -1;
            round[lane] = 0;
            busy++;
        }
        NAME(scores)(d, rank, rows, x, fresh, mean, scale, v, score);
        F cut = (F)PICK(fresh, (F){0} + CARE_NEAR * d, NAME(cut)(rows, job->keep, score));
        NAME(moments)(d, rows, x, score, cut, mean, scale, c);
        NAME(eigen)(d, rank, c, v);
        F minor = c[0][0];
        for (int k = 1; k < rank; k++) minor += c[k][k];
        for (int lane = 0; lane < LANES; lane++) {
            if (held[lane] < 0) continue;
            float *best = job->objectives + held[lane], now = minor[lane] / d;
            int goes_on = now > job->gate && care_promising(round[lane]++, *best, now, job->gate);
            if (now < *best) *best = now;
            if (!goes_on) held[lane] = -1, busy--;
        }
    }
}

/* The usual shapes get loops of known length, which the compiler keeps in registers. */
TARGET static void NAME(screen)(const care_screening *job, float *work) {
    switch (job->rank == 1 ? job->size : 0) {
    case 2: NAME(run)(2, 1, job, work); break;
    case 3: NAME(run)(3, 1, job, work); break;
    case 4: NAME(run)(4, 1, job, work); break;
    case 5: NAME(run)(5, 1, job, work); break;
    default: NAME(run)(job->size, job->rank, job, work);
    }
}

#undef F
#undef I
#undef INLINE
#undef PICK
#undef NAME
#undef LANES
#undef TARGET
