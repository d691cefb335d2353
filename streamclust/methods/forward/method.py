"""The forward search's settings, and its work on the sample."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.forward import MOST_ROWS
from streamclust._ext.rows import Rows
from streamclust.errors import InputError, MemoryBudgetError
from streamclust.methods.base import Dataset, Learner, Method, Previous, RowLayout, State
from streamclust.methods.forward.evidence import Evidence
from streamclust.methods.forward.geometry import Centres, Floats, Metric
from streamclust.methods.forward.learner import ForwardLearner
from streamclust.methods.forward.plots import plot_arrays
from streamclust.methods.forward.reading import Reader, choose
from streamclust.methods.forward.searches import Peak, Searches, memory_needed
from streamclust.methods.shared import steps

# The work of weighing a peak, for each item occurrence in the sample.
_WEIGHING_WORK = 4
_CODES_AT_ONCE = 1 << 18
# Bytes for each pair of a sample item and a group, over the copies that settling makes.
_SHARE_BYTES = 40


@dataclass(frozen=True, kw_only=True)
class ForwardSearch(Method):
    """Finds the number of groups, the rows between them and the outliers, on a sample.

    Outliers get the label -1.

    Args:
        starts: How many searches to run, each from a different row of the sample.
        weights: "equal", or "inverse-variance" to make rare items count for more.
        sample_size: How many rows to search, up to 30,000. A group is found only if five or more
            of its rows are among them, and a search starts from one of those.
        seed: Decides the sample and the starting rows.

    Example:
        >>> baskets = [list("abcde")] * 30 + [list("fghij")] * 30 + [list("vwxyz")]
        >>> result = sc.cluster(baskets, sc.ForwardSearch())
        >>> len(result.model.clusters), int(result.labels[-1])
        (2, -1)
    """

    name: ClassVar[str] = "forward"

    starts: int = 500
    weights: Literal["equal", "inverse-variance"] = "equal"
    sample_size: int = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole_number("starts", least=1)
        self._whole_number("sample_size", least=10)
        if self.sample_size > MOST_ROWS:
            raise InputError(f"--sample-size can be at most {MOST_ROWS}, not {self.sample_size}.")
        if self.weights not in ("equal", "inverse-variance"):
            raise InputError(f"--weights must be equal or inverse-variance, not {self.weights!r}.")

    @property
    def _in_parts(self) -> bool:
        return False

    def _start(self, data: Dataset) -> Learner:
        return self._search(data, *self._sample(data), None)

    def _restore(self, layout: RowLayout, features: Features, state: State) -> Learner:
        return ForwardLearner(layout, features, state)

    def _refresh(self, data: Dataset, previous: Previous) -> Learner:
        """The old groups stay as they are. A group of rows that they do not admit is added."""
        assert isinstance(previous.learner, ForwardLearner)
        sample, metric = self._sample(data)
        old = previous.learner.centres.recoded(_old_codes(data.layout, previous), metric)
        return self._search(data, sample, old.metric, old)

    def _sample(self, data: Dataset) -> tuple[Rows, Metric]:
        sample = data.sample(self.sample_size)
        if not len(sample):
            raise InputError("No row has an item to cluster by. Check --missing and --min-support.")
        if memory_needed(len(sample), self.starts) > data.layout.memory:
            raise MemoryBudgetError(
                f"{self.starts:,} searches of {len(sample):,} rows do not fit in memory. "
                "Raise --memory, or lower --sample-size or --starts."
            )
        return sample, Metric.of(data, sample, inverse_variance=self.weights != "equal")

    def _search(self, data: Dataset, sample: Rows, metric: Metric, old: Centres | None) -> Learner:
        layout, searches = data.layout, Searches(sample, metric, self.starts, self.seed)
        searches.run(data)
        peaks, evidence = searches.peaks(), Evidence(sample, layout)
        weights = _weigh(data, sample, peaks, evidence)
        chosen = [peaks[i] for i in data.step("forward-chosen", lambda: choose(peaks, weights))]
        if len(metric.items) * (len(chosen) + 1) * _SHARE_BYTES > layout.memory:
            raise MemoryBudgetError(
                f"The sample's {len(metric.items):,} items in {len(chosen):,} groups do not fit "
                "in memory. Raise --memory, or drop rare items with --min-support."
            )
        reader = Reader(data, sample, metric, evidence)
        groups = reader.read(chosen)
        centres = reader.bounds(groups)[0]
        if old is not None:
            strays = old.place(old.distances(sample))[0] < 0
            born = [g for g, group in enumerate(groups) if strays[group.members].mean() > 0.5]
            centres = old.extended(centres, born)
        values = {
            "sample_rows": len(sample),
            "starts": len(searches.first_rows),
            "peaks": [
                {"size": peak.size, "distance": round(peak.height, 4), "searches": peak.searches}
                for group in groups
                if (peak := group.peak)
            ],
            "borderline": 0,
            "outliers": 0,
        }
        plots = plot_arrays(data, sample, searches, groups, centres)
        state = State(values, centres.arrays() | plots)
        return ForwardLearner(layout, Features(layout.items, len(centres), layout.memory), state)


def _weigh(data: Dataset, sample: Rows, peaks: list[Peak], evidence: Evidence) -> Floats:
    task = steps.in_parts(
        len(peaks),
        len(peaks) * _WEIGHING_WORK * sample.items.size,
        lambda part: np.array([evidence(peak.subset) for peak in peaks[part]]),
    )
    return steps.run_one(data, "forward-peaks", task)


def _old_codes(layout: RowLayout, previous: Previous) -> NDArray[np.int64]:
    """Each item's code in the last run, or -1."""
    codes = np.full(layout.items, -1, dtype=np.int64)
    for first in range(0, layout.items, _CODES_AT_ONCE):
        items = np.arange(first, min(first + _CODES_AT_ONCE, layout.items))
        known = previous.translate(Rows(np.arange(len(items) + 1), items))
        codes[items[known.lengths > 0]] = known.items
    return codes
