"""Checkpoints, appends and refreshes of a learner in memory, as the scan loop does them."""

import json
import pickle

import numpy as np

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import UNPLACED, Previous, State


def restored(method, learner, layout):
    """A copy made only of what a checkpoint holds."""
    state, old = learner.state(), learner.features
    state = State(json.loads(json.dumps(state.values)), pickle.loads(pickle.dumps(state.arrays)))
    features = Features.from_entries(layout.items, old.n, *old.entries(), layout.memory)
    return method._restore(layout, features, state)


def translator(old_code):
    """`old_code` gives each new item's code in the last run, or -1."""

    def translate(rows):
        codes = old_code[rows.items]
        kept = np.concatenate([[0], np.cumsum(codes >= 0)])[rows.offsets]
        beside = {"numbers": rows.numbers, "given": rows.given}
        return Rows(kept, codes[codes >= 0], unknown=rows.lengths - np.diff(kept), **beside)

    return translate


def refresh(method, learner, data, old_code, labels, *, block=None, restoring=False):
    """`labels` holds the slots of unchanged rows, and UNPLACED for new ones.

    Rows come `block` at a time. If `restoring`, each block meets a learner fresh from a checkpoint.
    """
    previous = Previous(learner, translator(np.asarray(old_code)))
    fresh, labels, size = method._refresh(data, previous), labels.copy(), block or data.rows

    def blocks():
        nonlocal fresh
        for start in range(0, data.rows, size):
            if restoring:
                fresh = restored(method, fresh, data.layout)
            yield data.table.slice(start, start + size), labels[start : start + size]

    for rows, slots in blocks():
        if len(new := np.flatnonzero(slots == UNPLACED)):
            slots[new] = learner.inherit(previous.translate(rows.take(new)))
        fresh.adopt(rows, slots)
    for _ in range(20):
        moved = sum(fresh.assign(rows, slots) for rows, slots in blocks())
        if fresh.end_scan() or not moved:
            break
    fresh.finish()
    return fresh, labels


def assert_counts_match(learner, rows, labels):
    recount = Features(learner.features.items, learner.features.slots)
    recount.add(rows, labels)
    assert learner.features.n.tolist() == recount.n.tolist()
    assert all(map(np.array_equal, learner.features.entries(), recount.entries()))


def accuracy(labels, truth):
    """The share of rows in their cluster's majority class. A row in no cluster is wrong."""
    clusters = np.unique(labels[labels >= 0])
    return sum(np.bincount(truth[labels == c]).max() for c in clusters) / len(truth)
