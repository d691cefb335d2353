"""minCEntropy's settings, and which of its two objectives they call for."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Literal

from streamclust._ext.features import Features
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Learner, Method, Previous, RowLayout, State
from streamclust.methods.entropy import start
from streamclust.methods.entropy.learner import MixtureLearner
from streamclust.methods.entropy.published import gaussian
from streamclust.methods.entropy.published.learner import PublishedLearner
from streamclust.methods.entropy.published.start import Start
from streamclust.methods.entropy.settings import Settings
from streamclust.methods.shared.choice import MOST_CHOSEN


@dataclass(frozen=True, kw_only=True)
class MinCEntropy(Method):
    """Clusters that say as much as possible about their rows. The default method.

    Args:
        clusters: How many clusters to make. "auto" finds the number of groups, up to 100, or makes
            at most 12 clusters if the rows have no natural number.
        max_clusters: The most that `clusters` may be.
        objective: "shannon" clusters items and numbers together. It is the default, except with
            `unlike` or the Gaussian kernel, which use the published one, "quadratic".
        starts: How many times to cluster the sample, keeping the best. The default is 2 for a
            large table, and more for a small one.
        unlike: Columns, or folders of other jobs, that the clusters should differ from.
        quality_weight: How many times more quality counts than differing from `unlike`.
        kernel: "overlap" compares rows by their shared items, "gaussian" by numeric distance.
        landmarks: Approximate the Gaussian kernel on this many rows. The default is to be exact
            up to 2,000 rows, and to use 200 landmarks beyond.
        seed: Decides the sample and the starts.

    Example:
        >>> baskets = [["tea", "jam"], ["saw", "glue"], ["tea", "jam"], ["saw", "glue"]]
        >>> sc.cluster(baskets, sc.MinCEntropy(clusters=2)).labels.tolist()
        [1, 0, 1, 0]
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
    def _takes_numbers(self) -> bool:
        return self.objective == "shannon"

    @property
    def _checked(self) -> Settings:
        return Settings(
            clusters=None if self.clusters == "auto" else self.clusters,
            most=min(MOST_CHOSEN, self.max_clusters),
            seed=self.seed,
            starts=self.starts,
            gaussian=self._numeric,
            landmarks=self.landmarks,
            quality_weight=self.quality_weight,
        )

    def _check_shape(self, *, wide: bool) -> None:
        if self._numeric and not wide:
            raise InputError(
                "--kernel gaussian measures distances between numeric columns, and baskets have "
                "none. Leave it out."
            )

    def _restore(self, layout: RowLayout, features: Features, state: State) -> Learner:
        kind = PublishedLearner if "criterion" in state.values else MixtureLearner
        return kind(layout, features, state)

    def _start(self, data: Dataset) -> Learner:
        if self.objective == "shannon":
            return start.first(data, self._checked)
        run = Start(self._checked, data)
        return run.first(run.search(), first_slot=0)

    def _refresh(self, data: Dataset, previous: Previous) -> Learner:
        if self.objective == "shannon":
            return start.refreshed(data, self._checked, previous)
        return Start(self._checked, data).refreshed(previous)
