"""CLOPE as its paper states it, in arithmetic too precise to blur a tie."""

from collections import Counter
from decimal import Decimal, localcontext
from fractions import Fraction
from functools import cache


@cache
def _power(width, r):
    if r == int(r):
        return Fraction(width ** int(r))
    with localcontext(prec=60):
        return Fraction(Decimal(width) ** Decimal(r))


@cache
def gain(n, s, w, length, missing, r):
    before = s * n / _power(w, r) if n else 0
    return (s + length) * (n + 1) / _power(w + missing, r) - before


def _beats(one, other):
    return one > other and one - other > abs(other) / 10**40


class Cluster:
    def __init__(self, birth):
        self.birth, self.n, self.occ = birth, 0, Counter()

    def gain(self, row, r):
        return gain(self.n, self.occ.total(), len(self.occ), len(row), len(row - set(self.occ)), r)


def scans(rows, r, cap):
    """Yield, after each scan, how many rows moved and the birth of each row's cluster (or -1)."""
    rows = [set(row) for row in rows]
    clusters, homes, births = [], [None] * len(rows), 0
    moved = sum(not row for row in rows)
    while True:
        for i, row in enumerate(rows):
            if not row:
                continue
            best = home = homes[i]
            if home:
                home.n, home.occ = home.n - 1, home.occ - Counter(row)
            for cluster in clusters:
                if best is None or _beats(cluster.gain(row, r), best.gain(row, r)):
                    best = cluster
            new = Cluster(births)
            if len(clusters) < cap and (
                best is None or _beats(new.gain(row, r), best.gain(row, r))
            ):
                best, births = new, births + 1
                clusters.append(new)
            best.n, best.occ = best.n + 1, best.occ + Counter(row)
            clusters = [cluster for cluster in clusters if cluster.n]
            moved += best is not home
            homes[i] = best
        yield moved, [home.birth if home else -1 for home in homes]
        moved = 0
