"""What the second scan gathers for each candidate, and which of them that leaves standing.

The distance within which a row supports a relation depends on the whole table, so the scan sums
rows in bands of distance from the sample's plane, and the choice is made afterwards.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.care_scan import add_bands, plane_of
from streamclust.encoding.parsing import Floats
from streamclust.methods.care.sample import Sample
from streamclust.methods.care.search import Candidate, rows_in
from streamclust.methods.care.settings import SearchSettings

# The bands' edges, in multiples of the sample's tolerance: an octave either way, in twelfths.
_NEAR = [0.5 + step / 24 for step in range(12)] + [1 + step / 12 for step in range(13)]
_FAR = [float(4**power) for power in range(1, 11)]
# And in multiples of the distance that keeps the fewest rows allowed.
_INNER = [1, 1.06, 1.12, 1.25, 1.5, 2]
# An edge may be the distance of a row, which the scan rounds differently.
_MARGIN = 1 + 1e-6
# An objective below this is the arithmetic's own error.
_ZERO = 1e-12


@dataclass(frozen=True)
class Relation:
    """A candidate that holds on the whole table, in the sample's units."""

    candidate: Candidate
    support: float
    #: On the delta of the rows that are nearest the plane, so that relations can be compared.
    objective: float
    #: Of the supporting rows, in each minor direction.
    variance: float
    #: The greatest distance of a supporting row from the candidate's plane.
    tolerance: float
    #: Fitted to all the table's rows that are within the noise. Normals are in deviations.
    mean: Floats
    deviation: Floats
    normals: Floats

    @property
    def columns(self) -> list[int]:
        return self.candidate.columns

    @property
    def minor_variance(self) -> float:
        return self.objective * len(self.columns)


class Check:
    def __init__(self, candidates: list[Candidate], saved: Floats | None = None) -> None:
        self.candidates = candidates
        #: The sample's columns that the scan must read.
        self.columns = sorted({column for each in candidates for column in each.columns})
        self._planes = [
            (
                np.searchsorted(self.columns, each.columns).astype(np.int32),
                np.array(each.mean),
                np.array(each.normals),
                _edges(each),
            )
            for each in candidates
        ]
        shapes = [(len(p[3]), (len(p[0]) + 1) * (len(p[0]) + 2) // 2) for p in self._planes]
        ends = np.cumsum([1] + [bands * terms for bands, terms in shapes])
        #: The number of rows seen, then each candidate's bands.
        self.sums = np.zeros(ends[-1]) if saved is None else saved
        parts = np.split(self.sums, ends)[1:-1]
        self._bands = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    @property
    def rows(self) -> int:
        return int(self.sums[0])

    def add(self, values: Floats) -> None:
        """Take in standardised rows of `columns`."""
        for plane, bands in zip(self._planes, self._bands, strict=True):
            add_bands(values, *plane, bands)
        self.sums[0] += values.shape[1]

    def relations(self, settings: SearchSettings) -> list[Relation]:
        """The candidates that hold on the rows seen."""
        judged = (
            _judge(candidate, plane[3], bands.cumsum(axis=0), self.rows, settings)
            for candidate, plane, bands in zip(
                self.candidates, self._planes, self._bands, strict=True
            )
        )
        return [relation for relation in judged if relation]


def _edges(candidate: Candidate) -> Floats:
    outer = np.array(_NEAR + (_FAR if candidate.whole else [])) * candidate.tolerance
    inner = np.array(_INNER) * candidate.least
    return np.unique(np.concatenate([[candidate.core], inner, outer]) * _MARGIN)


def _judge(
    candidate: Candidate, edges: Floats, within: Floats, rows: int, settings: SearchSettings
) -> Relation | None:
    """Choose the passing band with enough rows that is nearest to the sample's choice."""
    size, rank, least = len(candidate.columns), settings.rank, rows_in(settings.delta, rows)
    first, core = np.searchsorted(edges, [candidate.tolerance, candidate.core])
    for band in (*range(first, -1, -1), *range(first + 1, len(edges))):
        plane = plane_of(within[band], size, rank) if within[band, 0] >= least else None
        if plane and plane[0] <= settings.epsilon:
            break
    else:
        return None
    objective = min(plane[0], (plane_of(_nearest(within, least), size, rank) or plane)[0])
    # Rows that are merely close would blur the coefficients of an exact relation.
    _, mean, deviation, normals = plane_of(within[min(core, band)], size, rank) or plane
    return Relation(
        candidate,
        support=float(within[band, 0] / rows),
        objective=objective if objective > _ZERO else 0.0,
        variance=plane[0] * size / rank if plane[0] > _ZERO else 0.0,
        tolerance=float(edges[band]),
        mean=mean + candidate.mean,
        deviation=deviation,
        normals=normals,
    )


def _nearest(within: Floats, rows: int) -> Floats:
    """The sums over so many rows nearest the plane, taking a share of the band that they end in."""
    band = int(np.searchsorted(within[:, 0], rows))
    before = within[band - 1] if band else np.zeros_like(within[0])
    last = within[band] - before
    return np.asarray(before + last * ((rows - before[0]) / last[0]))


def distinct(relations: list[Relation], sample: Sample, epsilon: float) -> list[Relation]:
    """Strongest first, without the relations that only restate another."""
    relations = sorted(relations, key=lambda r: (r.objective, -r.support, r.columns))
    sets = [frozenset(relation.columns) for relation in relations]
    restating = set()
    for larger, columns in enumerate(sets):
        subsets = [index for index, other in enumerate(sets) if other < columns]
        if not all(_improves(relations[larger], relations[index]) for index in subsets):
            restating.add(larger)
        else:
            covered = relations[larger].support / 0.75
            restating.update(index for index in subsets if relations[index].support <= covered)
    kept: list[int] = []
    for index, relation in enumerate(relations):
        if index in restating:
            continue
        is_marginal = relation.objective > epsilon / 4 and not relation.candidate.whole
        related = (relations[other] for other in kept if len(sets[other] & sets[index]) > 1)
        if not (is_marginal and any(_echoes(relation, other, sample) for other in related)):
            kept.append(index)
    return [relations[index] for index in kept]


def _improves(larger: Relation, smaller: Relation) -> bool:
    """Whether more columns buy a much tighter fit, or many more rows."""
    tighter = 1.5 * larger.minor_variance < smaller.minor_variance
    return tighter or larger.support > 1.2 * smaller.support


def _echoes(weak: Relation, strong: Relation, sample: Sample) -> bool:
    """Whether `weak` is the main terms of `strong`, on its rows, and columns that fit by luck."""
    _, mine, theirs = np.intersect1d(weak.columns, strong.columns, return_indices=True)
    cosines = (weak.normals[:, None, mine] * strong.normals[None, :, theirs]).sum(axis=2)
    if (cosines**2).sum() < 0.5 * len(cosines):
        return False
    rows = supporting(weak, sample.values)
    return bool((rows & supporting(strong, sample.values)).sum() > 0.5 * rows.sum())


def supporting(relation: Relation, values: Floats) -> NDArray[np.bool_]:
    """Which of the sample's rows support a relation."""
    candidate = relation.candidate
    centered = values[candidate.columns] - np.array(candidate.mean)[:, None]
    with np.errstate(all="ignore"):
        along = (np.array(candidate.normals)[:, :, None] * centered).sum(axis=1)
        return np.asarray(np.sqrt((along**2).sum(axis=0)) <= relation.tolerance)
