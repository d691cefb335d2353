"""Gives a run's clusters their public numbers, so that a number keeps its meaning."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial

import pyarrow as pa

from streamclust.engine import portraits
from streamclust.engine.context import Context
from streamclust.engine.labeller import Labeller
from streamclust.engine.match import Comparison
from streamclust.engine.overlap import Overlap, best_pairs
from streamclust.engine.portraits import Sitters
from streamclust.engine.signs import Sample
from streamclust.errors import JobDamagedError
from streamclust.runtime.text import listed, percent
from streamclust.runtime.units import plural
from streamclust.store.edits import Edited
from streamclust.store.manifest import Result
from streamclust.store.model_state import numbered

#: A new cluster is an old one again if it has this much of its rows, or of its portrait.
_SAME_GROUP = 0.5
#: A cluster has drifted if less than this is left of its portrait.
_DRIFTED = 0.25
#: With fewer of its rows in the old result, a refit is matched through the old model.
_FEW_IN_COMMON = 0.1
_DRIFTS_NAMED = 3


def numbered_result(context: Context, before: Result | None, *, afresh: bool = False) -> Result:
    """The run as a result. Clusters made `afresh` have nothing in common with `before` but rows."""
    model, options = context.model, context.options
    model.learner.finish()
    known = {} if afresh or before is None else before.numbers
    unused = max(context.manifest.next_number, before.next_number) if before else 0
    numbers = model.give_numbers(known, unused)
    gallery = portraits.SCHEMA.empty_table() if before is None else _portraits_of(context, before)
    edited = before.edited if before else Edited()
    merged = set(edited.merged.values())
    if before is not None and (born := [n for n in numbers.values() if n >= unused]):
        # A merged cluster that has lost one of its parts may get it back.
        maimed = merged.intersection(n for who, n in known.items() if who not in numbers)
        heirs = _by_rows(context, before, born, set(numbers.values()) - maimed, afresh=afresh)

        def left() -> tuple[list[int], set[int]]:
            return [n for n in born if n not in heirs], {*numbers.values(), *heirs.values()}

        heirs |= _by_portrait(context, gallery, edited, *left(), afresh=afresh)
        # A group may have had its number since then, from a suspect result.
        if (published := context.manifest.result) and published is not before and left()[0]:
            heirs |= _by_rows(context, published, *left(), afresh=False)
        known = {who: heirs.get(n, n) for who, n in numbers.items() if n < unused or n in heirs}
        numbers = model.give_numbers(known, unused)
    labeller = Labeller(model)
    sitters = Sitters(labeller, partial(Sample, context, context.run))
    # A merged cluster keeps the portraits of its parts, and is like none of them.
    single = [number for number in sitters.numbers if number not in merged]
    again = single if afresh else _drifted(context, gallery, sitters, single)
    for number, name in (before.names if before else {}).items():
        if number not in sitters.numbers:
            context.warn(f"Cluster {number}, which was named {name!r}, has gone.")
    for warning in model.learner.warnings():
        context.warn(warning)
    context.save_model()
    return replace(
        context.run.so_far(),
        stage="done",
        limits={"max_scans": options.max_scans, "tolerance": options.tolerance},
        run_numbers=numbers,
        next_number=max([unused, *(number + 1 for number in numbers.values())]),
        run_sizes=dict(zip(map(str, sitters.numbers), labeller.features.n.tolist(), strict=True)),
        portraits=context.files.write_table(
            "portraits", portraits.renewed(gallery, sitters, again)
        ),
        fitted_rows=context.run.read.spool.rows if afresh or not before else before.fitted_rows,
        edits=before.edits if before else [],
    )


def _portraits_of(context: Context, result: Result) -> pa.Table:
    """They can be taken anew, so a result that lacks them or has lost them does without."""
    with suppress(JobDamagedError):
        if result.portraits:
            return context.files.read_table(result.portraits)
    with suppress(JobDamagedError):
        sitters = Sitters(Labeller(context.load_model(result)), partial(Sample, context, result))
        return sitters.portraits(sitters.numbers)
    return portraits.SCHEMA.empty_table()


def _by_rows(
    context: Context, before: Result, born: list[int], living: set[int], *, afresh: bool
) -> dict[int, int]:
    """For new clusters, the numbers of those that have just gone and left them their rows.

    A merged cluster leaves its number to every one that has most of its own rows from it.
    """
    gone, numbers = {int(number) for number in before.sizes} - living, context.model.numbers
    assert numbers is not None
    overlap = Overlap()
    with suppress(JobDamagedError):
        if gone:
            overlap = Comparison(context, before).crossed(numbers)[0]
        if afresh and overlap.total() < _FEW_IN_COMMON * context.run.read.spool.rows:
            sample = Sample(context, context.run)
            if labelled := sample.labelled_by(Labeller(context.load_model(before))):
                overlap = Overlap()
                overlap.add(labelled[0], numbered(numbers, sample.slots))
    rows = Counter[int]()
    for (_, new), count in overlap.items():
        rows[new] += count
    gains = {
        (old, new): count
        for (old, new), count in overlap.items()
        if old in gone
        and new in born
        and (afresh or count >= max(portraits.LEAST_ROWS, _SAME_GROUP * rows[new]))
    }
    merged = set(before.edited.merged.values())
    parts = {
        new: old
        for (old, new), count in gains.items()
        if old in merged and count > _SAME_GROUP * rows[new]
    }
    settled = set(parts.values())
    heirs = parts | best_pairs(
        {
            (old, new): n
            for (old, new), n in gains.items()
            if old not in settled and new not in parts
        }
    )
    for new, old in heirs.items():
        if old in before.names and (share := overlap[old, new] / rows[new]) < _SAME_GROUP:
            context.warn(
                f"Cluster {old} keeps the name {before.names[old]!r}, but only {percent(share, 0)} "
                "of its rows had that name before. Check that it still fits."
            )
    return heirs


def _by_portrait(
    context: Context,
    gallery: pa.Table,
    edited: Edited,
    born: list[int],
    taken: set[int],
    *,
    afresh: bool,
) -> dict[int, int]:
    """For new clusters, the numbers of those that went earlier and looked like them."""
    # At a refresh, any part of a merged cluster may come back. At a refit the rows have decided.
    closed = taken if afresh else taken.difference(edited.merged.values())
    olds = [old for old in portraits.numbers_in(gallery) if edited.number(old) not in closed]
    pairs = [(old, new) for old in olds for new in born]
    sitters = Sitters(Labeller(context.model), partial(Sample, context, context.run))
    likeness = sitters.likeness(gallery, pairs)
    alike = best_pairs({p: x for p, x in zip(pairs, likeness, strict=True) if x >= _SAME_GROUP})
    return {new: edited.number(old) for new, old in alike.items()}


def _drifted(context: Context, gallery: pa.Table, sitters: Sitters, among: list[int]) -> list[int]:
    """The clusters that are no longer what their portraits show. Each is warned of once."""
    living = sorted(set(portraits.numbers_in(gallery)).intersection(among))
    likeness = sitters.likeness(gallery, [(number, number) for number in living])
    far = [number for number, left in zip(living, likeness, strict=True) if left < _DRIFTED]
    now = sitters.portraits(far[:_DRIFTS_NAMED])
    for number in far[:_DRIFTS_NAMED]:
        old, new = (listed(portraits.features_of(each, number), 120) for each in (gallery, now))
        context.warn(
            f"Cluster {number} has drifted far from what it was: {old} used to set it apart, and "
            f"now {new or 'little'} does. Check whatever relies on its number."
        )
    if rest := far[_DRIFTS_NAMED:]:
        context.warn(
            f"So have {plural(len(rest), 'more cluster')}: {listed([*map(str, rest)], 80)}."
        )
    return far
