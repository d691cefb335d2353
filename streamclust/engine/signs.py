"""The signs of a bad night: how a run's rows and labels differ from a sound result's."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.items import UNKNOWN, Items
from streamclust.encoding.projection import Projection, raw_rows
from streamclust.engine.context import Context, roles_used
from streamclust.engine.labeller import Labeller
from streamclust.engine.options import THRESHOLDS
from streamclust.errors import JobDamagedError
from streamclust.methods.base import UNPLACED, Labels
from streamclust.runtime.names import listing
from streamclust.runtime.text import percent
from streamclust.store.manifest import Result, Run, Segment, Sign
from streamclust.store.model_state import numbered
from streamclust.store.spool import cells_in

Signs = dict[str, Sign]
Scores = NDArray[np.float64]

_SEGMENTS = 5
_ROWS_A_SEGMENT = 2_000
#: Of very long rows, fewer are taken.
_CELLS_A_SEGMENT = 400_000
#: A share of fewer rows or values than this is mostly chance.
_LEAST = 20
#: New rows are said to fit much worse below this share of the old rows' mean score.
_MUCH_WORSE = 0.75


def reasons(signs: Signs, thresholds: Mapping[str, float]) -> list[str]:
    """Why a run with these signs is suspect, if it is."""
    limits = THRESHOLDS | dict(thresholds)
    return [f"{s.reason} ({name})" for name, s in signs.items() if s.share > limits[name]]


class Sample:
    """Evenly spaced rows of a spool, or of some of its segments."""

    def __init__(
        self,
        context: Context,
        run: Run | Result,
        segments: Sequence[Segment] | None = None,
        *,
        unplaced: bool = False,
    ) -> None:
        """With `unplaced`, only of the rows that have no label yet."""
        spool, self.roles = context.rows(run), roles_used(run)
        segments = spool.segments if segments is None else segments
        if unplaced:
            segments = [each for each in segments if (spool.labels(each) == UNPLACED).any()]
        self.items, self._parts, slots = spool.items(), [], [np.zeros(0, np.int32)]
        for index in _spread(len(segments), _SEGMENTS):
            labels = spool.labels(segments[index])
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
        old, labeller = self._old, self._labeller
        return _mean(labeller.scores(old.rows_of(labeller), old.slots, counted=True)[old.filled])

    def rows_lost(self) -> Signs:
        now, before = self._context.run.read.spool.rows, self._result.read.spool.rows
        return {"rows_lost": Sign(1 - now / before, f"the rows fell from {before:,} to {now:,}")}

    def signs_in_rows(self) -> Signs:
        """Those that show before any clustering, in the rows that the run has read."""
        context, signs = self._context, self.rows_lost()
        with suppress(JobDamagedError):  # a refresh can do without the old rows
            new = Sample(context, context.run, context.run.new_segments)
            if len(new) >= min(_LEAST, len(self._old)):
                signs |= self._values_lost(new) | self._unknown_items(new) | self._fit_lost(new)
        return signs

    def _values_lost(self, new: Sample) -> Signs:
        scale, now = len(new) / len(self._old), new.values()
        before = {name: n * scale for name, n in self._old.values().items() if n * scale >= _LEAST}
        lost = {name: 1 - now[name] / count for name, count in before.items()}
        return self._worst("values_lost", lost, "{} of the values{} are gone")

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
        example = listing(new.items.names(strangers[:1])).replace("{", "{{").replace("}", "}}")
        return self._worst(
            "unknown_items", beyond, f"{{}} of the values{{}} are new, such as {example}"
        )

    def _worst(self, name: str, shares: Mapping[str, float], wording: str) -> Signs:
        """By the column that is worst off. The reason names all that are nearly as bad."""
        if (worst := max(shares.values(), default=0.0)) <= 0:
            return {}
        roles = self._old.roles
        spelling = {each.casefold(): each for each in roles.columns + roles.number_columns}
        named = [spelling[each] for each, share in shares.items() if each and share >= 0.9 * worst]
        where = f" in {listing(named)}" if named else ""
        return {name: Sign(worst, wording.format(percent(worst, 0), where))}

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
    old, moved, unchanged = context.numbers_of(before), 0, 0
    for segment, carried in zip(rows.segments, run.carried, strict=True):
        slots = rows.labels(replace(segment, labels=carried))
        same = slots != UNPLACED
        differs = numbered(old, slots) != numbered(numbers, rows.labels(segment))
        moved, unchanged = moved + int(np.sum(same & differs)), unchanged + int(same.sum())
    reason = f"{moved:,} of the {unchanged:,} unchanged rows have another number"
    return moved, {"relabelled": Sign(moved / unchanged, reason)} if unchanged >= _LEAST else {}
