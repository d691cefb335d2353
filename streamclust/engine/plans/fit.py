"""A first fit: read, group, check, start, scan until few rows move, and number the clusters."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from streamclust.engine import check, numbering, read, results, scan, screen, start, unlike
from streamclust.engine.context import Context, blaming_rows, roles_used
from streamclust.engine.dask.dataset import PartsDataset
from streamclust.engine.dask.scan import scan_parts
from streamclust.engine.dataset import SpoolDataset
from streamclust.engine.group import group
from streamclust.engine.loop import log
from streamclust.engine.match import Comparison
from streamclust.engine.rehearsal import rehearse_before_reading
from streamclust.engine.reuse import spool_rows
from streamclust.engine.signs import Signs, over
from streamclust.engine.status import suspicion
from streamclust.errors import JobDamagedError
from streamclust.runtime.units import plural
from streamclust.sources.cursor import Cursor
from streamclust.store.manifest import Kind, Result, Run, SourceRows, Stage
from streamclust.store.model_state import ModelState


class Fit:
    """A method for each stage, which ends by entering the next."""

    kind: ClassVar[Kind] = "fit"
    #: The stage that follows the check, and the one that follows the start.
    _after_check: ClassVar[Stage] = "start"
    _after_start: ClassVar[Stage] = "scan"
    _scans_to_converge: ClassVar[bool] = True

    def __init__(self, context: Context) -> None:
        self.context = context

    @property
    def before(self) -> Result | None:
        """The result whose columns and model the run goes on from."""
        return None

    def new_run(self, settings: dict[str, Any], *, shared: bool) -> Run:
        """`shared` is whether workers take part."""
        rows = SourceRows(parts=[] if shared else None)
        return Run(self.context.manifest.next_run, self.kind, settings, results.now(), read=rows)

    def same_run_anew(self) -> Run:
        run = self.context.run
        return replace(self.new_run(run.settings, shared=self._shared), number=run.number)

    def read(self) -> None:
        context = self.context
        read.read(context, self._spool, self.same_run_anew)
        context.enter("group" if context.run.at.lines else "check")

    def group(self) -> None:
        group(self.context)
        self.context.enter("check")

    def check(self) -> None:
        self.context.control.report("check")
        if self.context.run.new_segments:
            with blaming_rows():
                self._check_rows()
                unlike.join_other_jobs(self.context)
            before = roles_used(self.before) if self.before else None
            screen.warn_of_numbers(roles_used(self.context.run), before, self.context.notice)
        self.context.enter(self._after_check)

    def start(self) -> None:
        self.context.control.report("start")
        with blaming_rows():
            model = self._first_model()
        start.adopt_model(self.context, model)
        self.context.enter(self._after_start)

    def scan(self) -> None:
        context, run = self.context, self.context.run
        (scan_parts if self._shared else scan.scan_in_order)(context)
        scan.record_scan(context)
        if run.clusters.converged or scan.used_up(run, context.options.max_scans):
            run.stage = "done"
        # Passing on old numbers may take a join, and a pause there must not cost the last scan.
        if run.stage != "done" or context.manifest.result:
            context.save_model()
            context.commit()

    def done(self) -> None:
        context = self.context
        result = self._result()
        context.run.changes = {"added": result.read.spool.rows}
        context.manifest.next_number = 0
        self._conclude(result)

    def _result(self, before: Result | None = None, *, afresh: bool = False) -> Result:
        context, clusters = self.context, self.context.run.clusters
        result = numbering.numbered_result(context, before, afresh=afresh)
        if not clusters.converged and self._scans_to_converge:
            context.warn(
                f"No convergence: scan {len(clusters.scans)}, the last allowed, still moved "
                f"{plural(clusters.scans[-1].moved, 'row')}. Raise --max-scans or --tolerance."
            )
        return result

    def _since_published(self, result: Result) -> dict[str, Any]:
        """How the rows and their numbers differ from the job's result, if its rows can be read."""
        context = self.context
        assert context.manifest.result is not None
        with suppress(JobDamagedError):
            comparison = Comparison(context, context.manifest.result)
            relabelled = comparison.crossed(context.numbers_of(result))[1]
            return comparison.changes | {"relabelled": relabelled}
        return {}

    def _suspect(self, signs: Signs) -> Signs:
        """Those that count against the run."""
        sound, found = (
            self.context.manifest.last_sound,
            over(signs, self.context.options.thresholds),
        )
        return {key: sign for key, sign in found.items() if not (sound and key in sound.excused)}

    def _conclude(self, result: Result, **facts: Any) -> None:
        """Record the run, and publish its result next unless the guard holds it back."""
        context, manifest, run = self.context, self.context.manifest, self.context.run
        signs = self._suspect(run.signs)
        excused = [key for key in over(run.signs, context.options.thresholds) if key not in signs]
        result = replace(result, signs=signs, excused=excused if run.signs else result.excused)
        suspect = result.suspect
        held = bool(suspect) and context.options.guard
        if warning := suspicion(result, held=held):
            log.warning(warning)
            facts["warnings"] = [*run.clusters.warnings, warning]
        context.count_time()
        context.remember_output()
        results.record(
            manifest, run, result, state="held" if held else "done", suspect=suspect, **facts
        )
        manifest.run, manifest.next_number = None, max(manifest.next_number, result.next_number)
        if held:
            manifest.held = result
        else:
            results.adopt(manifest, result)
        context.commit()

    @property
    def _shared(self) -> bool:
        return self.context.run.read.parts is not None

    @property
    def _may_drop(self) -> bool:
        """Whether a column may yet be left out. One that a job has used keeps its meaning."""
        return self.before is None and not self.context.source.columns

    @property
    def _same_groups(self) -> bool:
        """Whether the rows can hold no group that the last result has not seen."""
        return False

    def _spool(self, cursor: Cursor) -> None:
        before = roles_used(self.before) if self.before else None
        roles = screen.roles_for(self.context, cursor, before)
        rehearse_before_reading(self.context, cursor, roles.key)
        may_drop = self._may_drop and roles.wide
        spool_rows(self.context, cursor, roles, before=before, may_drop=may_drop)

    def _check_rows(self) -> None:
        roles = roles_used(self.context.run)
        if roles.key and not roles.lines:  # grouping makes keys unique
            cure = "choose a unique --key, or add --item if the table has one line per item"
            if not roles.wide:
                cure = "each row is a whole basket here, so choose a unique --key or leave it out"
            check.refuse_repeated_keys(self.context, cure)
        screen.screen_all(self.context, may_drop=self._may_drop)

    def _first_model(self) -> ModelState:
        context = self.context
        survey = partial(PartsDataset if self._shared else SpoolDataset, context)
        before = context.load_model(self.before) if self.before else None
        return start.initialised(context, survey, before, same_groups=self._same_groups)
