"""Which clusters a refresh opens and closes, judged on tonight's sample.

Tonight's sample is clustered afresh. One of its groups is born as a cluster if the old clusters
explain its rows much worse than it does, unless it is an old cluster that has only changed. An
old cluster is retired if its rows have gone; left open, it would fill with strays from the others.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.mixture import log_sum_exp
from streamclust._ext.rows import Rows
from streamclust.methods.base import NO_CLUSTER, Dataset, Labels, Previous
from streamclust.methods.entropy.learner import MixtureLearner
from streamclust.methods.entropy.numbers import Floats
from streamclust.methods.entropy.sample import Mixture, Sample
from streamclust.methods.shared import steps
from streamclust.methods.shared.selection import clearly_positive

# A birth must gain, for each of its rows, this many nats and this share of what the old clusters
# gain over a single one, by this many standard errors. Otherwise real data, which can always be
# cut finer, would grow nightly.
_LEAST_GAIN, _SHARE_OF_GAIN, _ERRORS = 1.0, 0.3, 3.0
# Some of many finer cuts pass that by luck. So a birth must also gain this many times what the
# better ones among the other groups do, which is nothing where the clusters are natural.
_FINER = 2.0
# A cluster has gone if the sample has under this share of its rows, and should have had this many.
_REMNANT, _ENOUGH_TO_MISS = 0.05, 30
# Rows are strays if they gain under this share of what a row usually gains by the old clusters.
_STRAY = 0.5


@dataclass(frozen=True)
class Changes:
    #: The slot of each row of the sample; negative for a row that has none to go on in.
    labels: Labels
    born: list[int]
    retired: list[int]


def changes(
    data: Dataset,
    sample: Sample,
    previous: Previous,
    old: MixtureLearner,
    groups: Labels,
    room: int,
) -> Changes:
    """Given tonight's `groups`, and keeping at most `room` clusters open."""
    slots, k = old.features.slots, int(groups.max()) + 1
    rows = previous.translate(sample.rows)
    task = steps.by_rows(rows, 2 * sample.work(slots), old.predict)
    labels = steps.run_one(data, "mixture old labels", task)
    before, tonight = data.step("mixture gains", lambda: _gains(sample, rows, old, groups))
    usual = float(np.median(before))
    sizes = np.bincount(labels[labels >= 0], minlength=slots)

    margin = max(_LEAST_GAIN, _SHARE_OF_GAIN * usual)
    gains = np.bincount(groups, tonight - before) / np.maximum(np.bincount(groups), 1)
    if len(finer := gains[gains < margin]):
        margin += _FINER * max(0.0, float(np.quantile(finer, 0.75)))

    def is_new(own: NDArray[np.bool_]) -> bool:
        if not clearly_positive((tonight - before)[own], _ERRORS, margin):
            return False
        # A group that is most of a cluster, and that the cluster still explains, is its heir.
        held = np.bincount(labels[own & (labels >= 0)], minlength=slots)
        return not ((2 * held > sizes).any() and before[own].mean() > max(0, _STRAY * usual))

    new = [g for g in range(k if k > 1 else 0) if is_new(groups == g)]
    new.sort(key=lambda g: -(tonight - before)[groups == g].sum())

    # A new group can hide that an old one has gone, if its rows land in that cluster.
    others = (labels >= 0) & ~np.isin(groups, new)
    left = np.bincount(labels[others], minlength=slots)
    gained = np.bincount(labels[others], before[others], slots)
    expected = old.features.n * len(sample) / max(data.rows, old.features.n.sum())
    gone = (expected >= _ENOUGH_TO_MISS) & (left < _REMNANT * expected)
    # What is left of a cluster may be few rows, and yet its own rows and not strays.
    gone &= gained <= _STRAY * usual * left

    labels[np.isin(labels, np.flatnonzero(gone))] = NO_CLUSTER
    new = sorted(new[: max(0, room - int(np.sum((old.features.n > 0) & ~gone)))])
    born = list(range(slots, slots + len(new)))
    for group, slot in zip(new, born, strict=True):
        labels[groups == group] = slot
    return Changes(labels, born, np.flatnonzero(gone).tolist())


def _gains(sample: Sample, translated: Rows, old: MixtureLearner, groups: Labels) -> Floats:
    """What each row gains over a single cluster: by the old clusters, and by tonight's groups."""
    one = Mixture(sample, np.zeros(len(sample), np.int32), 1).move(1)[1]
    tonight = Mixture(sample, groups, int(groups.max()) + 1).move(2)[1]
    numbers = sample.own.numbers
    parts = steps.parts(len(sample), 16 * sample.work(old.features.slots))
    scores = (old.table.scores(translated.slice(p.start, p.stop), numbers[p]) for p in parts)
    before = np.concatenate([log_sum_exp(each.astype(np.float64)) for each in scores])
    return np.array([before - one, tonight - one])
