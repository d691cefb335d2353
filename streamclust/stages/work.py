"""What every stage has to hand while the job's lock is held."""

import logging
import time
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from functools import cached_property

from streamclust.control import Control, Pause
from streamclust.encoding.items import Items
from streamclust.encoding.shape import Shape
from streamclust.methods.base import Method
from streamclust.options import Options
from streamclust.resources import Resources
from streamclust.sources.source import Source
from streamclust.store.files import DataFiles
from streamclust.store.folder import Writer
from streamclust.store.manifest import Manifest, Run, Spool, Stage
from streamclust.store.records import load
from streamclust.store.snapshot import Snapshot
from streamclust.workers import Workers, workers_at

log = logging.getLogger("streamclust")


@dataclass
class Work:
    writer: Writer
    manifest: Manifest
    source: Source
    method: Method
    options: Options
    control: Control
    #: The run's model, while it is in memory.
    model: Snapshot | None = None
    _open: ExitStack = field(default_factory=ExitStack)
    _workers: Workers | None = None
    _clock: float = field(default_factory=time.monotonic)

    @property
    def run(self) -> Run:
        assert self.manifest.run is not None
        return self.manifest.run

    @property
    def previous(self) -> Run:
        """The finished run that a refresh or an append starts from."""
        assert self.manifest.result is not None
        return self.manifest.result

    @property
    def files(self) -> DataFiles:
        return self.writer.folder.data

    @cached_property
    def resources(self) -> Resources:
        return self.options.resources(self.writer.folder.scratch)

    def workers(self) -> Workers:
        """Connects on first use, so that a run that only has to publish needs no cluster."""
        if self._workers is None:
            self._workers = self._open.enter_context(workers_at(self.resources, self.control))
        return self._workers

    def close(self) -> None:
        self._open.close()

    @property
    def uncommitted_seconds(self) -> float:
        return time.monotonic() - self._clock

    def commit(self) -> None:
        now = time.monotonic()
        if self.manifest.run is not None:
            self.run.seconds += now - self._clock
        self._clock = now
        self.writer.commit(asdict(self.manifest))
        self.control.checkpointed()

    def enter(self, stage: Stage) -> None:
        self.run.stage = stage
        self.commit()

    @property
    def wants_checkpoint(self) -> bool:
        return self.control.should_pause or self.control.checkpoint_due

    def checkpoint(self) -> None:
        """Commit, and then pause if that was the reason."""
        pausing = self.control.should_pause
        self.commit()
        if pausing:
            raise Pause

    def notice(self, message: str) -> None:
        """Tell the user now, and again in `status` and the report."""
        if message not in self.run.notices:
            self.run.notices.append(message)
            log.warning(message)

    def items_of(self, spool: Spool, run: Run) -> Items:
        return items_read(self.files, spool, run)

    def load_model(self, run: Run) -> Snapshot:
        assert run.model is not None
        return Snapshot.from_arrays(self.files.read_arrays(run.model), self.resources)

    def current_model(self) -> Snapshot:
        if self.model is None:
            self.model = self.load_model(self.run)
        return self.model

    def save_model(self) -> None:
        model, run = self.current_model(), self.run
        run.model = self.files.write_arrays("model", model.to_arrays())
        run.items = len(model.space.items)
        run.summary, run.details = model.learner.summary(), model.learner.details()


def shape_used(run: Run) -> Shape:
    assert run.shape is not None
    return load(Shape, run.shape)


def items_read(files: DataFiles, spool: Spool, run: Run) -> Items:
    """The names of the codes in a spool."""
    assert spool.vocabulary is not None
    return Items.from_table(files.read_table(spool.vocabulary), shape_used(run).columns)
