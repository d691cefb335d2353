"""A job: a source, a method and a folder, taken through the stages of a run."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pyarrow as pa

from streamclust.control import Control, Pause
from streamclust.errors import InputError
from streamclust.methods.base import Method
from streamclust.methods.registry import method_class, method_from
from streamclust.model import Model
from streamclust.options import OptionArguments, Options
from streamclust.remote.dataset import PartsDataset
from streamclust.remote.limits import check_method
from streamclust.remote.read import read_parts
from streamclust.remote.scan import scan_parts
from streamclust.result import Result
from streamclust.settings import refuse_changes, settings_of, source_from
from streamclust.sinks.base import Sink
from streamclust.sinks.output import sink_for
from streamclust.sources.source import Source
from streamclust.stages import (
    begin,
    check,
    columns,
    finish,
    group,
    match,
    publish,
    read,
    scan,
    start,
)
from streamclust.stages.ending import recording_end
from streamclust.stages.work import Work
from streamclust.status import Status, status_of
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Manifest, Scan, manifest_from, read_manifest

if TYPE_CHECKING:
    from streamclust.explain.description import Description

Stage = Callable[[Work], Scan | None]

_STAGES: dict[str, Stage] = {
    "read": read.read,
    "group": group.group,
    "check": check.check,
    "match": match.match,
    "start": start.start,
    "carry": scan.carry,
    "scan": scan.scan,
    "done": finish.finish,
}
_STAGES_IN_PARTS: dict[str, Stage] = {
    **_STAGES,
    "read": partial(read.read, spool=read_parts),
    "start": partial(start.start, dataset=PartsDataset),
    "scan": scan_parts,
}


class Job:
    """A clustering that lives in a folder, so that it can be killed, resumed and refreshed.

    `source` is a `Source`, or anything that `Source` takes. Without a method it is
    `MinCEntropy()`. The keyword arguments carry the names of the command line's flags. Making a
    job writes nothing, and it holds the folder's lock only while it works.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        source: Source | Any,
        method: Method | None = None,
        *,
        restart: bool = False,
        **options: Unpack[OptionArguments],
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError("A job takes its folder first: Job(folder, source, method).")
        if misplaced := [each.name for each in fields(Source) if each.name in options]:
            raise InputError(
                f"`{misplaced[0]}` belongs to the source: "
                f"Job(folder, Source(data, {misplaced[0]}=...))."
            )
        if method is not None and not isinstance(method, Method):
            raise InputError(
                f"The method must be one such as Clope(repulsion=2.6), not {method!r}."
            )
        self._folder = JobFolder(path)
        self._source = source if isinstance(source, Source) else Source(source)
        self._method = method or method_class("entropy")()
        self._options = Options.parse(**options)
        self._settings = settings_of(self._source, self._method)
        self._restart = restart
        self._finished = False
        if not restart and (content := self._folder.read()) is not None:
            self._refuse_changes(manifest_from(content, self._folder))

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        source: Source | Any = None,
        **options: Unpack[OptionArguments],
    ) -> "Job":
        """An existing job, with its last options but for `time_limit`, `threads` and `scheduler`.

        `source` is needed only to read data in memory again, or to pass a password in a URL.
        """
        manifest = read_manifest(JobFolder(path))
        settings = manifest.settings or (manifest.run and manifest.run.settings)
        if not settings:
            raise InputError(
                f"The job in {path} never got as far as its first checkpoint. {manifest.error}"
            )
        stored = source_from(settings)
        if not isinstance(source, Source):
            source = stored if source is None else replace(stored, data=source)
        remembered: dict[str, Any] = dict(manifest.options)
        if options.keys() & {"output", "output_table"}:
            remembered |= {"output": None, "output_table": None, "output_url": None}
        remembered.update(options)
        return cls(path, source, method_from(settings), **remembered)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def source(self) -> Source:
        return self._source

    @property
    def method(self) -> Method:
        return self._method

    def run(self) -> Status:
        """Start, resume or refresh the job, until it is done or its time limit pauses it."""
        return self._run(self._control())

    def scans(self) -> Iterator[Scan]:
        """As `run`, yielding each scan. Between two the job is checkpointed and unlocked."""
        control = self._control()
        self._finished = False
        while not self._finished and (done := self._work(control, single=True)):
            yield done

    def scan(self) -> Scan | None:
        """Do one scan, and all that must come before it; after the last, publish.

        Returns None if there was nothing left to scan, or if the time limit came first.
        """
        return None if self._finished else self._work(self._control(), single=True)

    def status(self) -> Status:
        return status_of(self._folder)

    def labels(self) -> pa.RecordBatchReader:
        """The key columns (or `row`) and `cluster`, from the run that `model` describes."""
        return Result.of(self._folder).labels()

    @property
    def model(self) -> Model:
        """The last finished run's clusters; before there is one, those of the latest checkpoint."""
        return Model._of(Result.of(self._folder))

    def describe(self, *, compare: str | None = None, typical: int = 3) -> "Description":
        """What each cluster of `model` is, with so many `typical` rows. Changes nothing.

        `compare` names a column to cross the clusters with, for which the source is read again.
        """
        return self._describe(compare, typical=typical)

    def report(self, path: str | os.PathLike[str], *, compare: str | None = None) -> None:
        """Write the report, one HTML file that works offline. It needs the `report` extra."""
        from streamclust.explain.report import write_report

        describe = partial(self._describe, compare, output=Path(path).expanduser())
        write_report(path, describe, self._folder, self._source)

    def _repr_html_(self) -> str:
        from streamclust.explain.notebook import job_html

        return job_html(self)

    def __repr__(self) -> str:
        return f"Job({str(self.path)!r}, {self._source!r}, {self._method!r})"

    def _describe(self, column: str | None, **how: Any) -> "Description":
        from streamclust.explain.description import describe_job

        resources = self._options.resources(None)
        return describe_job(self._folder, self._source, resources, Control(), column=column, **how)

    def _run(self, control: Control) -> Status:
        self._work(control, single=False)
        return status_of(self._folder, running=False)

    def _control(self) -> Control:
        return Control(
            time_limit=self._options.time_limit, checkpoint_every=self._options.checkpoint_every
        )

    def _refuse_changes(self, manifest: Manifest) -> None:
        if manifest.settings is not None:
            refuse_changes(manifest.settings, self._settings, self.path)

    def _require_rows(self, manifest: Manifest) -> None:
        must_read = manifest.run.stage == "read" if manifest.run else manifest.published
        if must_read and self._source.data is None:
            raise InputError(
                "This job's rows came from memory, and it has to read them again. Pass them to "
                "Job.open as `source`."
            )

    def _work(self, control: Control, *, single: bool) -> Scan | None:
        """Hold the lock and work: to the end, to a pause, or for a `single` scan."""
        sink = self._preflight(control)
        with control.on_ctrl_c(), self._folder.writer(discard_damaged=self._restart) as writer:
            content = writer.content
            manifest = Manifest() if content is None else manifest_from(content, self._folder)
            if not self._restart:
                self._refuse_changes(manifest)
            work = Work(writer, manifest, self._source, self._method, self._options, control)
            last = None
            self._require_rows(manifest)
            with (
                recording_end(writer, control),
                control.telling(writer.report, writer.REPORT_EVERY),
                closing(work),
            ):
                begin.begin(work, self._settings, restart=self._restart)
                self._restart = self._finished = False
                if sink is not None:
                    control.call(sink.check, sink.interrupt)
                while run := manifest.run:
                    if run.stage == "scan" and scan.used_up(run, self._options.max_scans):
                        run.stage = "done"
                    if run.stage == "scan" and single and last:
                        return last
                    stages = _STAGES if run.parts is None else _STAGES_IN_PARTS
                    last = stages[run.stage](work) or last
                publish.publish(work, sink)
                self._finished = True
            return last

    def _preflight(self, control: Control) -> Sink | None:
        """Refuse what can be refused before a new folder is made."""
        resources = self._options.resources(None)
        if self._options.scheduler is not None:
            check_method(self._method)
        self._source._refuse_job_within(self.path)
        sink = sink_for(
            self._source,
            self._options,
            replace(resources, scratch=self._folder.scratch),
            self._folder,
        )
        if not self.path.exists() and self._source._location() is not None:
            # After a pause here the folder is made, and the run pauses in it.
            control.patient = False
            with suppress(Pause), self._source._reading(resources, control) as cursor:
                columns.inspect(self._source, self._method, cursor)
        return sink
