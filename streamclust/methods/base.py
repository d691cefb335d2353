"""The protocol between the scan loop and a method.

A `Method` is the user's settings. It makes a `Learner`, which holds the clusters and is fed
rows in blocks. The scan loop checkpoints a learner between any two blocks, so:

1. No result may depend on where blocks begin and end, on threads or on the processor path.
2. A learner restored from its features and `state()` goes on exactly as the original would.
3. Randomness comes from the seed alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.errors import InputError
from streamclust.runtime.units import whole_number

Labels = NDArray[np.int32]

#: The label of a row with no usable item, or of an outlier.
NO_CLUSTER = -1
#: The label of a row that no scan has placed yet.
UNPLACED = -2


@dataclass(frozen=True)
class RowLayout:
    """What the codes in `Rows` mean, and what a method may spend."""

    #: Codes run from 0 up to this.
    items: int
    #: For a wide table, its columns and the column of each item; a missing cell has no item.
    columns: tuple[str, ...] = ()
    column_of: NDArray[np.int32] | None = None
    #: The columns of `Rows.numbers`, where NaN is a missing value.
    numbers: tuple[str, ...] = ()
    #: The name and number of classes of each column of `Rows.given`, where -1 is no class.
    given: tuple[tuple[str, int], ...] = ()
    #: Bytes for the cluster features, and as many again for work on the sample.
    memory: int = 1 << 29
    threads: int = 1
    #: For lists with attributes beside them: which items are of the lists.
    listed: NDArray[np.bool_] | None = None


class Dataset(Protocol):
    """What a method may know of the table before the first scan."""

    @property
    def layout(self) -> RowLayout: ...

    @property
    def rows(self) -> int: ...

    def counts(self) -> NDArray[np.int64]:
        """How many rows of the whole table hold each item."""

    def sample(self, size: int) -> Rows:
        """A seeded uniform sample of the rows that are not empty, in random order.

        It is smaller than `size` only if the table is. Each new, larger size costs a pass.
        """

    def step(self, name: str, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """Run one step of a long initialisation, or recall its result from a checkpoint.

        The job can pause between steps and nowhere else, so keep each under a second. Call it
        from the thread that called `start`. `compute` must have no effect but its result.
        """


@dataclass(frozen=True)
class State:
    """All that a learner knows beyond its features, as JSON values and numeric arrays."""

    values: dict[str, Any] = field(default_factory=dict)
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)


class Learner(ABC):
    """The clusters of one job. Labels here are slots of `features`, not public numbers."""

    #: Counts exactly the rows that `assign` and `adopt` have placed.
    features: Features

    @abstractmethod
    def assign(self, rows: Rows, labels: Labels) -> int:
        """Place or move each row, updating `labels`. Returns how many labels changed.

        A label that comes in as UNPLACED never goes out so, and counts as changed.
        """

    def proposer(self) -> Callable[[Rows, Labels], Labels] | None:
        """If no row's label in this scan depends on another's move: what gives rows their labels.

        That function changes nothing, so any thread may call it. `move` then makes the changes.
        """
        return None

    def move(self, rows: Rows, labels: Labels, wanted: Labels) -> int:
        """As `assign`, given the labels that were proposed."""
        raise NotImplementedError("only a method that proposes labels is told to move rows")

    def end_scan(self) -> bool:
        """Called after each whole scan. Returns True if another could change nothing."""
        return False

    @abstractmethod
    def objective(self) -> float:
        """The method's own measure of the clusters as they stand."""

    @abstractmethod
    def predict(self, rows: Rows) -> Labels:
        """The best occupied slot for each row, changing nothing. Safe from several threads."""

    def score(self, rows: Rows, labels: Labels) -> NDArray[np.float64] | None:
        """How well each row fits its slot, from 0 to 1, if shared items are not the measure."""
        return None

    def measured(self, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        """`Rows.numbers` with NaN for each value that it takes for a code, as an age of 999."""
        return numbers

    @abstractmethod
    def state(self) -> State: ...

    def identities(self) -> NDArray[np.int64]:
        """For each slot, the cluster that users see it as part of.

        Identities rise in order of creation, last across refreshes, and are never used again.
        Called only between scans, or for a look at an unfinished job; it changes nothing.
        """
        return np.arange(self.features.slots, dtype=np.int64)

    def finish(self) -> None:  # noqa: B027 - most methods have nothing to settle
        """Called when a run's scans are over, before its clusters are numbered."""

    def inherit(self, rows: Rows) -> Labels:
        """Where a refresh starts rows that are new; UNPLACED leaves one to the first scan."""
        return self.predict(rows)

    def adopt(self, rows: Rows, labels: Labels) -> None:
        """At a refresh, count rows in the slots that they had or inherited; may change those."""
        self.features.add(rows, labels)

    def opened(self) -> NDArray[np.intp]:
        """The slots in which `assign` has opened a cluster since this learner was restored."""
        return np.zeros(0, np.intp)

    def admit(self, other: Features, opened: NDArray[np.intp], reserved: Sequence[int]) -> Labels:
        """Count in the clusters that a copy of this learner `opened`, and return their slots here.

        The `reserved` slots count as occupied, even if they are empty just now.
        """
        raise NotImplementedError("only a method that opens clusters admits them")

    def tallies(self) -> NDArray[np.int64]:
        """A copy of the sums that rows add to beyond the features, in whole numbers."""
        return np.zeros(0, np.int64)

    def take_in(self, tallies: NDArray[np.int64]) -> None:  # noqa: B027 - most methods have none
        """Add what a copy's `assign` or `adopt` changed in its tallies."""

    def summary(self) -> str:
        """One line on what runs and what was chosen, such as "CLOPE, repulsion 2.6"."""
        return type(self).__name__

    def details(self) -> dict[str, Any]:
        """What was chosen and why, as small JSON values, for `status` and the report."""
        return {}

    def warnings(self) -> list[str]:
        """Sentences on what is degenerate in the result, each naming the setting to try."""
        return []


@dataclass(frozen=True)
class Previous:
    """The last finished run, as a refresh sees it."""

    #: It works in its own item codes, which are not the new run's.
    learner: Learner
    #: Turns rows of the new run into the learner's codes, filling in `Rows.unknown`.
    translate: Callable[[Rows], Rows]
    #: Whether the rows are those that it was fitted on, less a few, and so hold no new group.
    same_groups: bool = False


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A method's settings. The fields are JSON values and carry the flags' names.

    This is the base of `MinCEntropy`, `Clope`, `Subcad` and `ForwardSearch`. A method holds no
    rows and no clusters, so one object can serve many jobs.

    Args:
        seed: Decides every random choice, so the same rows and settings give the same labels.

    Example:
        >>> method = sc.MinCEntropy(clusters=8, seed=1)
        >>> isinstance(method, sc.Method), method.name, method.seed
        (True, 'entropy', 1)
    """

    #: The value of --method.
    name: ClassVar[str]
    #: Every subclass that has a name of its own, so that its jobs and models can be opened.
    _named: ClassVar[dict[str, type["Method"]]] = {}

    seed: int = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Method._named[cls.name] = cls

    def __post_init__(self) -> None:
        self._whole_number("seed", least=0)

    def _whole_number(self, name: str, *, least: int) -> None:
        object.__setattr__(self, name, whole_number(getattr(self, name), name, least))

    def _check_clusters(self) -> None:
        """For a method with the fields `clusters` and `max_clusters`."""
        self._whole_number("max_clusters", least=1)
        settings = vars(self)
        if settings["clusters"] != "auto":
            self._whole_number("clusters", least=1)
            if settings["clusters"] > settings["max_clusters"]:
                raise InputError(
                    f"--clusters {settings['clusters']} is above --max-clusters "
                    f"{settings['max_clusters']}. Lower the first or raise the second."
                )

    def _settings(self) -> dict[str, Any]:
        return {"method": self.name, **asdict(self)}

    @property
    def _numeric(self) -> bool:
        """Whether the method reads columns as numbers and not as items."""
        return False

    @property
    def _takes_numbers(self) -> bool:
        """Whether it clusters raw numbers beside items. A row then needs only one or the other."""
        return False

    @property
    def _unlike(self) -> tuple[str, ...]:
        """The columns and job folders whose classes the method wants in `Rows.given`."""
        return ()

    @property
    def _in_parts(self) -> bool:
        """Whether workers can share a scan: all that it changes is in features and tallies."""
        return not (self._numeric or self._unlike)

    @property
    def _is_seeded(self) -> bool:
        """Whether the seed can make a difference."""
        return True

    def _check_shape(self, *, wide: bool) -> None:  # noqa: B027 - most methods take both
        """Refuse baskets, or wide tables, before anything is read."""

    @abstractmethod
    def _start(self, data: Dataset) -> Learner:
        """Initialise for a first fit. The learner's features are still empty."""

    @abstractmethod
    def _restore(self, layout: RowLayout, features: Features, state: State) -> Learner:
        """Rebuild a learner. After an append, `layout` has more items than `state` knew."""

    @abstractmethod
    def _refresh(self, data: Dataset, previous: Previous) -> Learner:
        """Initialise for a refresh: empty features, with the slots and identities of before.

        Every row then goes through `adopt` once, and scans follow.
        """
