"""The least usual rows of the whole table, and what makes each so.

One pass counts and another judges, so memory holds a block of rows and the oddest so far.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.items import IGNORED
from streamclust.encoding.projection import Codebook
from streamclust.engine.confidence import Confidence
from streamclust.explain.examples import key_of
from streamclust.explain.pairs import COMMONPLACE, MOST_REASONS, Finding, Floats, Pairs
from streamclust.explain.profiles import Profiles
from streamclust.explain.sample import sample_of
from streamclust.methods.base import Labels
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.units import plural
from streamclust.store.model_state import numbered
from streamclust.store.result import ResultReader

# The sample that says what is usual has this many rows, or so many items and numbers.
_ROWS, _CELLS = 60_000, 2_000_000
# Lists are compared with others of their length, or of the nearest lengths that make this many.
_PEERS = 300
# A list's scale is set by the worst of its peers, these shares of them.
_POOR, _VERY_POOR = 0.2, 0.02
# Nats an item. Where nearly all lists are alike, a smaller difference than this is still nothing.
_LEAST_SPREAD = 0.1


@dataclass(frozen=True)
class OddRow:
    """One of the least usual rows of the table.

    Attributes:
        key: Its key columns, or `row`. A value that JSON has no type for is given as text.
        cluster: Its label.
        reasons: Up to three sentences, each on a value that makes it odd, the oddest first.
        score: How odd it is, for comparing the rows of one table. Each 2.3 more stands for values
            that are about ten times as rare.

    Example:
        >>> import pyarrow as pa
        >>> towns = ["Oslo"] * 50 + ["Rome"] * 50
        >>> table = pa.table({"town": towns, "land": ["Norway"] * 49 + ["Italy"] * 51})
        >>> sc.cluster(table).describe(odd=1).odd[0].key
        {'row': 49}
    """

    key: dict[str, Any]
    cluster: int
    reasons: list[str]
    score: float


def odd_rows(
    reader: ResultReader, profiles: Profiles, count: int, resources: Resources, control: Control
) -> list[OddRow]:
    """The `count` least usual rows, the oddest first. A row with no value at all is never one."""
    if not count:
        return []
    with reader.watching():
        return _Search(reader, profiles, control).oddest(count)


class _Search:
    def __init__(self, reader: ResultReader, profiles: Profiles, control: Control) -> None:
        model, features = profiles.model, profiles.labeller.features
        self._spool, self._control, self._by_slot = reader.rows, control, profiles.labeller.by_slot
        self._codebook = _with_raw_numbers(model.codebook)
        length = features.s.sum() / max(1, features.n.sum()) + len(self._codebook.numeric)
        sample, slots = sample_of(
            reader, self._codebook, min(_ROWS, int(_CELLS / max(1, length))), control
        )
        clusters = numbered(self._by_slot, slots)
        kinds = [column.kind for column in model.roles.notations()]
        self._pairs = Pairs(sample, clusters, self._codebook, kinds)
        has_lists = self._codebook.lists or not (self._pairs.width or self._codebook.items.columns)
        self._lists = _Lists(profiles, self._codebook, sample, clusters) if has_lists else None

    def oddest(self, count: int) -> list[OddRow]:
        if self._pairs.width:
            for _, rows, clusters in self._pass("odd counts"):
                self._pairs.count(self._pairs.grid(rows, clusters))
            self._pairs.settle()
        parts: list[Rows] = []
        numbers, labels, scores = np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0)
        for first, rows, clusters in self._pass("odd rows"):
            own = self._scores(rows, clusters)
            new = np.flatnonzero(own > (scores[-1] if len(scores) == count else -np.inf))
            if not len(new):
                continue
            scores = np.append(scores, own[new])
            best = np.argsort(-scores, kind="stable")[:count]
            parts = [Rows.concatenate([*parts, rows.take(new)]).take(best)]
            numbers, labels = np.append(numbers, first + new), np.append(labels, clusters[new])
            numbers, labels, scores = numbers[best], labels[best], scores[best]
        return [
            OddRow(key, label, self._reasons(parts[0].slice(j, j + 1), label), round(score, 3))
            for j, (key, label, score) in enumerate(
                zip(self._keys(numbers), labels.tolist(), scores.tolist(), strict=True)
            )
        ]

    def _pass(self, stage: str) -> Iterator[tuple[int, Rows, Labels]]:
        """The rows block by block, after the number of the first, and with their clusters."""
        first = 0
        with closing(self._control.ahead(self._spool.blocks(self._codebook))) as blocks:
            for block in blocks:
                self._control.report(stage, first, self._spool.spool.rows)
                self._control.check()
                slots = block.labels[block.start : block.start + len(block.rows)]
                yield first, block.rows, numbered(self._by_slot, slots)
                first += len(block.rows)

    def _scores(self, rows: Rows, clusters: Labels) -> Floats:
        scores = np.zeros(len(rows))
        if self._pairs.width:
            scores += self._pairs.scores(self._pairs.grid(rows, clusters))
        if self._lists:
            scores += self._lists.scores(rows, clusters)
        filled = rows.lengths > 0
        if rows.numbers is not None:
            filled |= ~np.isnan(rows.numbers).all(axis=1)
        return np.where(filled, scores, -np.inf)

    def _reasons(self, row: Rows, cluster: int) -> list[str]:
        found = self._pairs.findings(row, cluster)
        found += self._lists.findings(row, cluster) if self._lists else []
        found.sort(key=lambda each: -each.surprise)
        reasons = [each.sentence for j, each in enumerate(found) if not j or each.surprise > 0]
        return reasons[:MOST_REASONS] or ["none of its values is less usual than another"]

    def _keys(self, numbers: NDArray[np.int64]) -> list[dict[str, Any]]:
        keys, first = [{"row": number} for number in numbers.tolist()], 0
        for segment in self._spool.segments:
            own = np.flatnonzero((first <= numbers) & (numbers < first + segment.rows))
            if segment.keys and len(own):
                batch: pa.RecordBatch = self._spool.files.read_batch(segment.keys)
                for j in own.tolist():
                    keys[j] = key_of(batch, int(numbers[j]) - first)
            first += segment.rows
        return keys


def _with_raw_numbers(codebook: Codebook) -> Codebook:
    """Binned numbers are judged as numbers, since a wild value hides in its range."""
    items = codebook.items
    columns = [name for name in items.columns if name not in codebook.bins]
    if codebook.bins:
        items = items.select(np.ones(len(items), bool), columns)
    numeric = (*codebook.bins, *codebook.numeric)
    return replace(codebook, items=items, bins={}, numeric=numeric)


class _Lists:
    """Judges a basket by how likely its mean item is, among the baskets of its length."""

    def __init__(
        self, profiles: Profiles, codebook: Codebook, sample: Rows, clusters: Labels
    ) -> None:
        self._labeller, self._items = profiles.labeller, profiles.model.codebook.items
        self._confidence = Confidence(profiles.model)
        items = codebook.items
        listed = np.isin(items.columns, codebook.lists)[items.column_of] if items.columns else True
        self._codes = np.where(listed, items.codes_in(self._items), IGNORED).astype(np.int32)
        _, codes, counts = self._labeller.features.entries()
        self._totals = np.bincount(codes, counts, len(self._items)).astype(np.int64)
        self._rarity = np.log(self._totals.sum() + 1) - np.log(np.maximum(self._totals - 1, 0.5))

        lengths, misfits = self._misfits(sample, clusters)
        misfits, lengths = misfits[lengths > 0], lengths[lengths > 0]
        starts, held = [1], 0
        for length, size in zip(*np.unique(lengths, return_counts=True), strict=True):
            if held >= _PEERS and np.count_nonzero(lengths >= length) >= _PEERS:
                starts, held = [*starts, int(length)], 0
            held += size
        self._starts, group = np.array(starts), np.searchsorted(starts, lengths, side="right") - 1
        #: For each group of peers: the usual length, and a usual, a poor and a very poor misfit.
        self._peers = np.ones((len(starts), 4))
        for each in np.unique(group):
            self._peers[each, 0] = np.median(lengths[group == each])
            self._peers[each, 1:] = np.quantile(
                misfits[group == each], [0.5, 1 - _POOR, 1 - _VERY_POOR]
            )

    def _own(self, rows: Rows) -> Rows:
        """Only the items of the lists, in the model's codes."""
        return Rows(rows.offsets, rows.items).recode(self._codes)

    def _misfits(self, rows: Rows, clusters: Labels) -> tuple[NDArray[np.int64], Floats]:
        """The lists' lengths, and the nats an item that it takes to name their items."""
        lists = self._own(rows)
        sums = np.concatenate([[0], np.cumsum(self._rarity[lists.items])])
        nats = np.diff(sums[lists.offsets]) - self._confidence.gains(lists, clusters)
        return lists.lengths, nats / np.maximum(lists.lengths, 1)

    def scores(self, rows: Rows, clusters: Labels) -> Floats:
        lengths, misfits = self._misfits(rows, clusters)
        group = np.searchsorted(self._starts[1:], lengths, side="right")
        length, usual, poor, very_poor = self._peers[group].T
        # The mean of fewer items than its peers have strays further by chance alone.
        misfits = usual + (misfits - usual) * np.sqrt(np.minimum(lengths / length, 1))
        beyond = (misfits - poor) / np.maximum(very_poor - poor, _LEAST_SPREAD)
        # As for a cell, the surprise is minus the log of the share of rows that are as bad.
        surprise = beyond * np.log(_POOR / _VERY_POOR) - np.log(_POOR)
        return np.where(lengths > 0, np.logaddexp(0, surprise - COMMONPLACE), 0.0)

    def findings(self, row: Rows, cluster: int) -> list[Finding]:
        """The items that fewest of its cluster's rows hold."""
        codes, features = self._own(row).items, self._labeller.features
        # Above 0 if the list is worse than commonplace.
        score = float(self.scores(row, np.array([cluster], np.int32))[0] - np.log(2))
        place = int(np.searchsorted(self._labeller.numbers, cluster))
        totals, rows = self._totals[codes], int(features.n.sum())
        held = totals
        if cluster >= 0:
            singly = Rows(np.arange(len(codes) + 1), codes)
            held = features.shared(singly, np.full(len(codes), place, np.int32))
        findings = []
        for j in np.lexsort((totals, held))[:MOST_REASONS]:
            name = self._items.names(codes[j : j + 1])[0]
            among = plural(rows, "row") + " in clusters"
            if cluster >= 0:
                among = (
                    f"{plural(features.n[place], 'row')} in its cluster, and {totals[j]:,} in all"
                )
            findings.append(Finding(score, f"{name} is in {held[j]:,} of {among}"))
        return findings
