"""A job: a source, a method and a folder, taken through the stages of a run."""

import os
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import pyarrow as pa

from streamclust.engine.driver import Driver
from streamclust.engine.options import OptionArguments, RunOptions
from streamclust.engine.status import Status, status_of
from streamclust.errors import InputError, StreamclustError
from streamclust.explain import notebook
from streamclust.explain.account import Account, describe_job
from streamclust.explain.report import write_report
from streamclust.methods.base import Method
from streamclust.methods.registry import method_class, method_from
from streamclust.model import Description, Model
from streamclust.runtime.control import Control
from streamclust.sources.source import Source, as_source
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Scan, manifest_from, read_manifest
from streamclust.store.result import ResultReader, reading
from streamclust.store.settings import source_from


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
        method, parsed = method or method_class("entropy")(), RunOptions.parse(**options)
        self._driver = Driver(self._folder, as_source(source), method, parsed, restart)
        if not restart and (content := self._folder.read()) is not None:
            self._driver.settings(manifest_from(content, self._folder))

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
        if not (newest := manifest.newest or manifest.run):
            raise InputError(
                f"The job in {path} never got as far as its first checkpoint. {manifest.error}"
            )
        stored = source_from(newest.settings)
        if not isinstance(source, Source):
            source = stored if source is None else replace(stored, data=source)
        remembered: dict[str, Any] = dict(manifest.options)
        if options.keys() & {"output", "output_table"}:
            remembered |= {"output": None, "output_table": None, "output_url": None}
        remembered.update(options)
        return cls(path, source, method_from(newest.settings), **remembered)

    @property
    def path(self) -> Path:
        return self._folder.path

    @property
    def source(self) -> Source:
        return self._driver.source

    @property
    def method(self) -> Method:
        return self._driver.method

    def run(self) -> Status:
        """Start, resume or refresh the job, until it is done or its time limit pauses it."""
        return self._run(self._driver.options.control())

    def scans(self) -> Iterator[Scan]:
        """As `run`, yielding each scan. Between two the job is checkpointed and unlocked."""
        control = self._driver.options.control()
        self._driver.finished = False
        while not self._driver.finished and (done := self._driver.work(control, single=True)):
            yield done

    def scan(self) -> Scan | None:
        """Do one scan, and all that must come before it; after the last, publish.

        Returns None if there was nothing left to scan, or if the time limit came first.
        """
        return (
            None
            if self._driver.finished
            else self._driver.work(self._driver.options.control(), single=True)
        )

    def status(self) -> Status:
        return status_of(self._folder)

    def labels(self) -> pa.RecordBatchReader:
        """The key columns (or `row`) and `cluster`, from the run that `model` describes."""
        return reading(self._folder, ResultReader.labels)

    @property
    def model(self) -> Model:
        """The last finished run's clusters; before there is one, those of the latest checkpoint."""
        return Model._in(self._folder)

    def describe(self, *, compare: str | None = None, typical: int = 3) -> Description:
        """What each cluster of `model` is, with so many `typical` rows. Changes nothing.

        `compare` names a column to cross the clusters with, for which the source is read again.
        """
        return Description._of(self._describe(compare, typical=typical))

    def report(self, path: str | os.PathLike[str], *, compare: str | None = None) -> None:
        """Write the report, one HTML file that works offline. It needs the `report` extra."""
        describe = partial(self._describe, compare, output=Path(path).expanduser())
        write_report(path, describe, self._folder, self.source)

    def _repr_html_(self) -> str:
        """Never raises over the job's state, since showing a job is how one learns of that."""
        title = f"Job {self.path.name}"
        try:
            if self._folder.read() is None:
                return notebook.display(
                    f"{title}, not started. Call run().", notes=[repr(self.source)]
                )
            status = self.status()
            title += f", {status.state}"
            if not status.scans:
                return notebook.display(
                    f"{title}, with no clusters yet.", notes=[status.error or ""]
                )
            return notebook.account_html(self._describe(None, typical=0), f"{title}: ")
        except StreamclustError as error:
            return notebook.display(f"{title}.", notes=[str(error)])

    def __repr__(self) -> str:
        return f"Job({str(self.path)!r}, {self.source!r}, {self.method!r})"

    def _describe(self, column: str | None, **how: Any) -> Account:
        resources = self._driver.options.resources(None)
        return describe_job(self._folder, self.source, resources, Control(), column=column, **how)

    def _run(self, control: Control) -> Status:
        self._driver.work(control)
        return status_of(self._folder, running=False)
