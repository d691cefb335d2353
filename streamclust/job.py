"""A job: a source, a method and a folder, taken through the stages of a run."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import pyarrow as pa

from streamclust.engine import edits, results
from streamclust.engine.driver import Driver
from streamclust.engine.extras import labels_of
from streamclust.engine.options import OptionArguments, RunOptions, extras, keywords
from streamclust.engine.status import Status, status_of
from streamclust.errors import InputError, StreamclustError
from streamclust.explain.profiles import names_in
from streamclust.methods.base import Method
from streamclust.methods.registry import method_class, method_from
from streamclust.runtime.control import Control
from streamclust.sources.source import Source, as_source
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Manifest, Scan, manifest_from, read_manifest
from streamclust.store.result import reading
from streamclust.store.settings import source_from

# A fit needs none of these, and they would add a quarter to its start-up.
if TYPE_CHECKING:
    from streamclust.explain.account import Account, Asked
    from streamclust.model import Description, Model


class Job:
    """A clustering that lives in a folder, so that it can be killed, resumed and refreshed.

    Making a job writes nothing, and it holds the folder's lock only while it works. The source and
    the method are its settings, which an existing job will not let change. The keywords are
    options, which may differ from one run to the next.

    Args:
        path: The job's folder. It is made if need be.
        source: A `Source`, or anything that `Source` takes.
        method: Such as `Clope(repulsion=2.6)`. The default is `MinCEntropy()`.
        refit: Cluster afresh, with any settings, and pass the old numbers on by overlap.
        restart: Start over, with any settings, and number the clusters from 0.
        new_source: This path, URL, table or query continues the job's rows.
        append_only: Refresh by reading only new keys or new Parquet files.
        guard: Hold a suspect result back from the output, until `accept` publishes it.
        thresholds: The shares above which a run is suspect, such as `{"rows_lost": 0.5}`.
        max_scans: The most scans in a run (20).
        tolerance: Stop when a scan moves no more than this share of the rows (0.0001).
        time_limit: Pause after this long, in seconds or as text such as "90m".
        checkpoint_every: The most work that a kill can cost ("30s").
        memory: The budget, in bytes or as text ("1GB").
        threads: How many to use. The default is one for each processor.
        scheduler: A Dask client or a scheduler's address, to share the work among its workers.
        output: A .parquet, .csv or .csv.gz file for the labels, or "folder/" for Parquet parts.
        output_table: A table for the labels, in the source's database.
        output_url: The database of `output_table`, if it is another one.
        with_: More columns for the labels, as `--with` adds: "name", "confidence" or both.

    Example:
        >>> baskets = [["tea", "milk"], ["saw", "nails"], ["tea", "milk", "sugar"]]
        >>> job = sc.Job("orders", baskets, sc.Clope(1.5), output="labels.csv")
        >>> job.run().clusters
        2
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        source: Source | Any,
        method: Method | None = None,
        *,
        restart: bool = False,
        refit: bool = False,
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
        self._driver = Driver(
            self._folder, as_source(source), method, parsed, restart, refit, namer=names_in
        )
        if not restart and (content := self._folder.read()) is not None:
            self._driver.settings(manifest_from(content, self._folder))

    @classmethod
    def open(
        cls,
        path: str | os.PathLike[str],
        source: Source | Any = None,
        **options: Unpack[OptionArguments],
    ) -> "Job":
        """An existing job, with the settings and options of its last command.

        Args:
            path: The job's folder.
            source: Needed only to read data in memory again, to pass a password in a URL, or
                with `new_source`.
            max_scans, tolerance, checkpoint_every, memory, append_only, guard, thresholds: As for
                `Job`, in place of the remembered ones.
            output, output_table, output_url, with_: Likewise.
            time_limit, threads, scheduler, new_source: As for `Job`. These are not remembered.

        Returns:
            The job. Opening it changes nothing.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> _ = job.run()
            >>> sc.Job.open("orders").status().state
            'done'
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
        if manifest.run is newest and newest.kind == "refit" and "restart" not in options:
            remembered["refit"] = True
        given = keywords(options)
        job = cls(path, source, method_from(newest.settings), **remembered | given)
        job._driver.inherited = frozenset(OptionArguments.__annotations__).difference(given)
        return job

    @property
    def path(self) -> Path:
        """The job's folder, as an absolute path."""
        return self._folder.path

    @property
    def source(self) -> Source:
        """The `Source` that it reads."""
        return self._driver.source

    @property
    def method(self) -> Method:
        """The `Method` that it clusters with."""
        return self._driver.method

    def run(self) -> Status:
        """Start, resume or refresh the job, until it is done or its time limit pauses it.

        Returns:
            Its `Status`, whose state is "done", "paused", or with `guard` "held".

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> job.run().state, job.run().unchanged
            ('done', True)
        """
        return self._run(self._driver.options.control())

    def scans(self) -> Iterator[Scan]:
        """As `run`, a scan at a time. Between two the job is checkpointed and unlocked.

        Yields:
            Each `Scan` as it ends.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> [scan.moved for scan in job.scans()]
            [3, 0]
        """
        control = self._driver.options.control()
        self._driver.finished = False
        while not self._driver.finished and (done := self._driver.work(control, single=True)):
            yield done

    def scan(self) -> Scan | None:
        """Do one scan, and all that must come before it; after the last, publish.

        Returns:
            The `Scan`; or None if there was nothing left to scan, or the time limit came first.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> job.scan().clusters
            2
        """
        driver = self._driver
        return None if driver.finished else driver.work(driver.options.control(), single=True)

    def accept(self) -> Status:
        """Publish the held result, or vouch for a suspect one that is published already.

        Later runs are then checked against it.

        Returns:
            The job's `Status`.

        Example:
            >>> _ = sc.Job("orders", [["tea"], ["saw"]] * 5, sc.Clope(1.5)).run()
            >>> job = sc.Job("orders", [["tea"], ["saw"]], sc.Clope(1.5), guard=True)
            >>> job.run().state, job.accept().state
            ('held', 'done')
        """
        return self._repoint(results.accept, self._driver.options.control())

    def rollback(self) -> Status:
        """Restore and publish the result before the newest, with its settings.

        If the newest is held, it is dropped, and the published one stays. If a `rename` or a
        `merge` came after it, only the last of those is undone.

        Returns:
            The job's `Status`.

        Example:
            >>> _ = sc.Job("orders", [["tea"], ["saw"]] * 5, sc.Clope(1.5)).run()
            >>> job = sc.Job("orders", [["tea"], ["saw"]] * 6, sc.Clope(1.5))
            >>> job.run().rows, job.rollback().rows
            (12, 10)
        """
        return self._repoint(results.roll_back, self._driver.options.control())

    def rename(self, cluster: int, name: str) -> Status:
        """Give a cluster a name of your own, and publish the labels again.

        The name lasts through refreshes and refits, and goes into saved models.

        Args:
            cluster: The cluster's number in the labels.
            name: Any text. An empty one brings the generated name back.

        Returns:
            The job's `Status`.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> _ = job.run(), job.rename(1, "Carpenters")
            >>> [cluster.name for cluster in job.model.clusters]
            ['tea', 'Carpenters']
        """
        return self._edit(partial(edits.rename, cluster=cluster, name=name))

    def merge(self, clusters: int | Iterable[int], *more: int) -> Status:
        """Make several clusters one, and publish the labels again.

        It lasts through refreshes. At a refit, the new clusters that have most of their rows from
        the merged one are merged likewise.

        Args:
            clusters, more: Their numbers, in a list or one by one. The merged cluster has the
                first number, and the first name that `rename` gave to any of them.

        Returns:
            The job's `Status`.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"], ["nails"]], sc.Clope(1.5))
            >>> job.run().sizes, job.merge([1, 2]).sizes
            ({0: 2, 1: 1, 2: 1}, {0: 2, 1: 2})
        """
        return self._edit(partial(edits.merge, clusters=[clusters, *more]))

    def status(self) -> Status:
        """How far the job is. It is quick, and works while another process runs the job.

        Returns:
            A `Status`.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> _ = job.run()
            >>> job.status().sizes
            {0: 2, 1: 1}
        """
        return status_of(self._folder)

    def labels(self, *, with_: str | Sequence[str] | None = None) -> pa.RecordBatchReader:
        """The labels of the run that `model` describes.

        Args:
            with_: More columns, in place of those that the job's own `with_` names.

        Returns:
            A stream of batches, with the key columns (or `row`) and `cluster`.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> _ = job.run()
            >>> job.labels().read_all().to_pydict()
            {'row': [0, 1, 2], 'cluster': [0, 1, 0]}
        """
        wanted = self._driver.options.with_ if with_ is None else extras(with_)
        return reading(self._folder, lambda reader: labels_of(reader, wanted, names_in))

    @property
    def model(self) -> "Model":
        """The last finished run's clusters; before there is one, those of the latest checkpoint."""
        from streamclust.model import Model

        return Model._in(self._folder)

    def describe(
        self,
        *,
        compare: str | None = None,
        typical: int = 3,
        profile: str | Sequence[str] | None = None,
        stability: bool = False,
        odd: int | None = None,
        tree: bool = False,
    ) -> "Description":
        """What each cluster of `model` is. Changes nothing.

        Args:
            compare: A column of classes to cross the clusters with. The source is read again.
            typical: How many typical rows to find for each cluster.
            profile: Columns of the source, used or not, or SQL expressions such as
                "quantity * price AS revenue", to sum or count in each cluster. The source is read
                again.
            stability: Whether to give each cluster its `stability`, from further fits of a sample.
            odd: How many of the least usual rows to find, by a scan of them all.
            tree: Whether to work out how the clusters merge into fewer.

        Returns:
            A `Description`.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> _ = job.run()
            >>> [cluster.name for cluster in job.describe().clusters]
            ['tea', 'saw']
        """
        from streamclust.explain.account import Asked
        from streamclust.model import Description

        asked = Asked(compare, profile, typical, stability, odd, tree)
        return Description._of(self._describe(asked))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        compare: str | None = None,
        profile: str | Sequence[str] | None = None,
        stability: bool = True,
        odd: int | None = None,
        tree: bool = False,
    ) -> None:
        """Write the report, one HTML file that works offline. It needs the `report` extra.

        Args:
            path: The file to write, whose name ends in .html.
            title: Its heading. By default that is made from the job's name.
            compare, profile, stability, odd, tree: As for `describe`.

        Example:
            >>> job = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> _ = job.run()
            >>> job.report("orders.html", title="Why people shop")
        """
        from streamclust.explain.account import Asked
        from streamclust.explain.report import write_report

        asked = Asked(compare, profile, stability=stability, odd=odd, tree=tree, for_report=True)
        describe = partial(self._describe, asked, Path(path).expanduser())
        write_report(path, describe, self._folder, self.source, title=title)

    def _repr_html_(self) -> str:
        """Never raises over the job's state, since showing a job is how one learns of that."""
        from streamclust.explain import notebook
        from streamclust.explain.account import Asked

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
            return notebook.account_html(self._describe(Asked(typical=0)), f"{title}: ")
        except StreamclustError as error:
            return notebook.display(f"{title}.", notes=[str(error)])

    def __repr__(self) -> str:
        return f"Job({str(self.path)!r}, {self.source!r}, {self.method!r})"

    def _describe(self, asked: "Asked", output: Path | None = None) -> "Account":
        from streamclust.explain.account import describe_job

        resources = self._driver.options.resources(None)
        return describe_job(self._folder, self.source, asked, resources, Control(), output)

    def _repoint(self, move: Callable[[Manifest, object], None], control: Control) -> Status:
        self._driver.repoint(move, control)
        return status_of(self._folder, running=False)

    def _edit(self, edit: Callable[[Manifest, object], None]) -> Status:
        # On a copy, so that this job keeps its own settings, such as those of a paused refit.
        replace(self._driver).repoint(edit, self._driver.options.control())
        return status_of(self._folder, running=False)

    def _run(self, control: Control) -> Status:
        self._driver.work(control)
        return status_of(self._folder, running=False)
