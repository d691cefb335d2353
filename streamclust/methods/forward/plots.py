"""The data of the paper's four plots, thinned so that a model stays small."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.methods.base import Dataset, Learner
from streamclust.methods.forward.geometry import BORDERLINE, Centres, Flags
from streamclust.methods.forward.reading import Group
from streamclust.methods.forward.searches import Searches

_TRAJECTORIES = 100
_TRAJECTORY_SIZES = 250
_VIEW_SIZES = 48
_VIEW_ITEMS = 30
# The rows of all viewpoints together, and the least and most of each.
_VIEW_ROWS = 3000, 50, 250

_PLOT, _VIEW = "plot_", "view_"


@dataclass(frozen=True)
class Viewpoint:
    """One search that starts in a group, seen at some subset sizes."""

    #: The group's slot in the learner, or -1 if at a refresh it matches none.
    slot: int
    #: The subset size at the group's peak; 0 if it has none.
    peak: int
    #: The x axis: rising subset sizes, the peak's among them.
    sizes: NDArray[np.int32]
    #: [size, row]: each row's distance from the subset, and whether it is in the subset.
    distances: NDArray[np.float32]
    inside: Flags
    #: Codes of the items that set the group apart most, and [size, item] their shares.
    items: NDArray[np.int64]
    proportions: NDArray[np.float32]


@dataclass(frozen=True)
class ForwardPlots:
    """The minimum-distance plot, and from each group's viewpoint the other three."""

    #: The x axis of `minimum` and `searches`: rising subset sizes.
    sizes: NDArray[np.int32]
    #: [trajectory, size]: the least distance outside the subset, for the most followed searches.
    minimum: NDArray[np.float32]
    #: [trajectory, size]: how many searches follow it; 0 once it has merged into another.
    searches: NDArray[np.int32]
    #: Of each row that the viewpoints show: its slot (-1 for an outlier), and if it is borderline.
    #: When the sample is too large to show whole, such rows are kept in preference.
    slots: NDArray[np.int32]
    borderline: Flags
    viewpoints: list[Viewpoint]


def plot_data(learner: Learner) -> ForwardPlots:
    """The plots of a forward search's learner."""
    arrays = learner.state().arrays
    views = zip(*(arrays[_VIEW + f.name] for f in fields(Viewpoint)), strict=True)
    viewpoints = [Viewpoint(int(slot), int(peak), *rest) for slot, peak, *rest in views]
    own = {name[len(_PLOT) :]: array for name, array in arrays.items() if name.startswith(_PLOT)}
    return ForwardPlots(**own, viewpoints=viewpoints)


def plot_arrays(
    data: Dataset, sample: Rows, searches: Searches, groups: list[Group], centres: Centres
) -> dict[str, NDArray[Any]]:
    """What `plot_data` reads from a state."""
    slots, margins = centres.place(centres.distances(sample))
    shown = _rows_to_show((slots < 0) | (margins < BORDERLINE), len(groups))
    view = partial(
        _viewpoint, sample, np.unique(sample.items, return_counts=True), searches, slots, shown
    )
    views = np.stack(
        [data.step(f"forward-view-{g}", partial(view, group)) for g, group in enumerate(groups)]
    )
    sizes = _spread(searches.size - 1, _TRAJECTORY_SIZES, views["peak"].tolist())
    starts = len(searches.leader)
    following = np.zeros((starts, len(sizes)), dtype=np.int32)
    np.add.at(following, (searches.leader[:, sizes], np.arange(len(sizes))), 1)
    followed = np.argsort(-following.sum(axis=1), kind="stable")[:_TRAJECTORIES]
    kept = np.union1d(followed, [_start_in(searches, group) for group in groups])
    plot = {
        "sizes": sizes,
        "minimum": searches.minimum[np.ix_(kept, sizes)],
        "searches": following[kept],
        "slots": slots[shown],
        "borderline": margins[shown] < BORDERLINE,
    }
    stacked = {f.name: views[f.name].copy() for f in fields(Viewpoint)}
    return {_PLOT + k: v for k, v in plot.items()} | {_VIEW + k: v for k, v in stacked.items()}


def _rows_to_show(odd: Flags, groups: int) -> NDArray[np.intp]:
    count = int(np.clip(_VIEW_ROWS[0] // groups, *_VIEW_ROWS[1:]))
    preferred = odd & (np.cumsum(odd) <= count // 5)
    return np.sort(np.argsort(~preferred, kind="stable")[:count])


def _spread(last: int, count: int, peaks: list[int]) -> NDArray[np.int32]:
    """Sizes from 1 to `last`, evenly spaced but for those that are moved onto the peaks."""
    sizes = np.linspace(1, last, min(count, last)).round().astype(np.int32)
    for peak in filter(None, peaks):
        sizes[np.abs(sizes - peak).argmin()] = peak
    return sizes


def _start_in(searches: Searches, group: Group) -> int:
    return group.peak.start if group.peak else int(group.members[searches.first_rows].argmax())


def _viewpoint(
    sample: Rows,
    overall: tuple[NDArray[np.uint32], NDArray[np.intp]],
    searches: Searches,
    slots: NDArray[np.int32],
    shown: NDArray[np.intp],
    group: Group,
) -> NDArray[np.void]:
    """A `Viewpoint` as one record, which a step can return."""
    peak = group.peak.size if group.peak else 0
    sizes = _spread(len(sample), _VIEW_SIZES, [peak])
    search, subset = searches.search(), searches.first_subset(_start_in(searches, group))
    distances, subsets = [], []
    for steps in np.diff(sizes, prepend=1):
        search.advance(subset, steps)
        distances.append(search.distances()[shown] * searches.unit)
        subsets.append(subset.astype(bool))
    inside = np.array(subsets)
    items = _telling_items(sample, *overall, group.members)
    row_of = np.repeat(np.arange(len(sample)), sample.lengths)
    counts = [inside[:, row_of[sample.items == item]].sum(axis=1) for item in items]
    view = Viewpoint(
        slot=int(np.bincount(slots[group.members] + 1).argmax()) - 1,
        peak=peak,
        sizes=sizes,
        distances=np.array(distances, dtype=np.float32),
        inside=inside[:, shown],
        items=items,
        proportions=(np.transpose(counts) / sizes[:, None]).astype(np.float32),
    )
    parts = {name: np.asarray(value) for name, value in vars(view).items()}
    return np.array(tuple(parts.values()), [(name, a.dtype, a.shape) for name, a in parts.items()])


def _telling_items(
    sample: Rows, items: NDArray[np.uint32], overall: NDArray[np.intp], members: Flags
) -> NDArray[np.int64]:
    """Those whose share in the group is most above their share overall; then the commonest."""
    own = np.searchsorted(items, sample.take(np.flatnonzero(members)).items)
    excess = np.bincount(own, minlength=len(items)) / members.sum() - overall / len(sample)
    return items[np.lexsort((-overall, -excess))[:_VIEW_ITEMS]].astype(np.int64)
