# Fitting a plane to some rows of a few columns. LAPACK would do, but it costs more to call than
# these small problems take, and its last digits differ between processors.

from libc.math cimport INFINITY, copysign, fabs, sqrt


cdef extern from "care.h" nogil:
    enum:
        MAX "CARE_MAX_SIZE"
    const float CARE_NEAR
    bint care_promising(int round, double before, double now, double gate)


ctypedef struct Moments:
    int size
    double count
    double mean[MAX]
    # Sums of products about the mean, in the lower triangle.
    double scatter[MAX][MAX]


ctypedef struct Plane:
    double objective
    double mean[MAX]
    double deviation[MAX]
    # Unit eigenvectors of the correlation matrix, from the least eigenvalue up.
    double normal[MAX][MAX]


cdef inline double minor_sum(
    int size, int rank, double[MAX][MAX] c, double[MAX][MAX] v
) noexcept nogil:
    """The sum of the `rank` least eigenvalues of `c`, which is spent. `v` may be NULL."""
    cdef int _sweep, p, q, r
    cdef double off, gap, t, cosine, sine, x, y, total = 0
    cdef bint rotated
    if v != NULL:
        for p in range(size):
            for q in range(size):
                v[p][q] = p == q
    for _sweep in range(30):
        rotated = False
        for p in range(size):
            for q in range(p + 1, size):
                off = c[p][q]
                if not fabs(off) > 1e-16:
                    continue
                rotated = True
                gap = 0.5 * (c[q][q] - c[p][p])
                t = off / (gap + copysign(sqrt(gap * gap + off * off), gap))
                cosine = 1 / sqrt(1 + t * t)
                sine = t * cosine
                c[p][p] -= t * off
                c[q][q] += t * off
                c[p][q] = c[q][p] = 0
                for r in range(size):
                    if v != NULL:
                        x, y = v[p][r], v[q][r]
                        v[p][r], v[q][r] = cosine * x - sine * y, sine * x + cosine * y
                    if r != p and r != q:
                        x, y = c[p][r], c[q][r]
                        c[p][r] = c[r][p] = cosine * x - sine * y
                        c[q][r] = c[r][q] = sine * x + cosine * y
        if not rotated:
            break
    for p in range(rank):
        for q in range(p + 1, size):
            if c[q][q] < c[p][p]:
                c[p][p], c[q][q] = c[q][q], c[p][p]
                for r in range(size if v != NULL else 0):
                    v[p][r], v[q][r] = v[q][r], v[p][r]
        total += c[p][p]
    return 0 if total < 0 else total


cdef inline double minor_of(const Moments *m, int rank, int without, Plane *plane) noexcept nogil:
    """`minor_sum` of the correlations, less one column or (-1) none. Fills `plane`, if given.

    Infinite where there are too few rows or a column is constant on them.
    """
    cdef double c[MAX][MAX]
    cdef double root[MAX]
    cdef int a, b, i, j
    if m.count <= m.size - rank + 1:
        return INFINITY
    for a in range(m.size):
        if not 1e-20 * m.count * (m.mean[a] * m.mean[a]) < m.scatter[a][a] < INFINITY:
            return INFINITY
        root[a] = sqrt(m.scatter[a][a])
        for b in range(a + 1):
            if a != without and b != without:
                i, j = a - (0 <= without < a), b - (0 <= without < b)
                c[i][j] = c[j][i] = m.scatter[a][b] / (root[a] * root[b])
    if plane == NULL:
        return minor_sum(m.size - (without >= 0), rank, c, NULL)
    for a in range(m.size):
        plane.mean[a] = m.mean[a]
        plane.deviation[a] = root[a] / sqrt(m.count)
    return minor_sum(m.size, rank, c, plane.normal)


cdef inline bint fit_plane(const Moments *m, int rank, Plane *plane) noexcept nogil:
    """Whether the rows have a plane. If not, `plane` is left as it was."""
    cdef double minor = minor_of(m, rank, -1, plane)
    if minor < INFINITY:
        plane.objective = minor / m.size
    return minor < INFINITY


cdef inline double diagonal_bound(const Moments *m, int rank) noexcept nogil:
    """The paper's Proposition 4.2: the covariance's objective is at most that of its diagonal."""
    cdef double least = 0, trace = 0
    cdef int a, b, below
    for a in range(m.size):
        below = 0
        for b in range(m.size):
            below += m.scatter[b][b] < m.scatter[a][a] or (
                m.scatter[b][b] == m.scatter[a][a] and b < a
            )
        trace += m.scatter[a][a]
        if below < rank:
            least += m.scatter[a][a]
    return least / trace


cdef inline double select(double *values, int count, int place) noexcept nogil:
    """The value that sorting would put at `place`. Reorders `values`, which hold no NaN."""
    cdef int low = 0, high = count, i, split
    cdef double pivot, x
    while True:
        pivot = values[(low + high) // 2]
        # Both passes swap whatever the comparison says, as a branch on it cannot be predicted.
        split = low
        for i in range(low, high):
            x = values[i]
            values[i], values[split] = values[split], x
            split += x < pivot
        if place < split:
            high = split
            continue
        low = split
        for i in range(low, high):
            x = values[i]
            values[i], values[low] = values[low], x
            low += x == pivot
        if place < low:
            return pivot
