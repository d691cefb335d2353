"""minCEntropy's settings, and how a first fit and a refresh begin."""

import math
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Labels, Learner, Method, Previous, RowLayout, State
from streamclust.methods.entropy import gaussian, refresh
from streamclust.methods.entropy.gaussian import Embedding
from streamclust.methods.entropy.learner import MOST_INERTIA, EntropyLearner, guide_arrays
from streamclust.methods.entropy.search import Search
from streamclust.methods.shared import steps, unlike
from streamclust.methods.shared.choice import MOST_CHOSEN
from streamclust.methods.shared.likelihood import beyond_classes
from streamclust.methods.shared.partition import Criterion, QuadraticPartition
from streamclust.methods.shared.sample import Sample, draw


@dataclass(frozen=True, kw_only=True)
class MinCEntropy(Method):
    """Clusters that say as much as possible about their rows. The default method.

    Args:
        clusters: How many clusters to make, or "auto" to choose from 1 to 100 on held-out rows.
        max_clusters: The most that `clusters` may be.
        objective: "quadratic" is the published objective. The default is "shannon", except
            with `unlike` or the Gaussian kernel, which are quadratic.
        starts: How many times to cluster the sample, keeping the best. The default is 10 for a
            small table and 2 for a large one.
        unlike: Columns, or folders of other jobs, that the clusters should differ from.
        quality_weight: How many times more quality counts than differing from `unlike`.
        kernel: "overlap" compares rows by their shared items, "gaussian" by numeric distance.
        landmarks: Approximate the Gaussian kernel on this many rows. The default is to be exact
            up to 2,000 rows, and to use 200 landmarks beyond.
        seed: Decides the sample and the starts.
    """

    name: ClassVar[str] = "entropy"

    clusters: int | Literal["auto"] = "auto"
    max_clusters: int = 1000
    objective: Literal["shannon", "quadratic"] | None = None
    starts: int | None = None
    unlike: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] = ()
    quality_weight: float = 2.0
    kernel: Literal["overlap", "gaussian"] = "overlap"
    landmarks: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_clusters()
        if self.starts is not None:
            self._whole_number("starts", least=1)
        self._check_unlike()
        self._check_kernel()
        published = self._numeric or bool(self.unlike)
        if self.objective is None:
            object.__setattr__(self, "objective", "quadratic" if published else "shannon")
        elif self.objective not in ("shannon", "quadratic"):
            raise InputError(f"--objective must be shannon or quadratic, not {self.objective!r}.")
        elif self.objective == "shannon" and published:
            flag = "--kernel gaussian" if self._numeric else "--unlike"
            raise InputError(f"{flag} works on the quadratic objective. Leave out --objective.")

    def _check_unlike(self) -> None:
        several = isinstance(self.unlike, Iterable) and not isinstance(self.unlike, str)
        names: list[Any] = list(self.unlike) if several else [self.unlike]  # type: ignore[arg-type]
        if not all(isinstance(name, str | os.PathLike) and os.fspath(name) for name in names):
            raise InputError(f"--unlike takes a column or a job folder, not {self.unlike!r}.")
        object.__setattr__(self, "unlike", tuple(dict.fromkeys(map(os.fspath, names))))
        weight: Any = self.quality_weight
        if (
            isinstance(weight, bool)
            or not isinstance(weight, Real)
            or not 0 < float(weight) < math.inf
        ):
            raise InputError(f"--quality-weight must be a number above 0, not {weight!r}.")
        object.__setattr__(self, "quality_weight", float(weight))
        if self.quality_weight != MinCEntropy.quality_weight and not names:
            raise InputError(
                "--quality-weight has no effect without --unlike. Give both or neither."
            )

    def _check_kernel(self) -> None:
        if self.kernel not in ("overlap", "gaussian"):
            raise InputError(f"--kernel must be overlap or gaussian, not {self.kernel!r}.")
        if self.landmarks is not None:
            self._whole_number("landmarks", least=2)
            if not self._numeric:
                raise InputError("--landmarks has no effect without --kernel gaussian.")
            if self.landmarks > gaussian.MOST_LANDMARKS:
                raise InputError(f"--landmarks can be at most {gaussian.MOST_LANDMARKS:,}.")

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"unlike": list(self._unlike)}

    @property
    def _numeric(self) -> bool:
        return self.kernel == "gaussian"

    @property
    def _unlike(self) -> tuple[str, ...]:
        assert isinstance(self.unlike, tuple)
        return self.unlike

    @property
    def _most(self) -> int:
        return min(MOST_CHOSEN, self.max_clusters)

    def _check_shape(self, *, wide: bool) -> None:
        if self._numeric and not wide:
            raise InputError(
                "--kernel gaussian measures distances between numeric columns, and baskets have "
                "none. Leave it out."
            )

    def _restore(self, layout: RowLayout, features: Features, state: State) -> Learner:
        return EntropyLearner(layout, features, state)

    def _start(self, data: Dataset) -> Learner:
        run = _Start(self, data)
        return run.first(run.search(), first_slot=0)

    def _refresh(self, data: Dataset, previous: Previous) -> Learner:
        before, slots = previous.learner.state().values, previous.learner.features.slots
        run = _Start(self, data)
        labels = run.old_labels(previous)
        was = Criterion(**before["criterion"])
        search = run.search(was.penalty)
        room = self._most if self.clusters == "auto" else self.clusters
        changes = refresh.changes(search, previous, labels, self._most, room)
        if changes.labels.max() < 0:
            return run.first(replace(search, name="entropy anew"), first_slot=slots)
        values = before | {"born": changes.born, "retired": changes.retired}
        if self.clusters == "auto":
            occupied = int(np.count_nonzero(previous.learner.features.n))
            values["clusters"] = occupied + len(changes.born) - len(changes.retired)
        criterion = replace(search.sample.criterion, inertia=MOST_INERTIA, sizes=was.sizes)
        return run.learner(criterion, changes.labels, slots + len(changes.born), values)


class _Start:
    """One run's sample, and the way from its clusters to a learner."""

    def __init__(self, method: MinCEntropy, data: Dataset) -> None:
        self._method, self._data = method, data
        self._k = None if method.clusters == "auto" else method.clusters
        self.rows = self._usable(draw(data, self._k))
        self._values: dict[str, Any] = {
            "sample_rows": len(self.rows),
            "unlike": [name for name, _ in data.layout.given],
        }
        self._embedding = None
        if method._numeric:
            exact = method.landmarks is None and data.rows <= gaussian.MOST_LANDMARKS
            landmarks = method.landmarks or (data.rows if exact else gaussian.USUAL_LANDMARKS)
            fitting = Embedding.fit(self.rows, data.layout.numbers, landmarks)
            self._embedding = steps.run_one(data, "entropy landmarks", fitting)
            self._values |= {"exact": exact, "dominant": self._embedding.dominant(self.rows)}

    def _usable(self, rows: Rows) -> Rows:
        if self._method._numeric and len(rows):
            rows = rows.take(np.flatnonzero(gaussian.usable(rows, self._data.layout.numbers)))
        if not len(rows):
            raise InputError(
                "No row has a value to cluster by. Check --columns, --missing and --min-support."
            )
        return rows

    def old_labels(self, previous: Previous) -> Labels:
        rows = previous.translate(self.rows)
        work = (rows.items.size + len(rows) * 4) * previous.learner.features.slots
        if self._embedding:
            work += self._embedding.work(len(rows))
            work += len(rows) * len(self._embedding.landmarks) * previous.learner.features.slots
        task = steps.by_rows(rows, work, previous.learner.predict)
        return steps.run_one(self._data, "entropy old labels", task)

    def search(self, penalty: float | None = None) -> Search:
        method, layout, rows, numbers = self._method, self._data.layout, self.rows, None
        criterion = Criterion(method.objective == "shannon", classes=unlike.class_codes(layout))
        if self._embedding:
            coarse = self._embedding.coarse()
            rows, numbers = coarse(rows), beyond_classes(coarse.filled(rows), rows.given)
            criterion = replace(criterion, dimensions=len(coarse.landmarks))
        sample = Sample.of(rows, criterion, layout.memory)
        if criterion.classes:
            penalty = self._penalty(sample) if penalty is None else penalty
            sample = sample.under(replace(criterion, penalty=penalty))
        return Search(self._data, sample, method.seed, numbers, starts=method.starts)

    def _penalty(self, sample: Sample) -> float:
        """Lambda / M, fixed on a random partition. The sample's order is random already."""
        partition = sample.partition(np.arange(len(sample), dtype=np.int32) % (self._k or 2))
        assert isinstance(partition, QuadraticPartition)
        sameness = partition.sameness()
        return partition.quality() / (self._method.quality_weight * sameness) if sameness else 0.0

    def first(self, search: Search, first_slot: int) -> Learner:
        """Begin from nothing, leaving the slots before `first_slot` empty."""
        values: dict[str, Any] = {"scans": 0, "born": [], "retired": list(range(first_slot))}
        if self._k is None:
            choice = search.choose(self._method._most)
            labels, criterion = search.settle(choice)
            values |= {"most": self._method._most, "k_scores": choice.tried}
            values["clusters"] = choice.clusters
        else:
            labels, criterion = search.given(self._k)
            values["clusters"] = self._k
        values["guided"] = not first_slot
        labels = labels + first_slot
        return self.learner(criterion, labels, int(labels.max()) + 1, values)

    def learner(
        self, criterion: Criterion, labels: Labels, slots: int, values: dict[str, Any]
    ) -> Learner:
        layout = self._data.layout
        counting = replace(criterion, dimensions=0)
        guide = counting.partition(Features(layout.items, slots, layout.memory))
        guide.add(self.rows, labels)
        if self._embedding:
            criterion = replace(criterion, dimensions=len(self._embedding.landmarks))
            adding = self._embedding.sums(self.rows, labels, slots)
            sums = steps.run_one(self._data, "entropy guide", adding)
            arrays = guide_arrays(guide, {"sums": sums}) | self._embedding.arrays()
        else:
            arrays = guide_arrays(guide, {})
        state = State(values | self._values | {"criterion": asdict(criterion)}, arrays)
        return EntropyLearner(layout, Features(layout.items, slots, layout.memory), state)
