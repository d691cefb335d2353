"""From a sample to the learner of a first fit or a refresh."""

from typing import Any

import numpy as np

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Labels, Learner, Previous, RowLayout, State
from streamclust.methods.entropy import refresh, search
from streamclust.methods.entropy.balance import Balance, most_for_one
from streamclust.methods.entropy.choice import FULL_REACH, Chooser
from streamclust.methods.entropy.learner import FIRMEST_MARGIN, MixtureLearner
from streamclust.methods.entropy.numbers import UNRELATED, Scale
from streamclust.methods.entropy.sample import Mixture, Sample, smoothing_for
from streamclust.methods.entropy.settings import Settings
from streamclust.methods.shared import steps
from streamclust.methods.shared.sample import draw, without_gaps

# Up to this many rows are left out of the sample if they are this many times as long as the next.
# They would outweigh whole groups, and so take clusters for themselves. The scans place them.
_HANDFUL, _HUGE = 20, 3
# A row moves only to a cluster that is 2% likelier. Less is a tie, and without a margin the
# borders between overlapping clusters would creep for dozens of scans.
_MARGIN = 0.02
# Above so many rows scans take a while, so those that gain little are cut short.
_MANY_ROWS = 1_000_000
# Once discounted, the items' groups must still gain these nats a row, as an attribute can.
_PLAIN = 1.0


def first(data: Dataset, settings: Settings) -> Learner:
    sample = _balanced(data, _drawn(data, settings.clusters), settings.seed)
    return _afresh(data, settings, sample, first_slot=0)


def _balanced(data: Dataset, sample: Sample, seed: int) -> Sample:
    """With a list's items discounted, but not so far that groups which they show are faint."""
    rows, listed = sample.rows, data.layout.listed
    items = most_for_one(rows, listed)
    if listed is None or items == 1:
        return sample
    own = listed[rows.items]
    alone = Rows(np.concatenate([[0], np.cumsum(own)])[rows.offsets], rows.items[own])
    alone = alone.take(np.flatnonzero(alone.lengths))

    def show_groups(items: int) -> bool:
        bare = Sample(alone, Scale.fit(alone), sample.clusters, Balance(items, listed))
        return Chooser(data, bare, seed, 1, f"items at {items}").finds_groups(
            _PLAIN if items > 1 else 0
        )

    if not show_groups(items) and show_groups(1):
        while (items := items // 2) > 1 and not show_groups(items):
            pass
    return Sample(rows, sample.scale, sample.clusters, Balance(items, listed))


def refreshed(data: Dataset, settings: Settings, previous: Previous) -> Learner:
    old, k = _as_mixture(previous.learner), settings.clusters
    before, slots = old.state().values, old.features.slots
    # The scale stays as it was first set, so that the old clusters keep their meaning.
    sample = _drawn(data, k, old.scale, old.balance.items)
    occupied = int(np.count_nonzero(old.features.n))
    groups = np.zeros(len(sample), np.int32)
    if not previous.same_groups:
        groups = Chooser(data, sample, settings.seed, starts=1).groups()
    changes = refresh.changes(data, sample, previous, old, groups, k or settings.most)
    if not ((changes.labels >= 0) & (changes.labels < slots)).any():
        return _afresh(data, settings, sample, first_slot=slots)
    values = before | {"born": changes.born, "retired": changes.retired}
    values |= {"margin": FIRMEST_MARGIN, "carrying": True}
    values["clusters"] = k or occupied + len(changes.born) - len(changes.retired)
    return _guided(data, sample, changes.labels, slots + len(changes.born), values)


def _as_mixture(learner: Learner) -> MixtureLearner:
    """A model from before the mixture has only its features, which are enough."""
    if isinstance(learner, MixtureLearner):
        return learner
    features, values = learner.features, dict(learner.state().values)
    by_size = values.pop("criterion")["sizes"]
    smoothing = smoothing_for(features.w.astype(float), features.n.astype(float), features.items)
    values |= {"by_size": by_size, "smoothing": smoothing, "carrying": False}
    arrays = Scale.fit(Rows([0], [])).arrays() | {"correlations": UNRELATED}
    return MixtureLearner(RowLayout(features.items), features, State(values, arrays))


def _drawn(data: Dataset, k: int | None, scale: Scale | None = None, items: int = 1) -> Sample:
    """A sample for `k` clusters, or to choose their number. It gives the scale, if none is."""
    rows = draw(data, k, as_vectors=False)
    scale = Scale.fit(rows) if scale is None else scale
    rows = rows.take(np.flatnonzero((rows.lengths > 0) | ~np.isnan(scale(rows)).all(axis=1)))
    if not len(rows):
        raise InputError(
            "No row has a value to cluster by. Check --columns, --missing and --min-support."
        )
    lengths = rows.lengths + len(scale)
    usual = np.sort(lengths)[-1 - min(_HANDFUL, len(rows) // 4)]
    rows = rows.take(np.flatnonzero(lengths <= _HUGE * usual)) if len(rows) > 4 * (k or 1) else rows
    balance = Balance(items, data.layout.listed)
    return Sample(rows, scale, max(FULL_REACH, k + search.spare_for(k) if k else 0), balance)


def _afresh(data: Dataset, settings: Settings, sample: Sample, first_slot: int) -> Learner:
    """Begin from nothing, leaving the slots before `first_slot` empty."""
    k, seed, starts = settings.clusters, settings.seed, settings.starts
    values: dict[str, Any] = {"born": [], "retired": list(range(first_slot)), "margin": _MARGIN}
    if data.rows > _MANY_ROWS:
        values["reached"] = 0.0
    if k is None:
        choice = Chooser(data, sample, seed, starts).choose(settings.most)
        labels, k = choice.labels, choice.clusters
        values |= {"most": settings.most, "k_scores": choice.tried, "natural": choice.natural}
    elif k >= len(np.unique(kinds := sample.kinds())):
        labels = without_gaps(kinds)
        k = 0
    else:
        labels = search.best_of(data, "mixture", sample, k, seed, starts)
    by_size = False
    if k > 1:
        labels, by_size = steps.run_one(data, "mixture settled", search.settled(sample, labels, k))
    values |= {"clusters": settings.clusters or k, "by_size": by_size, "carrying": first_slot > 0}
    labels = without_gaps(labels) + first_slot
    return _guided(data, sample, labels, int(labels.max()) + 1, values)


def _guided(
    data: Dataset, sample: Sample, labels: Labels, slots: int, values: dict[str, Any]
) -> Learner:
    """A learner that begins by placing rows in the clusters of the sample's `labels`."""
    layout, mixture = data.layout, Mixture(sample, labels, slots)
    items = sample.balance.items
    values = values | {"smoothing": mixture.kernel.smoothing * items, "sample_rows": len(sample)}
    values |= {"balance": items} if items > 1 else {}
    arrays = sample.scale.arrays() | {"correlations": mixture.correlations}
    features = Features(layout.items, slots, layout.memory)
    guide = MixtureLearner(layout, features, State(values, arrays))
    guide.count(sample.rows, labels)
    return guide.guiding(layout)
