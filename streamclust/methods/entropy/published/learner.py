"""The published objective over the whole table.

The first scan places each row by the guide, which is the sample's clusters and does not change,
so the order of the rows cannot mislead it. Later scans move rows one at a time, as published.
At a refresh the guide places only the rows that have no cluster to go on in.

A model from before the mixture has the same state, with Shannon's entropy as its criterion. It
predicts, resumes and appends here, and becomes a mixture at its next refresh.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.gaussian import dot_products
from streamclust._ext.placing import recount
from streamclust._ext.rows import Rows
from streamclust.methods.base import NO_CLUSTER, UNPLACED, Labels, Learner, RowLayout, State
from streamclust.methods.entropy import wording
from streamclust.methods.entropy.published import lengths
from streamclust.methods.entropy.published.gaussian import Embedding
from streamclust.methods.shared import unlike
from streamclust.methods.shared.partition import (
    Arrays,
    Criterion,
    Partition,
    QuadraticPartition,
    pack,
    unpack,
)
from streamclust.runtime.units import plural

_GUIDE = "guide_"
# The most numbers to hold as vectors at once.
_CELLS = 1 << 20
_TOO_ALIKE = 0.3


def guide_arrays(guide: Partition, more: Arrays) -> dict[str, NDArray[Any]]:
    arrays = {**pack("features", guide.features), **guide.arrays(), **more}
    return {_GUIDE + name: array for name, array in arrays.items()}


class PublishedLearner(Learner):
    """`state.values` holds:

    criterion     the fields of `Criterion`
    guided        whether the first scan of a first fit is still to end
    lengths       for an alternative clustering of baskets, where its ranges of length meet
    empty         whether an alternative clustering was found to say nothing
    born, retired the slots that a refresh opened and closed
    and what `wording` tells of.
    """

    def __init__(self, layout: RowLayout, features: Features, state: State) -> None:
        self.features = features
        self._layout = layout
        self._values = dict(state.values)
        self._edges = state.values.get("lengths", [])
        criterion = Criterion(**state.values["criterion"])
        # An append can bring new classes.
        classes = unlike.class_codes(lengths.in_layout(layout, self._edges))
        criterion = replace(criterion, classes=max(criterion.classes, classes))
        self._criterion = criterion
        self._partition = criterion.partition(self._scaled(state.arrays), state.arrays)
        self._guide_arrays = {k: v for k, v in state.arrays.items() if k.startswith(_GUIDE)}
        self._guide = self._restore_guide(self._guide_arrays) if self._guide_arrays else None
        self._embedding = None
        if criterion.dimensions:
            self._embedding = Embedding.restore(layout.numbers, state.arrays)

    def _scaled(self, arrays: Arrays) -> Features:
        """The features that the objective is measured on. Unit rows need their own."""
        features = self.features
        if not self._criterion.unit_rows:
            return features
        if "unit_n" in arrays:
            return unpack("unit", arrays, features.items, features.memory)
        return Features(features.items, features.slots, features.memory)

    def _follow(self, rows: Rows, before: Labels, after: Labels) -> None:
        """Make in the plain features the moves that the partition has made in its own."""
        if self._criterion.unit_rows:
            sums = np.zeros((self.features.slots, 0, 3), np.int64)
            recount(
                self.features, sums, rows, np.zeros((len(rows), 0), np.float32), 1, before, after
            )

    def _blocks(self, rows: Rows) -> Iterator[tuple[slice, Rows]]:
        """The rows as a partition takes them."""
        if self._embedding is None:
            yield slice(None), lengths.in_rows(rows, self._edges, len(self._values["unlike"]))
            return
        size = _CELLS // len(self._embedding.landmarks)
        for start in range(0, len(rows), size):
            yield slice(start, start + size), self._embedding(rows.slice(start, start + size))

    def _restore_guide(self, arrays: Arrays) -> Partition:
        arrays = {name.removeprefix(_GUIDE): array for name, array in arrays.items()}
        features = unpack("features", arrays, self._layout.items, self._layout.memory)
        return self._criterion.partition(features, arrays)

    def state(self) -> State:
        values = self._values | {"criterion": asdict(self._criterion)}
        embedding = self._embedding.arrays() if self._embedding else {}
        unit = pack("unit", self._partition.features) if self._criterion.unit_rows else {}
        return State(values, self._partition.arrays() | self._guide_arrays | embedding | unit)

    def assign(self, rows: Rows, labels: Labels) -> int:
        moved, before = 0, labels.copy()
        for part, block in self._blocks(rows):
            if self._values["guided"]:
                placed = self._guided(block)
                moved += int(np.count_nonzero(placed != labels[part]))
                self._partition.add(block, placed)
                labels[part] = placed
            else:
                moved += self._partition.assign(block, labels[part])
        self._follow(rows, before, labels)
        return moved

    def _guided(self, block: Rows) -> Labels:
        assert self._guide is not None
        labels = self._guide.predict(block)
        if (labels < 0).any():
            # A row that shares nothing with the sample waits in the largest cluster.
            labels[(labels < 0) & (block.lengths > 0)] = self._guide.features.n.argmax()
        return labels

    def adopt(self, rows: Rows, labels: Labels) -> None:
        born, retired = self._values["born"], self._values["retired"]
        for part, block in self._blocks(rows):
            own = labels[part]
            lost = (own < 0) | np.isin(own, retired)
            lost |= block.lengths == 0 if block.numbers is None else ~block.numbers.any(axis=1)
            if born or lost.any():
                guided = self._guided(block)
                lost |= np.isin(guided, born)
                own[lost] = guided[lost]
            self._partition.add(block, own)
        self._follow(rows, np.full(len(rows), UNPLACED, np.int32), labels)

    def end_scan(self) -> bool:
        self._values["guided"], self._guide, self._guide_arrays = False, None, {}
        return bool(np.count_nonzero(self.features.n) <= 1)

    def objective(self) -> float:
        return self._partition.value() * max(1, len(self._values["unlike"]))

    def predict(self, rows: Rows) -> Labels:
        if rows.given is not None:
            # At a refresh these are the new run's class codes, which mean nothing here.
            rows = Rows(rows.offsets, rows.items, numbers=rows.numbers)
        labels = np.full(len(rows), NO_CLUSTER, dtype=np.int32)
        for part, block in self._blocks(rows):
            labels[part] = self._partition.predict(block)
        return labels

    def score(self, rows: Rows, labels: Labels) -> NDArray[np.float64] | None:
        """With the Gaussian kernel, each row's mean similarity to its cluster's rows."""
        if self._embedding is None:
            return None
        assert isinstance(self._partition, QuadraticPartition)
        means = self._partition.sums / np.maximum(self.features.n, 1)[:, None]
        scores = np.zeros(len(rows))
        for part, block in self._blocks(rows):
            assert block.numbers is not None
            similar = dot_products(block.numbers, means)
            scores[part] = similar[np.arange(len(block)), np.maximum(labels[part], 0)]
        return np.where(labels >= 0, scores.clip(0, 1), 0.0)

    def summary(self) -> str:
        values = self._values
        parts = ["minCEntropy" + "+" * min(2, len(values["unlike"]))]
        parts.append(plural(values["clusters"], "cluster"))
        if "k_scores" in values:
            parts[-1] += " chosen on held-out rows"
        if self._embedding:
            way = "exact" if values["exact"] else f"{len(self._embedding.landmarks)} landmarks"
            parts.append(f"Gaussian kernel ({way})")
        else:
            parts.append(f"{'Shannon' if self._criterion.shannon else 'quadratic'} entropy")
        if values["unlike"]:
            parts.append(f"unlike {' and '.join(values['unlike'])}")
        return ", ".join(parts)

    def details(self) -> dict[str, Any]:
        values = self._values
        details = {k: v for k, v in values.items() if k in ("clusters", "k_scores", "sample_rows")}
        details["objective"] = "shannon" if self._criterion.shannon else "quadratic"
        if self._embedding:
            landmarks, sigma = len(self._embedding.landmarks), self._embedding.sigma
            details |= {"exact": values["exact"], "landmarks": landmarks, "sigma": sigma}
        if values["unlike"]:
            details["lambda"] = self._criterion.penalty * len(values["unlike"])
            details["unlike"] = self._shared()
        return details

    def _shared(self) -> list[dict[str, Any]]:
        if not self._values["unlike"]:
            return []
        assert isinstance(self._partition, QuadraticPartition)
        names = self._values["unlike"]
        return unlike.shared(names + ["length"] * bool(self._edges), self._partition.given)[
            : len(names)
        ]

    def warnings(self) -> list[str]:
        values = self._values
        occupied = 0 if values["guided"] else int(np.count_nonzero(self.features.n))
        found = wording.about_number(values, occupied)
        found += [
            f"The clusters still share {given['ami']:.2f} of their information with "
            f"{given['name']}. Lower --quality-weight to push them further from it."
            for given in self._shared()
            if given["ami"] > _TOO_ALIKE
        ]
        if values.get("empty"):
            found.append(
                f"This alternative has no content: beyond {' and '.join(values['unlike'])} and the "
                "rows' lengths, its clusters say nothing of held-out rows. The table may have no "
                "second grouping; -k auto looks for one."
            )
        if values.get("dominant"):
            found.append(
                f"Column {values['dominant']!r} has nearly all the variance, so it alone decides "
                "the distances. Rescale the columns with --query, or --exclude it."
            )
        return found
