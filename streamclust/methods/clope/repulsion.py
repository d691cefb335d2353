"""Chooses CLOPE's repulsion by how well its clusters predict rows that they have not seen."""

from dataclasses import replace
from functools import partial
from statistics import median_low

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import UNPLACED, Dataset, Labels
from streamclust.methods.clope.learner import ClopeLearner, Plan
from streamclust.methods.shared.merging import merged

CANDIDATES = (1.0, 1.15, 1.3, 1.5, 1.75, 2.0, 2.3, 2.6, 3.0, 3.5, 4.0)

_SAMPLE_ROWS = 24_000
_SAMPLE_ITEMS = 1_000_000
_SCANS = 3
#: Of the repulsions within this share of the best score, the middle one is furthest from failing.
_CLOSE_ENOUGH = 0.02


def choose_repulsion(data: Dataset, plan: Plan) -> tuple[float, list[dict[str, float]]]:
    sample = data.sample(_SAMPLE_ROWS)
    sample = sample.slice(0, max(100, int(np.searchsorted(sample.offsets, _SAMPLE_ITEMS))))
    cut = len(sample) - len(sample) // 4
    fitted, held_out = sample.slice(0, cut), sample.slice(cut, len(sample))
    trial = partial(_trial, data, fitted, held_out if len(held_out) else fitted)
    scores = []
    for r in CANDIDATES:
        score, clusters = data.step(f"repulsion {r}", partial(trial, replace(plan, repulsion=r)))
        scores.append({"repulsion": r, "clusters": int(clusters), "score": float(score)})
    best = max(each["score"] for each in scores)
    enough = best - _CLOSE_ENOUGH * abs(best)
    return median_low(each["repulsion"] for each in scores if each["score"] >= enough), scores


def _trial(data: Dataset, fitted: Rows, held_out: Rows, plan: Plan) -> NDArray[np.float64]:
    """The score of one repulsion, and how many clusters it gave."""
    learner = ClopeLearner(plan, Features(data.layout.items, 0, data.layout.memory))
    labels = np.full(len(fitted), UNPLACED, np.int32)
    for _ in range(_SCANS):
        if not learner.assign(fitted, labels):
            break
    names, group_of = np.unique(learner.identities(), return_inverse=True)
    features = merged(learner.features, group_of, len(names))
    score = _bits_saved(features, held_out, group_of[learner.predict(held_out)].astype(np.int32))
    return np.array([round(score, 6), np.count_nonzero(features.n)])


def _bits_saved(features: Features, rows: Rows, labels: Labels) -> float:
    """Per row, by naming its cluster and then its items, against naming its items alone."""
    clusters, items, counts = features.entries()
    overall = np.bincount(items, counts, features.items) + 0.5
    overall = (overall / overall.sum())[rows.items]
    cluster = np.repeat(labels, rows.lengths).astype(np.int64)
    pairs, wanted = (
        clusters.astype(np.int64) * features.items + items,
        cluster * features.items + rows.items,
    )
    at = np.minimum(np.searchsorted(pairs, wanted), len(pairs) - 1)
    count = np.where(pairs[at] == wanted, counts[at], 0)
    # Witten and Bell: a cluster meets a new item about as often as it has so far.
    s, w = features.s[cluster], features.w[cluster]
    ratio = (count + w * overall) / ((s + w) * overall)
    naming = np.log2(features.n[labels] / features.n.sum())
    return float((np.log2(ratio).sum() + naming.sum()) / len(rows))
