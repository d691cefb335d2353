"""The signs of a bad night: how a run's rows and labels differ from a sound result's."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.items import UNKNOWN, Items
from streamclust.encoding.projection import Projection, raw_rows
from streamclust.engine.context import Context, roles_used
from streamclust.engine.dask.sharing import helpers
from streamclust.engine.labeller import Labeller
from streamclust.engine.options import THRESHOLDS
from streamclust.errors import JobDamagedError
from streamclust.methods.base import UNPLACED, Labels
from streamclust.runtime.names import listing
from streamclust.runtime.text import percent
from streamclust.store.files import FileRef
from streamclust.store.manifest import Result, Run, Segment, Sign, Spool
from streamclust.store.model_state import numbered
from streamclust.store.spool import SpoolReader, cells_in

Signs = dict[str, Sign]
Scores = NDArray[np.float64]

_SEGMENTS = 5
_ROWS_A_SEGMENT = 2_000
#: Of very long rows, fewer are taken.
_CELLS_A_SEGMENT = 400_000
#: A share of fewer rows or values than this is mostly chance.
_LEAST = 20
_COLUMNS_NAMED = 12
#: New rows are said to fit much worse below this share of the old rows' mean score.
_MUCH_WORSE = 0.75


def over(signs: Signs, thresholds: Mapping[str, float]) -> Signs:
    """Those that make a run suspect."""
    limits = THRESHOLDS | dict(thresholds)
    return {key: sign for key, sign in signs.items() if sign.share > limits[key.partition(":")[0]]}


class Sample:
    """Evenly spaced rows of a spool, or of some of its segments."""

    def __init__(
        self,
        context: Context,
        run: Run | Result,
        segments: Sequence[Segment] | None = None,
        *,
        unplaced: bool = False,
        first: int | None = None,
    ) -> None:
        """With `unplaced`, only of the rows that have no label yet; or of the `first` rows."""
        spool, self.roles = context.rows(run), roles_used(run)
        segments = spool.segments if segments is None else segments
        if unplaced:
            segments = [each for each in segments if (spool.labels(each) == UNPLACED).any()]
        self.items, self._parts, slots = spool.items(), [], [np.zeros(0, np.int32)]
        starts = np.cumsum([0, *(each.rows for each in segments)])
        end = starts[-1] if first is None else min(first, starts[-1])
        for index in _spread(int(np.sum(starts < end)), _SEGMENTS):
            labels = spool.labels(segments[index])[: end - starts[index]]
            wanted = np.flatnonzero((labels == UNPLACED) | (not unplaced))
            table = context.files.read_batch(segments[index].items)
            fitting = max(_LEAST, _CELLS_A_SEGMENT * len(table) // cells_in(table))
            wanted = wanted[_spread(len(wanted), min(_ROWS_A_SEGMENT, fitting))]
            self._parts.append(table.take(wanted))
            slots.append(labels[wanted])
        self.slots: Labels = np.concatenate(slots)

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def raw(self) -> Rows:
        """In the codes that they were read with."""
        return Rows.concatenate([raw_rows(part) for part in self._parts])

    @cached_property
    def filled(self) -> NDArray[np.bool_]:
        """Which rows have any value."""
        numbers = self.raw.numbers
        return (self.raw.lengths > 0) | (numbers is not None and ~np.isnan(numbers).all(axis=1))

    def by_column(self, codes: NDArray[np.integer]) -> Counter[str]:
        """How many of these codes lie in each column in use. Baskets have one, without a name."""
        names = self.items.columns or ("",)
        counts = np.bincount(self.items.column_of[codes], minlength=len(names)).tolist()
        pairs = zip(names, counts, strict=True)
        return Counter({n.casefold(): count for n, count in pairs if n not in self.roles.left_out})

    def values(self) -> Counter[str]:
        """How many values each column has."""
        counts, numbers = self.by_column(self.raw.items), self.raw.numbers
        for j, name in enumerate(self.roles.number_columns if numbers is not None else ()):
            counts[name.casefold()] = int(np.sum(~np.isnan(numbers[:, j])))  # type: ignore[index]
        return counts

    def rows_of(self, labeller: Labeller) -> Rows:
        projection = Projection(self.items, labeller.model.codebook)
        return Rows.concatenate([projection.rows(part) for part in self._parts])

    def labelled_by(self, labeller: Labeller) -> tuple[Labels, Scores] | None:
        """Each row's cluster and score under another result's model, if that can read them."""
        ours, theirs = (
            (roles.wide, *([*map(str.casefold, names)] for names in (roles.binned, roles.numeric)))
            for roles in (self.roles, labeller.model.roles)
        )
        return labeller.label(self.rows_of(labeller)) if len(self) and ours == theirs else None


def _spread(size: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, size - 1, min(size, most)).astype(np.intp)


class Reference:
    """A result that a run's rows are held against."""

    def __init__(self, context: Context, result: Result) -> None:
        self._context, self._result = context, result

    @cached_property
    def _labeller(self) -> Labeller:
        return Labeller(self._context.load_model(self._result))

    @cached_property
    def _old(self) -> Sample:
        return Sample(self._context, self._result)

    @cached_property
    def _old_score(self) -> float:
        """Where they are, or where the model would put them, as it does new rows, if worse."""
        old, labeller = self._old, self._labeller
        rows = old.rows_of(labeller)
        both = labeller.scores(rows, old.slots, counted=True), labeller.label(rows)[1]
        return min(_mean(scores[old.filled]) for scores in both)

    def rows_lost(self) -> Signs:
        now, before = self._context.run.read.spool.rows, self._result.read.spool.rows
        return {"rows_lost": Sign(1 - now / before, f"the rows fell from {before:,} to {now:,}")}

    def signs_in_rows(self, first: int | None = None) -> Signs:
        """Those that show before any clustering, in the rows that were read or the `first` ones."""
        context, signs = self._context, self.rows_lost()
        with suppress(JobDamagedError):  # a refresh can do without the old rows
            new = Sample(context, context.run, context.run.new_segments, first=first)
            if len(new) >= min(_LEAST, len(self._old)):
                signs |= self._values_lost(new) | self._unknown_items(new) | self._fit_lost(new)
        return signs

    def _values_lost(self, new: Sample) -> Signs:
        scale, now = len(new) / len(self._old), new.values()
        before = {name: n * scale for name, n in self._old.values().items() if n * scale >= _LEAST}
        lost = {name: 1 - now[name] / count for name, count in before.items()}
        return self._by_column("values_lost", lost, lambda _: "gone")

    def _unknown_items(self, new: Sample) -> Signs:
        old, codes = self._old, new.raw.items
        used, places = np.unique(codes, return_inverse=True)
        seen = Items(new.items.columns, new.items.column_of[used], new.items.values.take(used))
        strangers = codes[seen.codes_in(old.items)[places] == UNKNOWN]
        # Good and Turing: new items are as common, on any night, as those that were seen once.
        once = old.by_column(np.flatnonzero(np.bincount(old.raw.items) == 1))
        before, now, unknown = (
            old.by_column(old.raw.items),
            new.by_column(codes),
            new.by_column(strangers),
        )
        beyond = {
            name: (unknown[name] / now[name] - usual) / (1 - usual)
            for name, count in before.items()
            if min(count, now[name]) >= _LEAST and (usual := once[name] / count) < 1
        }
        columns = np.array([name.casefold() for name in new.items.columns] or [""])

        def said(column: str) -> str:
            own = strangers[columns[new.items.column_of[strangers]] == column]
            return f"new, such as {listing(new.items.values.take(own[:1]).to_pylist())}"

        return self._by_column("unknown_items", beyond, said)

    def _by_column(
        self, name: str, shares: Mapping[str, float], said: Callable[[str], str]
    ) -> Signs:
        """`said` gives the end of the reason for a column."""
        roles = self._old.roles
        spelling = {each.casefold(): each for each in roles.columns + roles.number_columns}
        signs = {}
        for column in sorted(shares, key=lambda column: -shares[column])[:_COLUMNS_NAMED]:
            key, where = (
                (f"{name}:{spelling[column]}", f" in {spelling[column]!r}")
                if column
                else (name, "")
            )
            share = shares[column]
            signs[key] = Sign(share, f"{percent(share, 0)} of the values{where} are {said(column)}")
        return signs

    def _fit_lost(self, new: Sample) -> Signs:
        """Of the score that the clusters add to chance, or of all of it if they add little."""
        labelled = new.labelled_by(self._labeller)
        if labelled is None or not (self._old_score and new.filled.any()):
            return {}
        score, before = _mean(labelled[1][new.filled]), self._old_score
        chance = self._chance_score if self._chance_score < _MUCH_WORSE * before else 0.0
        reason = (
            f"the rows' mean score under the old clusters fell from {before:.2g} to {score:.2g}"
        )
        return {"fit_lost": Sign(min(1.0, (before - score) / (before - chance)), reason)}

    @cached_property
    def _chance_score(self) -> float:
        """That of the old rows in the clusters of other rows."""
        old, labeller = self._old, self._labeller
        others = np.random.default_rng(0).permutation(old.slots)
        return _mean(labeller.scores(old.rows_of(labeller), others)[old.filled])

    def judge_new_rows(self) -> None:
        """Record how well the added and updated rows fit, and warn if that is much worse."""
        context, run = self._context, self._context.run
        if not (run.changes["added"] or run.changes["updated"]):
            return
        with suppress(JobDamagedError):
            new = Sample(context, run, run.new_segments, unplaced=True)
            labelled = new.labelled_by(self._labeller)
            if labelled is None or not (new.filled.any() and self._old.filled.any()):
                return
            run.fit = {"old": self._old_score, "new": _mean(labelled[1][new.filled])}
            if new.filled.sum() >= _LEAST and run.fit["new"] < _MUCH_WORSE * run.fit["old"]:
                context.warn(
                    f"New rows fit the clusters much worse than old ones: a mean score of "
                    f"{run.fit['new']:.2g} against {run.fit['old']:.2g}. Unless this run gives "
                    "them clusters of their own, consider --refit."
                )


def _mean(scores: Scores) -> float:
    return round(float(scores.mean()), 6) if len(scores) else 0.0


def unclustered(result: Result, sound: Result) -> Signs:
    now, before = (1 - sum(r.sizes.values()) / r.read.spool.rows for r in (result, sound))
    reason = f"the rows in no cluster rose from {percent(before)} to {percent(now)}"
    return {"unclustered": Sign(now - before, reason)}


def relabelled(context: Context, before: Result) -> tuple[int | None, Signs]:
    """How many unchanged rows have another number than they had in `before`, the run's base."""
    run, rows, numbers = context.run, context.rows(), context.model.numbers
    if run.carried is None or numbers is None:
        return None, {}
    count = partial(_renumbered, replace(rows, spool=Spool()), context.numbers_of(before), numbers)
    tasks = (partial(count, *each) for each in zip(rows.segments, run.carried, strict=True))
    with helpers(context) as workers:
        moved, unchanged = workers.total(tasks, np.zeros(2, np.int64)).tolist()
    reason = f"{moved:,} of the {unchanged:,} unchanged rows have another number"
    return moved, {"relabelled": Sign(moved / unchanged, reason)} if unchanged >= _LEAST else {}


def _renumbered(
    rows: SpoolReader, before: Labels, now: Labels, segment: Segment, carried: FileRef
) -> list[int]:
    """Of a segment's unchanged rows: how many have another number, and how many there are."""
    slots = rows.labels(replace(segment, labels=carried))
    same, differs = (
        slots != UNPLACED,
        numbered(before, slots) != numbered(now, rows.labels(segment)),
    )
    return [int(np.count_nonzero(some)) for some in (same & differs, same)]
