"""CARE's full test of one column set on the sample, in double precision.

Distances are from the current plane, in standard deviations of the rows that it was fitted to.
"""

from libc.math cimport INFINITY, NAN, isnan, log, sqrt
from libc.stdint cimport int32_t, uint32_t, uint64_t

from streamclust._ext.care_plane cimport (
    CARE_NEAR,
    MAX,
    Moments,
    Plane,
    care_promising,
    diagonal_bound,
    fit_plane,
    minor_of,
    minor_sum,
    select,
)

import numpy as np

from streamclust._ext.care_screen import check_sets

# Distances below this are rounding errors of the arithmetic.
cdef double EXACT = 1e-9
# A row this near supports even an exact relation: data is rounded too, as to cents.
cdef double CLOSE = 1e-3
# A column with this share of the variance is constant. Any more may be a real, small spread
# that rows elsewhere in the table dwarf.
cdef double FLAT = 1e-18
# Three standard deviations of normal noise, in medians of its size.
cdef double NOISE_REACH = 4.45


ctypedef struct Rules:
    # The first `rows` of the sample are used, and `keep` of them must stay.
    int rows, keep
    # The greatest objective that passes.
    double gate
    # Leaving out any column must multiply the minor variance by this.
    double need
    # The least share of the rows that chance would leave off the plane that must be on it.
    double excess
    # The least log odds against chance.
    double evidence


cdef class Examiner:
    """Tests sets one at a time, without the GIL. Each thread needs its own."""

    cdef const double[:, ::1] values, correlations
    cdef const double[::1] modes
    cdef int rank, size
    cdef double epsilon
    cdef bint successive
    cdef Rules first, final

    # The set in hand: its rows without a gap, those of them in use, and a score for each.
    cdef double[:, ::1] x
    cdef int count
    cdef double[::1] score, spare
    cdef Moments moments
    cdef Plane plane
    cdef double core, tolerance, least
    cdef bint whole

    def __init__(self, values, modes, correlations, rank, epsilon, successive, first, final):
        self.values, self.modes, self.correlations = values, modes, correlations
        self.rank, self.epsilon, self.successive = rank, epsilon, successive
        self.first, self.final = first, final
        columns, rows = values.shape
        if modes.shape != (columns,) or correlations.shape != (columns, columns):
            raise ValueError("the arrays disagree on the number of columns")
        if not all(0 < each["keep"] <= each["rows"] <= rows for each in (first, final)):
            raise ValueError("the rules ask for rows that the sample lacks")
        self.x = np.empty((rows, MAX))
        self.score, self.spare = np.empty((2, rows))

    def examine(self, const int32_t[:, ::1] sets, int starts=0):
        """The sets that pass, each as a dictionary that describes its plane.

        A set that fails the rule of deletion is given so many other `starts`.
        """
        cdef Py_ssize_t s = 0
        check_sets(sets, self.values.shape[0], self.rank)
        self.size = self.moments.size = sets.shape[1]
        passed = []
        while True:
            with nogil:
                while s < sets.shape[0] and not self.passes(&sets[s, 0], starts):
                    s += 1
            if s == sets.shape[0]:
                return passed
            passed.append({
                "columns": list(sets[s]),
                "objective": self.plane.objective,
                "whole": self.whole,
                "mean": [self.plane.mean[a] for a in range(self.size)],
                "normals": [
                    [self.plane.normal[k][a] / self.plane.deviation[a] for a in range(self.size)]
                    for k in range(self.rank)
                ],
                "core": self.core,
                "tolerance": self.tolerance,
                "least": self.least,
            })
            s += 1

    cdef bint passes(self, const int32_t *columns, int starts) noexcept nogil:
        self.whole = self.holds_on_every_row(columns)
        if self.load(columns, &self.first) and self.delete_points() and self.confirm(columns):
            return True
        if self.whole and self.load(columns, &self.final) and self.fit_all():
            if self.find_band() and self.is_telling(columns, &self.final):
                return True
        if starts and self.load(columns, &self.first):
            return self.restart(starts) and self.confirm(columns)
        return False

    cdef bint confirm(self, const int32_t *columns) noexcept nogil:
        """Take a plane that passes on the first rows to the whole sample."""
        if not self.whole and self.first.rows < self.final.rows:
            # Most sets that get here are dismissed on these few rows, at a fraction of the cost.
            self.measure(False)
            self.tolerance = self.cut_keeping(self.first.keep)
            if not self.is_telling(columns, &self.first):
                return False
        if not self.load(columns, &self.final):
            return False
        self.settle(self.final.keep)
        return self.find_band() and self.is_telling(columns, &self.final)

    cdef bint holds_on_every_row(self, const int32_t *columns) noexcept nogil:
        """From the whole table's correlations; for columns with gaps, from the sample."""
        cdef double c[MAX][MAX]
        cdef int a, b
        for a in range(self.size):
            if isnan(self.correlations[columns[a], columns[a]]):
                self.load(columns, &self.final)
                return self.fit_all() and self.plane.objective <= self.epsilon
            for b in range(self.size):
                c[a][b] = self.correlations[columns[a], columns[b]]
        return minor_sum(self.size, self.rank, c, NULL) <= self.epsilon * self.size

    cdef bint load(self, const int32_t *columns, const Rules *rules) noexcept nogil:
        """Take up the rows that have no gap, and say whether there are enough."""
        cdef int row, a
        cdef bint gap
        self.count = 0
        for row in range(rules.rows):
            gap = False
            for a in range(self.size):
                self.x[self.count, a] = self.values[columns[a], row]
                gap |= isnan(self.x[self.count, a]) != 0
            self.count += not gap
        return self.count >= rules.keep

    # Fitting

    cdef void gather(self, double cut) noexcept nogil:
        """The moments of the rows that score no more than `cut`."""
        cdef Moments m
        cdef double z[MAX]
        cdef int row, a, b, i, kept = 0
        cdef int32_t *chosen = <int32_t *> &self.spare[0]
        for row in range(self.count):
            chosen[kept] = row
            kept += self.score[row] <= cut
        m.size, m.count = self.size, kept
        for a in range(m.size):
            m.mean[a] = 0
            for i in range(kept):
                m.mean[a] += self.x[chosen[i], a]
            m.mean[a] /= kept
            for b in range(a + 1):
                m.scatter[a][b] = 0
        for i in range(kept):
            for a in range(m.size):
                z[a] = self.x[chosen[i], a] - m.mean[a]
                for b in range(a + 1):
                    m.scatter[a][b] += z[a] * z[b]
        self.moments = m

    cdef bint refit(self, double cut) noexcept nogil:
        self.gather(cut)
        return fit_plane(&self.moments, self.rank, &self.plane)

    cdef bint fit_all(self) noexcept nogil:
        self.score[:self.count] = 0
        return self.refit(0)

    cdef double objective_within(self, double cut) noexcept nogil:
        self.gather(cut)
        return minor_of(&self.moments, self.rank, -1, NULL) / self.size

    cdef void measure(self, bint ratio) noexcept nogil:
        """Score each row by its distance from the plane, or by that as a share of its length."""
        cdef double z[MAX]
        cdef double scale[MAX]
        cdef double length, minor
        cdef int row, a
        for a in range(self.size):
            scale[a] = 1 / self.plane.deviation[a]
        for row in range(self.count):
            length = 1e-12
            for a in range(self.size):
                z[a] = (self.x[row, a] - self.plane.mean[a]) * scale[a]
                length += z[a] * z[a]
            minor = self.minor_square(z)
            minor = sqrt(minor / length if ratio else minor)
            self.score[row] = minor if minor < INFINITY else INFINITY

    cdef void measure_from_center(self) noexcept nogil:
        cdef int row, a
        for row in range(self.count):
            self.score[row] = 0
            for a in range(self.size):
                self.score[row] += self.x[row, a] * self.x[row, a]

    cdef inline double minor_square(self, const double *z) noexcept nogil:
        cdef double along, total = 0
        cdef int k, a
        for k in range(self.rank):
            along = 0
            for a in range(self.size):
                along += z[a] * self.plane.normal[k][a]
            total += along * along
        return total

    cdef double cut_keeping(self, int keep) noexcept nogil:
        cdef int row
        for row in range(self.count):
            self.spare[row] = self.score[row]
        return max(EXACT, select(&self.spare[0], self.count, keep - 1))

    # The paper's two rules for deleting points

    cdef bint delete_points(self) noexcept nogil:
        self.measure_from_center()
        if not self.refit(CARE_NEAR * self.size):
            return False
        return self.delete_successively() if self.successive else self.delete_by_distance()

    cdef bint delete_by_distance(self) noexcept nogil:
        cdef double best = INFINITY
        cdef int turn = 0
        while self.plane.objective > self.first.gate:
            if not care_promising(turn, best, self.plane.objective, self.first.gate):
                return False
            best = min(best, self.plane.objective)
            turn += 1
            self.measure(True)
            self.gather(self.cut_keeping(self.first.keep))
            if self.is_flat() or not fit_plane(&self.moments, self.rank, &self.plane):
                return False
        return True

    cdef bint delete_successively(self) noexcept nogil:
        cdef Moments trial
        cdef double z[MAX]
        cdef double best, minor, weight, near = CARE_NEAR * self.size
        cdef int row, worst, a, b
        while self.plane.objective > self.first.gate:
            if self.moments.count <= self.first.keep:
                return False
            trial = self.moments
            trial.count -= 1
            weight = self.moments.count / trial.count
            best, worst = INFINITY, -1
            for row in range(self.count):
                if self.score[row] > near:
                    continue
                for a in range(self.size):
                    z[a] = self.x[row, a] - self.moments.mean[a]
                    for b in range(a + 1):
                        trial.scatter[a][b] = self.moments.scatter[a][b] - weight * z[a] * z[b]
                minor = minor_of(&trial, self.rank, -1, NULL)
                if minor < best:
                    best, worst = minor, row
            if worst < 0:
                return False
            self.score[worst] = INFINITY
            self.gather(near)
            if self.is_flat() or not fit_plane(&self.moments, self.rank, &self.plane):
                return False
        return True

    cdef bint is_flat(self) noexcept nogil:
        """Rows that pass by their variances alone show a constant column, not a relation."""
        return diagonal_bound(&self.moments, self.rank) <= min(self.epsilon, FLAT)

    cdef bint restart(self, int starts) noexcept nogil:
        """Both rules set out from all rows, which can point far astray. Start from a few."""
        cdef Plane best
        cdef int _start, _draw, few = self.size - self.rank + 2
        cdef uint32_t draw = 1
        best.objective = INFINITY
        for _start in range(starts):
            self.score[:self.count] = 1
            for _draw in range(few):
                draw = draw * 1664525U + 1013904223U
                self.score[(<uint64_t> draw * self.count) >> 32] = 0
            if not self.refit(0):
                continue
            self.measure(False)
            if self.refit(self.cut_keeping(self.first.keep)) and not self.is_flat():
                if self.plane.objective < best.objective:
                    best = self.plane
        if best.objective == INFINITY:
            return False
        self.plane = best
        self.settle(self.first.keep)
        return self.plane.objective <= self.first.gate

    # From the kept rows to all the rows that the relation holds on

    cdef void settle(self, int keep) noexcept nogil:
        """Refit to the rows nearest the plane until that gains nothing."""
        cdef Plane before
        cdef int turn
        for turn in range(30):
            before = self.plane
            self.measure(False)
            if not self.refit(self.cut_keeping(keep)):
                break
            if turn and not self.plane.objective < 0.99 * before.objective:
                break

    cdef bint find_band(self) noexcept nogil:
        """Refit to the rows within the noise (`core`), then find the supporting distance."""
        cdef double reach = 0, low, high, middle, widest = 1
        cdef int _turn, row, a, inside, before = -1
        self.measure(False)
        self.core = self.cut_keeping(self.final.keep)
        for _turn in range(20):
            inside = 0
            for row in range(self.count):
                inside += self.score[row] <= self.core
            if inside == before or inside == 0:
                break
            before = inside
            reach = max(EXACT, NOISE_REACH * self.cut_keeping((inside + 1) // 2))
            if not self.objective_within(reach) <= self.epsilon:
                break
            fit_plane(&self.moments, self.rank, &self.plane)
            self.core = reach
            self.measure(False)

        for a in range(self.size):
            widest = max(widest, self.plane.deviation[a])
        low = self.least = self.cut_keeping(self.final.keep)
        high = max(low, CLOSE / widest, self.core * (2 if self.whole else 1))
        if inside != before:
            high = max(high, reach)
        if not self.objective_within(high) <= self.epsilon:
            for _turn in range(8):
                middle = sqrt(low * high)
                if self.objective_within(middle) <= self.epsilon or middle < self.core:
                    low = middle
                else:
                    high = middle
            high = low
        self.tolerance = high
        self.plane.objective = self.objective_within(high)
        return self.plane.objective <= self.final.gate

    # Whether the relation says anything

    cdef bint is_telling(self, const int32_t *columns, const Rules *rules) noexcept nogil:
        cdef double minor = self.objective_within(self.tolerance) * self.size
        cdef int a
        for a in range(self.size):
            if not minor_of(&self.moments, self.rank, a, NULL) > rules.need * minor + 1e-14:
                return False
        self.shuffle()
        if not self.beats_chance(0, NAN, rules):
            return False
        # Rows that share one value, such as zero, lie on many planes. The rest must agree too.
        for a in range(self.size):
            if not isnan(self.modes[columns[a]]):
                if not self.beats_chance(a, self.modes[columns[a]], rules):
                    return False
        return not self.rests_on_wild_rows()

    cdef bint rests_on_wild_rows(self) noexcept nogil:
        """A few rows with -9999 in every column make all the others look like a line."""
        cdef double tame
        cdef int row
        for row in range(self.count):
            self.spare[row] = self.score[row]
        self.measure_from_center()
        for row in range(self.count):
            if self.spare[row] > self.tolerance:
                self.score[row] = INFINITY
        tame = self.objective_within(CARE_NEAR * self.size)
        return max(0.25 * self.rank / self.size, 4 * self.epsilon) < tame < INFINITY

    cdef void shuffle(self) noexcept nogil:
        """Put in `spare` how often each row is on the plane with another row's leading value."""
        cdef double z[MAX]
        cdef double weight, heaviest = 0, limit = self.tolerance * self.tolerance
        cdef int row, a, k, shift, hits, lead = 0
        cdef int shifts = min(self.count - 1, 2 + 1024 // self.count)
        for a in range(self.size):
            weight = 0
            for k in range(self.rank):
                weight += self.plane.normal[k][a] * self.plane.normal[k][a]
            if weight > heaviest + EXACT:
                heaviest, lead = weight, a
        for row in range(self.count):
            for a in range(self.size):
                z[a] = (self.x[row, a] - self.plane.mean[a]) / self.plane.deviation[a]
            hits = 0
            for shift in range(1, shifts + 1):  # the sample's order is random
                z[lead] = self.x[(row + shift) % self.count, lead] - self.plane.mean[lead]
                z[lead] /= self.plane.deviation[lead]
                hits += self.minor_square(z) <= limit
            self.spare[row] = (hits + 1.0 / self.count) / (shifts + 2.0 / self.count)

    cdef bint beats_chance(self, int column, double ignored, const Rules *rules) noexcept nogil:
        """Compare the rows on the plane with the shuffled ones, where `column` is not `ignored`."""
        cdef double rows = 0, hits = 0, chance = 0, evidence, misses
        cdef int row
        for row in range(self.count):
            if self.x[row, column] != ignored:
                rows += 1
                hits += self.score[row] <= self.tolerance
                chance += self.spare[row]
        if not hits - chance >= rules.excess * (rows - chance):
            return False
        chance /= rows
        misses = rows - hits
        hits -= self.size - self.rank + 1  # a plane can be laid through any so many rows
        rows = hits + misses
        if not hits > max(0.0, chance * rows):
            return rules.evidence <= 0
        evidence = hits * log(hits / (rows * chance))
        if misses:
            evidence += misses * log(misses / (rows * (1 - chance)))
        return evidence >= rules.evidence
