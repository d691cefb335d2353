"""Ward's rule in exact arithmetic, trying every pair at every step."""

from collections import Counter
from fractions import Fraction
from itertools import combinations


def ward(rows, labels, slots, k):
    group = list(range(slots))

    def scatter(*groups):
        members = [row for row, slot in zip(rows, labels, strict=True) if group[slot] in groups]
        occ = Counter(item for row in members for item in row)
        return occ.total() - Fraction(sum(count**2 for count in occ.values()), len(members))

    while len(left := sorted({group[slot] for slot in labels})) > k:
        a, b = min(combinations(left, 2), key=lambda p: scatter(*p) - scatter(p[0]) - scatter(p[1]))
        group = [a if g == b else g for g in group]
    return group
