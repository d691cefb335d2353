"""Takes a clustering job from where it stands to its published result, or to a pause."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from streamclust.engine.context import Context, RowsError
from streamclust.engine.dask.limits import check_method
from streamclust.engine.loop import Content, attempt, log, preflight
from streamclust.engine.options import RunOptions
from streamclust.engine.plans.append import Append
from streamclust.engine.plans.fit import Fit
from streamclust.engine.plans.refresh import Refresh
from streamclust.engine.publish import publish, sink_for
from streamclust.engine.scan import used_up
from streamclust.engine.screen import first_roles
from streamclust.errors import InputError, JobDamagedError
from streamclust.methods.base import Method
from streamclust.runtime.control import Control
from streamclust.sinks.base import Sink
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Manifest, Scan, manifest_from
from streamclust.store.records import dump
from streamclust.store.settings import as_decided, refuse_changes, settings_of

_PLANS = {plan.kind: plan for plan in (Fit, Refresh, Append)}


@dataclass
class Driver:
    folder: JobFolder
    source: Source
    method: Method
    options: RunOptions
    #: Whether the next command starts over. Only the first one does.
    restart: bool = False
    #: Whether the last command reached the end of its run.
    finished: bool = False

    def settings(self, manifest: Manifest) -> dict[str, Any]:
        """Those to run with. Unless this is a restart, they must be the job's own."""
        wanted = settings_of(self.source, self.method)
        if self.restart or manifest.newest is None:
            return wanted
        refuse_changes(manifest.newest.settings, wanted, self.folder.path)
        return as_decided(wanted, manifest.newest.settings)

    def work(self, control: Control, *, single: bool = False) -> Scan | None:
        """Hold the lock and work: to the end, to a pause, or for a `single` scan."""
        sink, failed = self._preflight(control), partial(_after_failure, self.folder)
        with (
            control.on_ctrl_c(),
            attempt(self.folder, control, restart=self.restart, after_failure=failed) as writer,
        ):
            content = writer.content
            manifest = Manifest() if content is None else manifest_from(content, self.folder)
            settings = self.settings(manifest)
            self._require_rows(manifest)
            context = Context(writer, manifest, self.source, self.method, self.options, control)
            with closing(context):
                self._begin(context, settings)
                self.restart = self.finished = False
                if sink is not None:
                    control.call(sink.check, sink.interrupt)
                while run := manifest.run:
                    if run.stage == "scan" and used_up(run, self.options.max_scans):
                        run.stage = "done"
                    if run.stage == "scan" and single and context.scanned:
                        return context.scanned
                    getattr(_PLANS[run.kind](context), run.stage)()
                publish(context, sink)
                self.finished = True
        return context.scanned

    def _preflight(self, control: Control) -> Sink | None:
        """Refuse what can be refused before a new folder is made."""
        if self.options.scheduler is not None:
            check_method(self.method)
        resources = self.options.resources(self.folder.scratch)
        sink = sink_for(self.source, self.options, resources, self.folder)
        look = partial(first_roles, self.source, self.method)
        preflight(self.folder, self.source, self.options, control, look)
        return sink

    def _require_rows(self, manifest: Manifest) -> None:
        must_read = manifest.run.stage == "read" if manifest.run else manifest.published
        if must_read and self.source.data is None:
            raise InputError(
                "This job's rows came from memory, and it has to read them again. Pass them to "
                "Job.open as `source`."
            )

    def _begin(self, context: Context, settings: dict[str, Any]) -> None:
        """Leave in the manifest the run to work on, or none if only publishing remains."""
        manifest, shared = context.manifest, self.options.scheduler is not None
        manifest.options = self.options.remembered()
        run, plan = manifest.run, None
        if run and run.at.faulty and run.settings != as_decided(settings, run.settings):
            run = manifest.run = None
        if self.restart or not (run or manifest.result):
            plan = Fit
        elif run is not None:
            log.info("Resuming from the last checkpoint.")
            run.settings, run.at.faulty = as_decided(settings, run.settings), False
            if shared and run.read.parts is None:
                log.info("This run began without workers, so it ends without them.")
        elif not manifest.published:
            log.info(
                "The clustering is finished already, and only its labels remain to be written."
            )
        elif self.options.append_only:
            log.info("Appending new rows.")
            plan = Append
        else:
            log.info("Refreshing the last result.")
            plan = Refresh
        if plan is not None:
            manifest.run = plan(context).new_run(settings, shared=shared)
        context.commit()


def _after_failure(folder: JobFolder, content: Content, error: Exception) -> Content:
    """Drop a run that could only fail again."""
    manifest = manifest_from(content, folder)
    run, bad_rows = manifest.run, isinstance(error, RowsError)
    if run is None:
        return content
    if not run.resumable or (bad_rows and run.stage != "read"):
        manifest.run = None
    elif isinstance(error, JobDamagedError) and issubclass(_PLANS[run.kind], Refresh):
        log.warning("The unfinished %s was dropped, so running again may be enough.", run.kind)
        manifest.run = None
    else:
        run.at.faulty = bad_rows
    kept: Content = dump(manifest)
    return kept
