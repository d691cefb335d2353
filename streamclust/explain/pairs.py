"""Cells that are rare in themselves, in their cluster, or beside another cell of their row.

A cell's surprise, given one of those, is minus the log of the share of such rows whose value is as
rare as its own, or for a number as far out. Being a share, it means the same in any column.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Codebook
from streamclust.methods.base import Labels
from streamclust.runtime.text import moment
from streamclust.runtime.units import plural

Floats = NDArray[np.float64]
#: [column, row]: each cell as one of its column's few levels.
Grid = NDArray[np.uint8]

MOST_REASONS = 3

#: Level 0 is a missing cell. Level 1 pools the values that are too many to have one each.
_MISSING, _OTHER, _LEVELS = 0, 1, 128
# A number is cut into this many equal ranges, and again so many widths beyond its bulk.
_RANGES, _BULK, _BEYOND = 16, 0.05, (0.5, 1.0, 2.0, 4.0, 8.0, 32.0)
# Each column is judged beside the others that say most about it...
_PARTNERS = 4
# ...among this many of its neighbours, on so many pairs of cells in all.
_CANDIDATES, _WORK = 128, 20_000_000
# Every row has some cells that one row in twenty would have. What is no rarer only breaks ties.
COMMONPLACE, _TIES = 3.0, 0.001
# A reason calls a value rare up to this share of the rows.
_RARE = 0.1
# Bytes of counts, which limit the levels of a very wide table.
_MEMORY = 32 << 20


@dataclass(frozen=True)
class Finding:
    surprise: float
    sentence: str


class Pairs:
    """Learns the levels and partners from a sample. Then `count` every row, and `settle`."""

    def __init__(
        self, sample: Rows, clusters: Labels, codebook: Codebook, kinds: list[str]
    ) -> None:
        items = self._items = codebook.items
        self._gap = "missing or rare" if codebook.pruned else "missing"
        categories = [j for j, name in enumerate(items.columns) if name not in codebook.lists]
        self._names = [items.columns[j] for j in categories] + list(codebook.numeric)
        self._first_number, self.width = len(categories), len(self._names)
        self._kinds = kinds
        room = _MEMORY // (8 * (_PARTNERS + 2) * max(1, self.width))
        levels = int(np.clip(np.sqrt(room), 2 * _RANGES, _LEVELS))

        counts = np.bincount(sample.items, minlength=len(items))
        # The items of lists go to a spare line of the grid.
        self._column = np.full(len(items), self.width + 1, np.intp)
        self._level = np.full(len(items), _OTHER, np.uint8)
        order = np.lexsort((-counts, items.column_of))
        ends = np.searchsorted(items.column_of[order], np.arange(len(items.columns) + 1))
        sizes = []
        for place, j in enumerate(categories):
            codes = order[ends[j] : ends[j + 1]]
            self._column[codes], common = place, codes[: levels - 2]
            self._level[common] = np.arange(2, 2 + len(common))
            sizes.append(2 + len(common))
        numbers = np.zeros((0, 0)) if sample.numbers is None else sample.numbers
        self._edges = [_edges(column) for column in numbers.T]
        sizes += [len(edges) + 3 for edges in self._edges]
        numbered, members = np.unique(clusters[clusters >= 0], return_counts=True)
        largest = numbered[np.argsort(-members, kind="stable")[: levels - 2]]
        self._cluster_level = np.full(clusters.max(initial=0) + 2, _OTHER, np.uint8)
        self._cluster_level[largest] = np.arange(2, 2 + len(largest))
        self._sizes = [*sizes, 2 + len(largest)]

        grid = self.grid(sample, clusters)
        #: For each column, the lines of the grid that it is judged beside. The last is the cluster.
        self._partners = [[*self._telling(grid, j), self.width] for j in range(self.width)]
        self._counts = [
            [np.zeros((self._sizes[other], self._sizes[j]), np.int64) for other in partners]
            for j, partners in enumerate(self._partners)
        ]
        self._surprises: list[list[NDArray[np.float32]]] = []

    def grid(self, rows: Rows, clusters: Labels) -> Grid:
        grid = np.zeros((self.width + 2, len(rows)), np.uint8)
        if self._first_number:
            codes = rows.items.astype(np.intp)
            places = (self._column * len(rows))[codes] + np.repeat(
                np.arange(len(rows)), rows.lengths
            )
            grid.ravel()[places] = self._level[codes]
        for j, edges in enumerate(self._edges):
            assert rows.numbers is not None
            values = rows.numbers[:, j]
            ranges = np.searchsorted(edges, values, side="right") + 2
            grid[self._first_number + j] = np.where(np.isnan(values), _MISSING, ranges)
        grid[self.width] = self._cluster_level[np.minimum(clusters, len(self._cluster_level) - 1)]
        return grid

    def count(self, grid: Grid) -> None:
        for j, partners in enumerate(self._partners):
            for other, counts in zip(partners, self._counts[j], strict=True):
                counts += self._crossed(grid, j, other)

    def settle(self) -> None:
        for j, tables in enumerate(self._counts):
            alone = self._surprise(j, tables[-1].sum(axis=0, keepdims=True))
            self._surprises.append([self._surprise(j, counts) for counts in tables])
            for each in self._surprises[j]:
                each[_OTHER] = 0  # rows that share no value have nothing in common
                np.maximum(each, alone, out=each)

    def scores(self, grid: Grid) -> Floats:
        total = np.zeros(grid.shape[1])
        for j, partners in enumerate(self._partners):
            worst = np.zeros(grid.shape[1], np.float32)
            for other, surprises in zip(partners, self._surprises[j], strict=True):
                np.maximum(worst, surprises.take(self._cells(grid, j, other)), out=worst)
            total += np.maximum(worst - COMMONPLACE, 0) + _TIES * worst
        return total

    def findings(self, row: Rows, cluster: int) -> list[Finding]:
        """Of one row, the most surprising first. No two are about the same pair of cells."""
        levels = self.grid(row, np.array([cluster], np.int32))[:, 0].tolist()
        found = []
        for j, partners in enumerate(self._partners):
            beside = [
                float(surprises[levels[other], levels[j]])
                for other, surprises in zip(partners, self._surprises[j], strict=True)
            ]
            if max(beside) > 0:
                found.append((max(beside), j, int(np.argmax(beside))))
        told, findings = set(), list[Finding]()
        for surprise, j, best in sorted(found, key=lambda each: -each[0]):
            if len(findings) == MOST_REASONS or (findings and surprise <= COMMONPLACE):
                break
            other, counts = self._partners[j][best], self._counts[j][best]
            whole = counts.sum(axis=0)
            # What is about as rare anywhere needs no partner to explain it.
            if self._surprise(j, whole[None])[0, levels[j]] > surprise - COMMONPLACE / 2:
                where, among = "", whole
            elif (other, j) in told:
                continue
            else:
                told.add((j, other))
                where, among = self._where(row, other, levels[other]), counts[levels[other]]
            sentence = self._sentence(row, j, levels[j], where, among)
            findings.append(Finding(surprise - COMMONPLACE, sentence))
        return findings

    def _cells(self, grid: Grid, j: int, other: int) -> NDArray[np.uint16]:
        return np.asarray(grid[other] * np.uint16(self._sizes[j]) + grid[j])

    def _crossed(self, grid: Grid, j: int, other: int) -> NDArray[np.int64]:
        """[level of the other, level of column j]: the rows."""
        shape = self._sizes[other], self._sizes[j]
        return np.bincount(self._cells(grid, j, other), minlength=shape[0] * shape[1]).reshape(
            shape
        )

    def _telling(self, grid: Grid, j: int) -> list[int]:
        """The columns beside which a value of column j, put in a random row, is most surprising."""
        first = max(0, min(j - _CANDIDATES // 2, self.width - _CANDIDATES))
        others = [k for k in range(first, min(self.width, first + _CANDIDATES)) if k != j]
        if len(others) <= _PARTNERS:
            return others
        grid = grid[:, :: 1 + grid.shape[1] * self.width * len(others) // _WORK]
        merits = []
        for other in others:
            counts = self._crossed(grid, j, other)
            counts[_OTHER] = 0
            by_chance = (
                counts.sum(axis=1, keepdims=True) * counts.sum(axis=0) / max(1, counts.sum())
            )
            merits.append(np.sum((by_chance - counts) * self._surprise(j, counts) ** 2))
        return [others[k] for k in np.argsort(-np.array(merits), kind="stable")[:_PARTNERS]]

    def _surprise(self, j: int, counts: NDArray[np.int64]) -> NDArray[np.float32]:
        """Of each level of column j, for each line of `counts`."""
        if j < self._first_number:
            # Lines are lifted apart, so that one search serves them all.
            lifted = counts + np.arange(len(counts))[:, None] * (counts.max() + 1)
            order = np.argsort(lifted, axis=None)
            sums = np.cumsum(counts.ravel()[order])
            as_rare = sums[np.searchsorted(lifted.ravel()[order], lifted, side="right") - 1]
            as_rare -= (np.cumsum(counts.sum(axis=1)) - counts.sum(axis=1))[:, None]
        else:
            known = counts[:, 2:]
            below, above = known.cumsum(axis=1), known[:, ::-1].cumsum(axis=1)[:, ::-1]
            as_rare = np.hstack([counts[:, :2], 2 * np.minimum(below, above)])
        rows = counts.sum(axis=1, keepdims=True)
        return np.asarray(np.log(np.maximum((rows + 1) / (as_rare + 1), 1)), np.float32)

    def _sentence(
        self, row: Rows, j: int, level: int, where: str, counts: NDArray[np.int64]
    ) -> str:
        """`counts` are of column j's levels, in the rows that `where` speaks of."""
        rows, column = plural(int(counts.sum()), "row"), j - self._first_number
        if column < 0 or level == _MISSING:
            rare = counts[level] <= _RARE * counts.sum()
            verdict = "rare" if rare else "its least usual value"
            held = f"{'at most ' * (level == _OTHER)}{counts[level]:,}"
            return f"{self._cell(row, j, level)} is {verdict}{where}: {held} of {rows}"
        cell, edges = self._cell(row, j, level), self._edges[column]
        below, above = counts[2 : level + 1].sum(), counts[level:].sum()
        if not len(edges):
            return f"{cell} is rare{where}: a value in {above:,} of {rows}"
        if level > 2 and (above <= below or level - 2 == len(edges)):
            limit = self._shown(column, edges[level - 3])
            return f"{cell} is high{where}: {limit} or more in {above:,} of {rows}"
        limit = self._shown(column, edges[level - 2])
        return f"{cell} is low{where}: under {limit} in {below:,} of {rows}"

    def _cell(self, row: Rows, j: int, level: int) -> str:
        name, column = self._names[j], j - self._first_number
        if level == _MISSING:
            return f"{name}=({self._gap if column < 0 else 'missing'})"
        if column < 0:
            return self._items.names(row.items[self._column[row.items] == j])[0]
        assert row.numbers is not None
        return f"{name}={self._shown(column, row.numbers[0, column])}"

    def _where(self, row: Rows, j: int, level: int) -> str:
        if j == self.width:
            return " in its cluster"
        column = j - self._first_number
        if column < 0 or level == _MISSING:
            return f" where {self._cell(row, j, level)}"
        ends = [self._shown(column, edge) for edge in self._edges[column]]
        limits = [f"at least {end}" for end in ends[: level - 2][-1:]]
        limits += [f"under {end}" for end in ends[level - 2 :][:1]]
        return f" where {self._names[j]} is {' and '.join(limits) or 'given'}"

    def _shown(self, column: int, value: float) -> str:
        kind = self._kinds[column]
        return f"{value:.12g}" if kind == "numbers" or np.isinf(value) else moment(value, kind)


def _edges(column: Floats) -> Floats:
    """Where each range of a number but the first begins."""
    values = np.sort(column[np.abs(column) < 1e150])
    if not len(values):
        return values
    cuts = values[np.arange(1, _RANGES) * len(values) // _RANGES]
    # A value that fills several ranges gets one to itself.
    after = np.searchsorted(values, cuts[:-1][np.diff(cuts) == 0], side="right")
    cuts = np.append(cuts, values[after[after < len(values)]])
    low, high = values[int(_BULK * len(values))], values[-1 - int(_BULK * len(values))]
    width = (high - low) or (values[-1] - values[0]) / _BEYOND[-1] or abs(high) or 1.0
    # Rounded to a hundredth of the width or so, to be easy to read.
    digits = 1 - int(np.floor(np.log10(width)))
    far = [
        round(float(end + width * by), digits)
        for by in _BEYOND
        for end, by in ((high, by), (low, -by))
    ]
    return np.unique(np.append(cuts[cuts > values[0]], far))
