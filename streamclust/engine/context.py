"""What every stage of a clustering has to hand while the job's lock is held."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

from streamclust.encoding.items import Items
from streamclust.encoding.roles import Roles
from streamclust.engine.loop import Loop, log
from streamclust.engine.options import OUTPUT, RunOptions
from streamclust.errors import InputError
from streamclust.methods.base import Labels, Method
from streamclust.runtime.control import Control
from streamclust.runtime.workers import Workers, workers_at
from streamclust.sinks.base import Sink
from streamclust.sources.source import Source
from streamclust.store.folder import Writer
from streamclust.store.manifest import Manifest, Result, Run, Scan, Stage
from streamclust.store.model_state import ModelState
from streamclust.store.records import load
from streamclust.store.result import model_of, numbers_of
from streamclust.store.spool import SpoolReader


class RowsError(InputError):
    """The rows themselves are at fault, or the settings that they were read with."""


@contextmanager
def blaming_rows() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise RowsError(error._with_flags) from error


def roles_used(run: Run | Result) -> Roles:
    assert run.read.roles is not None
    return load(Roles, run.read.roles)


class Context(Loop):
    writer: Writer
    #: Where the labels will go, for a stage that can try it beforehand.
    sink: Sink | None = None

    def __init__(
        self,
        writer: Writer,
        manifest: Manifest,
        source: Source,
        method: Method,
        options: RunOptions,
        control: Control,
    ) -> None:
        super().__init__(control, writer, manifest)
        self.manifest, self.source, self.method, self.options = manifest, source, method, options
        self.folder, self.files = writer.folder, writer.folder.data
        self.resources = options.resources(writer.folder.scratch)
        #: The last scan that this command has finished.
        self.scanned: Scan | None = None
        self._open = ExitStack()
        self._clock = time.monotonic()

    @property
    def run(self) -> Run:
        assert self.manifest.run is not None
        return self.manifest.run

    @property
    def base(self) -> Result:
        """The result that the run goes on from."""
        base: Result = getattr(self.manifest, self.run.base)
        return base

    @cached_property
    def model(self) -> ModelState:
        """The run's model. The stage that makes one assigns it."""
        return self.load_model(self.run)

    @cached_property
    def workers(self) -> Workers:
        """Connects on first use, so that a run that only has to publish needs no cluster."""
        return self._open.enter_context(workers_at(self.resources, self.control))

    def close(self) -> None:
        self._open.close()

    def rows(self, run: Run | Result | None = None) -> SpoolReader:
        return SpoolReader.of(self.files, (run or self.run).read)

    def remember_output(self) -> None:
        """For `accept` and `rollback`, by which time the job may have another source."""
        options = self.options.remembered()
        output = {name: options[name] for name in OUTPUT}
        if output["output_table"] and not output["output_url"]:
            output["output_url"] = self.source._location()
        if any(output.values()):
            self.manifest.output, self.manifest.extras = output, list(self.options.with_)

    def count_time(self) -> None:
        now = time.monotonic()
        if self.manifest.run is not None:
            self.run.seconds += now - self._clock
        self._clock = now

    def commit(self) -> None:
        self.count_time()
        super().commit()

    def enter(self, stage: Stage) -> None:
        self.run.stage = stage
        self.commit()

    def notice(self, message: str) -> None:
        """Tell the user of something in the rows: now, and again in `status` and the report."""
        if message not in self.run.read.notices:
            self.run.read.notices.append(message)
            log.warning(message)

    def warn(self, message: str) -> None:
        """The same, of something in the clusters."""
        self.run.clusters.warnings.append(message)
        log.warning(message)

    def load_model(self, run: Run | Result, more: Items | None = None) -> ModelState:
        return model_of(self.files, run, self.resources, more)

    def numbers_of(self, result: Result) -> Labels:
        return numbers_of(self.files, result)

    def save_model(self) -> None:
        model, clusters = self.model, self.run.clusters
        clusters.model = self.files.write_arrays("model", model.to_arrays())
        clusters.items = len(model.codebook.items)
        clusters.summary, clusters.details = model.learner.summary(), model.learner.details()
