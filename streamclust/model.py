"""A fitted model: its clusters, and labels for rows that it has not seen."""

import os
import zipfile
import zlib
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.atomic import replacing
from streamclust.control import Control
from streamclust.errors import InputError, JobDamagedError, StreamclustError
from streamclust.explain.moments import Moments
from streamclust.explain.profiles import Cluster, profiles
from streamclust.methods.base import NO_CLUSTER, Labels, Method
from streamclust.methods.merging import merged
from streamclust.methods.registry import method_from
from streamclust.options import Options, OutputArguments, refuse_unknown
from streamclust.prediction import predict, predict_to
from streamclust.resources import UNBOUNDED
from streamclust.result import Result
from streamclust.settings import source_from
from streamclust.sinks.output import refuse_overwriting
from streamclust.sources.source import Source
from streamclust.store.files import writing_to
from streamclust.store.folder import JobFolder
from streamclust.store.snapshot import Snapshot, layout_of, numbered
from streamclust.text import visible
from streamclust.units import plural

if TYPE_CHECKING:
    from streamclust.explain.description import Description


class Model:
    """The clusters of a job at one moment. Get one from `Job.model` or `Model.load`."""

    def __init__(
        self, snapshot: Snapshot, moments: Moments | Callable[[], Moments] | None = None
    ) -> None:
        assert snapshot.numbers is not None
        self._snapshot = snapshot
        self._folder: JobFolder | None = None
        #: The means of a Gaussian kernel's columns, or the way to them: they cost a pass.
        self._measure = moments
        self._by_slot = snapshot.numbers
        self._numbers = np.unique(self._by_slot[self._by_slot >= 0])
        #: For each slot, the place of its cluster in `clusters`.
        self._places = np.searchsorted(self._numbers, self._by_slot).astype(np.int32)

    @classmethod
    def _of(cls, result: Result) -> "Model":
        snapshot = result.model()
        model = cls(snapshot, partial(_measured, result) if snapshot.space.numeric else None)
        model._folder = result.folder
        return model

    @property
    def method(self) -> Method:
        return method_from(self._snapshot.settings)

    @cached_property
    def clusters(self) -> Sequence[Cluster]:
        """In order of number. After a refresh the numbers may have gaps: see `cluster`."""
        space = self._snapshot.space
        layout = layout_of(space, UNBOUNDED)
        numbers = self._numbers.tolist()
        return tuple(profiles(self._features, numbers, space.items, layout, self._moments))

    def cluster(self, number: int) -> Cluster:
        """The cluster that labels call `number`."""
        for cluster in self.clusters:
            if cluster.cluster == number:
                return cluster
        raise KeyError(f"There is no cluster {number!r}.")

    def describe(self) -> "Description":
        """What each cluster is. For typical rows, which a model lacks, use `Job.describe`."""
        from streamclust.explain.description import Description

        learner = self._snapshot.learner
        details = learner.details()
        rows = int(learner.features.n.sum()) + details.get("outliers", 0)
        return Description(self, rows, learner.summary(), details, learner.warnings())

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the report of `describe`. For typical rows and history, use `Job.report`."""
        from streamclust.explain.report import write_report

        write_report(path, self.describe, self._folder)

    def predict(
        self,
        source: Source | Any,
        *,
        memory: str | int = "1GB",
        threads: int | None = None,
        scheduler: Any = None,
    ) -> pa.RecordBatchReader:
        """Label other rows, changing nothing: the key, `cluster` and a `score` from 0 to 1.

        Columns are matched by name. What `source` leaves unsaid is as it was for the fit.
        """
        options = Options.parse(memory=memory, threads=threads, scheduler=scheduler)
        source = source if isinstance(source, Source) else Source(source)
        return predict(self._snapshot, self._label, source, options.resources(None), Control())

    def write_predictions(self, source: Source | Any, **options: Unpack[OutputArguments]) -> None:
        """As `predict`, to the file or table that `output` or `output_table` names."""
        refuse_unknown(options, OutputArguments)
        source = source if isinstance(source, Source) else Source(source)
        self._predict_to(source, Options.parse(**options), Control())

    def _predict_to(self, source: Source, options: Options, control: Control) -> None:
        predict_to(self._snapshot, self._label, source, options, control, self._folder)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one small file that `Model.load` reads, with no need of the job folder."""
        target = Path(path).expanduser().absolute()
        refuse_overwriting(source_from(self._snapshot.settings), str(target))
        if target.exists() and not _is_model(target):
            raise InputError(
                f"{path} exists and is not a streamclust model. It was left as it is; "
                "name another file."
            )
        if self._folder and self._folder.owns(target):
            raise InputError(f"{path} is a place that the job needs for itself. Name another.")
        if not target.resolve().parent.is_dir():
            raise InputError(f"There is no folder {target.parent} for the model. Create it first.")
        with writing_to(target), replacing(target.resolve()) as file:
            np.savez_compressed(file, allow_pickle=False, **self._to_arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """From a file that `save` wrote. For a job's folder, use `Job.open(path).model`."""
        file = Path(path).expanduser()
        try:
            with zipfile.ZipFile(file) as archive:
                arrays = {}
                for name in archive.namelist():
                    # Reading a member whole is what checks its CRC.
                    content = pa.BufferReader(archive.read(name))
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(content)
            return _from_arrays(arrays)
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError(f"There is no model file {path}.") from None
        except PermissionError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except (
            OSError,
            zipfile.BadZipFile,
            zlib.error,
            KeyError,
            ValueError,
            EOFError,
            NotImplementedError,
            RuntimeError,
        ) as error:
            if _is_model(file):
                raise InputError(f"The model {path} is damaged. Save it again.") from error
            raise InputError(
                f"{path} is not a streamclust model, which is a file that `save` wrote."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (self._to_arrays(),)

    def __repr__(self) -> str:
        summary = visible(self._snapshot.learner.summary())
        return f"<Model: {plural(len(self._numbers), 'cluster')}; {summary}>"

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()

    def _to_arrays(self) -> dict[str, NDArray[Any]]:
        means = {} if self._moments is None else {"moments": self._moments.stacked()}
        return self._snapshot.to_arrays() | means

    @cached_property
    def _moments(self) -> Moments | None:
        return self._measure() if callable(self._measure) else self._measure

    @cached_property
    def _features(self) -> Features:
        """With one slot for each of `clusters`."""
        features = self._snapshot.learner.features
        if np.array_equal(self._by_slot, self._numbers):
            return features
        return merged(features, self._places, len(self._numbers))

    def _label(self, rows: Rows) -> tuple[Labels, NDArray[np.float64]]:
        """Each row's cluster number and score."""
        slots = self._snapshot.learner.predict(rows)
        if not self._snapshot.space.numeric:
            slots[rows.lengths == 0] = NO_CLUSTER
        return numbered(self._by_slot, slots), self._scores(rows, slots)

    def _scores(self, rows: Rows, slots: Labels, *, counted: bool = False) -> NDArray[np.float64]:
        """The mean, over a row's items, of the share of its cluster's rows that hold the item.

        A row that is `counted` in the features is judged against the others.
        """
        own = self._snapshot.learner.score(rows, slots)
        if own is not None:
            return own
        places = numbered(self._places, slots)
        known = rows.lengths
        shared = self._features.shared(rows, places) - counted * known
        others = np.append(self._features.n, 0)[places] - counted
        possible = others * (known if rows.unknown is None else known + rows.unknown)
        return np.where((places >= 0) & (possible > 0), shared / np.maximum(possible, 1), 0.0)


def _is_model(path: Path) -> bool:
    """By its first member's name, so that a damaged model still counts as one."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(64)
    return not head or (head.startswith(b"PK") and b"header.npy" in head)


def _from_arrays(arrays: dict[str, NDArray[Any]]) -> Model:
    # joblib may hand over read-only memory maps, which the kernels do not take.
    arrays = {name: a if a.flags.writeable else np.array(a) for name, a in arrays.items()}
    moments = Moments(*arrays["moments"]) if "moments" in arrays else None
    return Model(Snapshot.from_arrays(arrays, UNBOUNDED), moments)


def _measured(result: Result) -> Moments:
    try:
        return Moments.of(result)
    except JobDamagedError:
        if result._superseded():
            raise StreamclustError(
                "The job has replaced the rows that this model's column means come from. Ask the "
                "job for its model again."
            ) from None
        raise
