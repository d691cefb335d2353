"""Reads a run's labels and model from the job folder, without its lock."""

from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from streamclust.errors import InputError, JobDamagedError, StreamclustError
from streamclust.resources import UNBOUNDED, Resources
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Run, read_manifest
from streamclust.store.snapshot import Snapshot, numbered
from streamclust.store.spool import key_schema, read_keys, read_labels

_ATTEMPTS = 5


@dataclass
class Result:
    folder: JobFolder
    run: Run
    resources: Resources = UNBOUNDED
    _model: Snapshot | None = None

    @classmethod
    def of(cls, folder: JobFolder) -> "Result":
        """The last finished run; or, before there is one, the run in hand as far as it has come."""
        for attempt in reversed(range(_ATTEMPTS)):
            result = cls(folder, _readable_run(folder))
            try:
                result.model()
                break
            except JobDamagedError:
                if not attempt or not result._superseded():
                    raise
        return result

    def model(self) -> Snapshot:
        if self._model is None:
            assert self.run.model is not None
            self._model = Snapshot.from_arrays(
                self.folder.data.read_arrays(self.run.model), self.resources
            )
        if self._model.numbers is None:
            self._model.give_numbers(self.run.numbers, self.run.next_number)
        return self._model

    def labels(self) -> pa.RecordBatchReader:
        files, segments, numbers = self.folder.data, self.run.spool.segments, self.model().numbers
        assert numbers is not None
        schema = key_schema(files, segments).append(pa.field("cluster", pa.int32()))

        def batches() -> Iterator[pa.RecordBatch]:
            try:
                for segment, keys in zip(segments, read_keys(files, segments), strict=True):
                    clusters = pa.array(numbered(numbers, read_labels(files, segment)))
                    yield pa.record_batch([*keys.columns, clusters], schema=schema)
            except JobDamagedError:
                if self._superseded():
                    raise StreamclustError(
                        "The job replaced these labels while they were being read. "
                        "Ask for them again."
                    ) from None
                raise

        return pa.RecordBatchReader.from_batches(schema, batches())

    def _superseded(self) -> bool:
        """Whether a file may be gone because a writer has moved on, and not through damage."""
        return _readable_run(self.folder) != self.run


def _readable_run(folder: JobFolder) -> Run:
    manifest = read_manifest(folder)
    if manifest.result is not None:
        return manifest.result
    if manifest.run is None or not manifest.run.scans:
        raise InputError(
            f"The job in {folder.path} has no clusters yet: its first scan is not finished. Run "
            "it further."
        )
    return manifest.run
