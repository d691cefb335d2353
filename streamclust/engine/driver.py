"""Takes a clustering job from where it stands to its published result, or to a pause."""

import secrets
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from streamclust.engine.context import Context, RowsError, roles_used
from streamclust.engine.dask.limits import check_method
from streamclust.engine.extras import Namer, refuse_clash
from streamclust.engine.loop import Content, attempt, log, preflight, vouches_for
from streamclust.engine.options import OUTPUT, RunOptions
from streamclust.engine.plans.append import Append
from streamclust.engine.plans.fit import Fit
from streamclust.engine.plans.refit import Refit
from streamclust.engine.plans.refresh import Refresh
from streamclust.engine.publish import publish, sink_for
from streamclust.engine.rehearsal import rehearse_with_spool
from streamclust.engine.results import record_failure
from streamclust.engine.scan import used_up
from streamclust.engine.screen import first_roles
from streamclust.errors import InputError, JobDamagedError
from streamclust.methods.base import Method
from streamclust.methods.registry import method_from
from streamclust.runtime.control import Control
from streamclust.sinks.base import Sink
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder, Writer
from streamclust.store.manifest import Manifest, Result, Run, Scan, manifest_from, read_manifest
from streamclust.store.records import dump
from streamclust.store.result import ResultReader
from streamclust.store.settings import (
    WHERE,
    as_decided,
    changes_to,
    refusal,
    settings_of,
    source_from,
)

_PLANS = {plan.kind: plan for plan in (Fit, Refit, Refresh, Append)}


@dataclass
class Driver:
    folder: JobFolder
    source: Source
    method: Method
    options: RunOptions
    #: Whether the next command starts over. Only the first one does.
    restart: bool = False
    #: Whether commands refit, which they do until one has finished.
    refit: bool = False
    #: Whether the last command reached the end of its run.
    finished: bool = False
    namer: Namer = field(kw_only=True)
    #: The options that are those of the job's last command, and not the caller's own.
    inherited: frozenset[str] = frozenset()
    _has_read: bool = False

    def __post_init__(self) -> None:
        if self.restart and self.refit:
            raise InputError("Give --refit, which keeps cluster numbers, or --restart; not both.")

    def settings(self, manifest: Manifest) -> dict[str, Any]:
        """Those to run with. Unless this clusters afresh, they must be the job's own."""
        wanted = settings_of(self.source, self.method)
        if self.restart or self.refit or manifest.newest is None:
            newest = {"discerning": Source._discerning}
            self.source = self.source._as_before(newest, self.source._wide)
            return settings_of(self.source, self.method)
        # An unfinished refit or restart does not bind a command that goes on from the result.
        for own in (manifest.newest, manifest.result, manifest.parked):
            if own is not None and not self._changes(own, wanted):
                wide = roles_used(own).wide if own.read.roles else self.source._wide
                self.source = self.source._as_before(own.settings, wide)
                return as_decided(settings_of(self.source, self.method), own.settings)
        changes = self._changes(manifest.newest, wanted)
        cure = (
            "--new-source if these are the job's rows"
            if changes.keys() <= set(WHERE)
            else "--refit to cluster afresh and keep the numbers (--restart forgets them)"
        )
        raise refusal(changes, self.folder.path, cure)

    def work(self, control: Control, *, single: bool = False) -> Scan | None:
        """Hold the lock and work: to the end, to a pause, or for a `single` scan."""
        if self.options.scheduler is not None:
            check_method(self.method)
        self._sink(None)
        refuse_clash(self.source.key or (), self.options.with_)
        look = partial(first_roles, self.source, self.method)
        preflight(self.folder, self.source, self.options, control, look)
        context = None
        with self._holding(control) as (manifest, writer):
            settings, failed = self.settings(manifest), manifest.error is not None
            self._require_rows(manifest)
            context = Context(writer, manifest, self.source, self.method, self.options, control)
            with closing(context):
                self._begin(context, settings, failed=failed)
                self.restart = self.finished = False
                if sink := self._sink(manifest.id):
                    control.call(sink.check, sink.interrupt)
                    context.sink = sink
                    rehearse_with_spool(context)
                while run := manifest.run or self._catch_up(context, settings):
                    if run.stage == "scan" and used_up(run, self.options.max_scans):
                        run.stage = "done"
                    if run.stage == "scan" and single and context.scanned:
                        return context.scanned
                    self._has_read |= run.stage == "read"
                    getattr(_PLANS[run.kind](context), run.stage)()
                assert manifest.result is not None
                if not (manifest.held and (manifest.published or manifest.result.suspect)):
                    publish(context, sink, self.namer)
                self.finished, self.refit = True, False
        return context.scanned if context else None

    def repoint(self, move: Callable[[Manifest, object], None], control: Control) -> bool:
        """Let `move` choose or edit the job's result, and publish that. False after a pause.

        The job takes the settings of that result.
        """
        read_manifest(self.folder)  # refuses a folder that has no job, before one is made
        with self._holding(control) as (manifest, writer):
            move(manifest, self.folder.path)
            self.refit = False
            assert manifest.result is not None
            _verify(ResultReader(self.folder, manifest.result))
            self._take_output(manifest)
            refuse_clash(roles_used(manifest.result).key, self.options.with_)
            if sink := self._sink(manifest.id):
                control.call(sink.check, sink.interrupt)
            context = Context(writer, manifest, self.source, self.method, self.options, control)
            context.commit()
            self._take_settings(manifest.result.settings)
            publish(context, sink, self.namer)
            return True
        return False

    def _take_output(self, manifest: Manifest) -> None:
        """That of the last finished run, with its columns, unless the caller names another.

        The last command may have been a trial, with an output that never had the job's labels.
        """
        options, last = self.options, manifest.output
        inherited = self.inherited.issuperset(OUTPUT)
        named = not inherited and (
            options.output
            or options.output_url
            or options.output_table not in (None, last.get("output_table"))
        )
        if last and ("with_" in self.inherited or not options.with_):
            self.options = replace(options, with_=tuple(manifest.extras))
        if inherited or (last and not named):
            output: dict[str, Any] = {name: last.get(name) for name in OUTPUT}
            self.options = replace(self.options, **output)
            # The source in hand may be an engine, or have the password.
            if self.options.output_url == self.source._location():
                self.options = replace(self.options, output_url=None)

    def _take_settings(self, settings: dict[str, Any]) -> None:
        source = source_from(settings)
        same = source._location() == self.source._location()
        self.source = replace(source, data=self.source.data) if same else source
        self.method = method_from(settings)

    @contextmanager
    def _holding(self, control: Control) -> Iterator[tuple[Manifest, Writer]]:
        failed = partial(_after_failure, self.folder)
        with (
            control.on_ctrl_c(),
            attempt(self.folder, control, restart=self.restart, after_failure=failed) as writer,
        ):
            content = writer.content
            manifest = Manifest() if content is None else manifest_from(content, self.folder)
            manifest.id = manifest.id or secrets.token_hex(6)
            yield manifest, writer

    def _sink(self, job: str | None) -> Sink | None:
        resources = self.options.resources(self.folder.scratch)
        return sink_for(self.source, self.options, resources, self.folder, job)

    def _changes(self, own: Run | Result, wanted: dict[str, Any]) -> dict[str, str]:
        changes = changes_to(own.settings, wanted).items()
        return {
            name: how for name, how in changes if not (self.options.new_source and name in WHERE)
        }

    def _require_rows(self, manifest: Manifest) -> None:
        done = manifest.published or manifest.held or self.restart
        if self.source.data is None and (manifest.run.stage == "read" if manifest.run else done):
            raise InputError(
                "This job's rows came from memory, and it has to read them again. Pass them to "
                "Job.open as `source`."
            )

    def _begin(self, context: Context, settings: dict[str, Any], *, failed: bool) -> None:
        """Leave in the manifest the run to work on, or none if only publishing remains."""
        manifest = context.manifest
        manifest.options = self.options.remembered()
        self._choose_run(manifest, settings)
        if run := manifest.run:
            log.info("Resuming from the last checkpoint.")
            moved = bool(changes_to(run.settings, settings))
            unasked = run.kind == "refit" and not self.refit
            manifest.stale |= run.stage != "read" and (failed or moved or unasked)
            if run.stage == "read" or not moved:
                run.settings, run.at.faulty = as_decided(settings, run.settings), False
            if run.stage == "read" and moved:
                manifest.run = _PLANS[run.kind](context).same_run_anew()
            if self.options.scheduler is not None and run.read.parts is None:
                log.info("This run began without workers, so it ends without them.")
        elif (
            self.restart
            or not manifest.result
            or (self.refit and not self._refitted(manifest, settings))
        ):
            self._new_run(context, Refit if self.refit and manifest.result else Fit, settings)
        elif manifest.published or manifest.held:
            self._refresh(context, settings)
        else:
            log.info("The clustering is finished already, and its labels remain to be written.")
            manifest.stale |= failed or bool(changes_to(manifest.result.settings, settings))
        context.commit()

    def _refitted(self, manifest: Manifest, settings: dict[str, Any]) -> bool:
        """Whether this refit lacks only its output."""
        result = manifest.result
        assert result is not None
        unseen = result.kind == "refit" and result.number != manifest.last_published
        return unseen and not (manifest.held or self._changes(result, settings))

    def _choose_run(self, manifest: Manifest, settings: dict[str, Any]) -> None:
        """Keep the unfinished run if this command can go on with it; else park it or drop it."""
        run, parked, result = manifest.run, manifest.parked, manifest.result
        if self.restart:
            manifest.run = manifest.parked = None
            return
        if self.refit or not result or self._changes(result, settings):
            # Only a run that clusters afresh can serve these settings.
            fitting = (
                r for r in (run, parked) if r and r.afresh and not self._changes(r, settings)
            )
            if chosen := next(fitting, None):
                chosen.kind = "refit" if self.refit and result else chosen.kind
                manifest.stale |= chosen is parked
                chosen.number = manifest.next_run if chosen is parked else chosen.number
            if chosen or self.refit:
                manifest.run, manifest.parked = chosen, None
                return
        if run and (run.kind == "refit" or self._changes(run, settings)):
            manifest.run = None
            if run.afresh and result and not run.at.faulty:
                log.info("An unfinished refit or restart waits for its own command.")
                manifest.parked = run

    def _catch_up(self, context: Context, settings: dict[str, Any]) -> Run | None:
        """After work that was left from another night, a run on the source as it is now."""
        manifest = context.manifest
        stale, manifest.stale = manifest.stale, False
        if stale and self._may_have_changed(context, settings):
            self._refresh(context, settings)
            context.commit()
        return manifest.run

    def _may_have_changed(self, context: Context, settings: dict[str, Any]) -> bool:
        last, source = context.manifest.held or context.manifest.result, self.source
        assert last is not None
        if source.data is None or (self._has_read and isinstance(source.data, Iterator)):
            return False
        if last.kind == "refit" and context.manifest.held:
            return False  # a refresh could go on only from the old settings
        try:
            with source._reading(context.resources, context.control) as cursor:
                same = vouches_for(source, cursor, last.read.fingerprint)
        except InputError as error:
            log.warning(
                "%s So the labels are those of the rows that were read earlier.", error._with_flags
            )
            return False
        return not same or bool(changes_to(last.settings, settings))

    def _refresh(self, context: Context, settings: dict[str, Any]) -> None:
        last, appending = context.manifest.result, self.options.append_only
        assert last is not None
        # Without a key, nothing tells which rows of another source are new.
        if not roles_used(last).key and changes_to(last.settings, settings):
            appending = False
        log.info("Appending new rows." if appending else "Refreshing the last result.")
        self._new_run(context, Append if appending else Refresh, settings)

    def _new_run(self, context: Context, plan: type[Fit], settings: dict[str, Any]) -> None:
        shared = self.options.scheduler is not None
        if plan in (Fit, Refit):
            self._tell_unused()
        context.manifest.run = plan(context).new_run(settings, shared=shared)
        context.manifest.stale = False

    def _tell_unused(self) -> None:
        """The options for refreshes may stand in a first fit, since one line serves every night."""
        if self.options.append_only and (self.restart or self.refit):
            log.warning("--append-only has no effect on this run, which reads every row afresh.")
        if self.method.seed and not (self.method._is_seeded or self.source.bin):
            log.warning("--seed has no effect, because these settings leave nothing to chance.")


def _verify(reader: ResultReader) -> None:
    """Find damage to a result before a whole one is dropped for it."""
    _ = reader.model
    for segment, _keys in zip(reader.rows.segments, reader.rows.key_batches(), strict=True):
        reader.clusters(segment)


def _after_failure(folder: JobFolder, content: Content, error: Exception, cause: str) -> Content:
    """Record the failure, and drop a run that could only fail again."""
    manifest = manifest_from(content, folder)
    record_failure(manifest, cause)
    if run := manifest.run:
        run.at.faulty = isinstance(error, RowsError)
        if not run.resumable or (run.at.faulty and run.stage != "read"):
            manifest.run = None
        elif isinstance(error, JobDamagedError) and not run.afresh:
            log.warning("The unfinished %s was dropped, so running again may be enough.", run.kind)
            manifest.run = None
    kept: Content = dump(manifest)
    return kept
