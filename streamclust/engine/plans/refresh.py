"""A refresh: the rows are compared with the last, and unchanged ones start where they were."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

from streamclust.encoding import screening
from streamclust.engine import scan, signs
from streamclust.engine.context import roles_used
from streamclust.engine.dask.scan import carry_parts
from streamclust.engine.loop import log
from streamclust.engine.match import Comparison
from streamclust.engine.plans.fit import Fit
from streamclust.engine.read import with_skips_of
from streamclust.engine.signs import Reference
from streamclust.errors import JobDamagedError
from streamclust.runtime.names import listing
from streamclust.store.manifest import Kind, Result, Run, SourceRows, Stage

#: A job that was fitted on a small table is told to refit once it has grown so many times; sooner
#: if that table made columns look like identifiers.
_GROWTH, _GROWTH_FOR_COLUMNS = 10, 3
#: Losing up to this share of the rows brings no group to light.
_FEW_GONE = 0.05


class Refresh(Fit):
    kind: ClassVar[Kind] = "refresh"
    _after_check = "match"
    _after_start: ClassVar[Stage] = "carry"

    @property
    def before(self) -> Result:
        return self.context.base

    def new_run(self, settings: dict[str, Any], *, shared: bool) -> Run:
        run = super().new_run(settings, shared=shared)
        run.base = "sound" if self.context.manifest.sound else "result"
        return run

    def match(self) -> None:
        context, run = self.context, self.context.run
        context.control.report("match")
        reference = self._choose_base()
        if self._compare():
            return
        changes = ", ".join(f"{rows:,} {how}" for how, rows in run.changes.items())
        log.info("Rows since run %d: %s.", self.before.number, changes)
        run.signs = run.signs or self._signs_in_rows(reference)
        reference.judge_new_rows()
        context.enter("start")

    def carry(self) -> None:
        (carry_parts if self._shared else scan.carry)(self.context, self.before)
        self.context.enter("scan")

    def done(self) -> None:
        run, sound = self.context.run, self.context.manifest.last_sound
        assert sound is not None
        result = self._result(self.before)
        relabelled, moves = self._relabelled()
        run.signs |= signs.unclustered(result, sound) | (moves if self.before is sound else {})
        self._advise_refit(result)
        self._conclude(result, **self._facts(result, relabelled))

    @property
    def _same_groups(self) -> bool:
        changes, before = self.context.run.changes, self.before
        # An append placed its rows without looking for new groups among them.
        unseen = changes["added"] or changes["updated"] or before.kind == "append"
        return not unseen and changes["removed"] <= _FEW_GONE * before.read.spool.rows

    def _choose_base(self) -> Reference:
        """After a suspect night, go on from whichever result suits tonight's rows."""
        context, run, manifest = self.context, self.context.run, self.context.manifest
        with suppress(JobDamagedError):
            for run.base in ("held", "result"):
                last: Result | None = getattr(manifest, run.base)
                if (
                    last
                    and last.suspect
                    and last.kind == "refresh"
                    and Comparison(context, last).in_step
                ):
                    run.signs = last.signs
                    return Reference(context, last)
        run.base = "result"
        last_result = Reference(context, self.before)
        if manifest.sound is None:
            return last_result
        sound = Reference(context, manifest.sound)
        run.signs = sound.signs_in_rows()
        if not self._suspect(last_result.signs_in_rows()) and (
            self._suspect(run.signs) or self._nearer_than(manifest.sound)
        ):
            return last_result
        run.base = "sound"
        return sound

    def _nearer_than(self, sound: Result) -> bool:
        """Whether the suspect result has more of tonight's rows, as when a table slowly refills."""
        if "relabelled" in self.before.signs:
            return False
        with suppress(JobDamagedError):
            kept = [Comparison(self.context, each).unchanged() for each in (self.before, sound)]
            return kept[0] > kept[1]
        return False

    def _compare(self) -> bool:
        """Count the changes. If there are none, deal with that and return True."""
        try:
            comparison = Comparison(self.context, self.before)
            same = comparison.carry_labels()
        except JobDamagedError as error:
            self._do_without_old_rows(error)
            return False
        # An append placed its rows without scanning them again, which a refresh now does.
        if not same or self.before.kind == "append":
            return False
        if self._more_scans_allowed():
            self._scan_further()
        else:
            self._keep_result(self._rows_to_keep(in_step=comparison.in_step))
        return True

    def _signs_in_rows(self, reference: Reference) -> signs.Signs:
        return reference.signs_in_rows()

    def _relabelled(self) -> tuple[int | None, signs.Signs]:
        return signs.relabelled(self.context, self.before)

    def _facts(self, result: Result, relabelled: int | None) -> dict[str, Any]:
        """For the history, which tells what changed for a reader of the output."""
        if self.context.run.base == "result":
            return {"relabelled": relabelled}
        return self._since_published(result)

    def _advise_refit(self, result: Result) -> None:
        first, now = result.fitted_rows or 0, result.read.spool.rows
        left_out = [
            n for n, why in roles_used(result).left_out.items() if why in screening.BY_VALUES
        ]
        if first < screening.HEAD_ROWS and now >= first * (
            _GROWTH_FOR_COLUMNS if left_out else _GROWTH
        ):
            columns = f", which left out {listing(left_out)}" if left_out else ""
            self.context.warn(
                f"The job has grown to {now:,} rows since its fit on {first:,}{columns}. --refit "
                "chooses its columns and clusters again, and passes the numbers on."
            )

    def _do_without_old_rows(self, error: JobDamagedError) -> None:
        """Go on from the last model alone, if the damage is only to the rows that it replaces."""
        context, spool = self.context, self.context.run.read.spool
        context.load_model(self.before)
        for segment in spool.segments:
            for ref in filter(None, (segment.items, segment.keys, spool.vocabulary)):
                context.files.read(ref)
            segment.labels = context.run.carried = None
        context.notice(
            f"{str(error).split('. ')[0]}. The last run's rows cannot be compared with these, so "
            "every row starts where the last model puts it."
        )
        removed = self.before.read.spool.rows
        context.run.changes = {"added": spool.rows, "updated": 0, "removed": removed}

    def _more_scans_allowed(self) -> bool:
        before, options, scans = self.before, self.context.options, self.before.clusters.scans
        looser = options.max_scans > before.limits["max_scans"] and not before.clusters.converged
        return looser or (
            options.tolerance < before.limits["tolerance"]
            and len(scans) < options.max_scans
            and scans[-1].moved > options.tolerance * before.read.spool.rows
        )

    def _scan_further(self) -> None:
        log.info("The rows are unchanged, and the new limits allow more scans.")
        context = self.context
        context.model = replace(context.load_model(self.before), numbers=None)
        context.run.clusters.scans = list(self.before.clusters.scans)
        context.save_model()
        context.enter("scan")

    def _rows_to_keep(self, *, in_step: bool) -> SourceRows:
        context, old, new = self.context, self.before.read, self.context.run.read
        # Keeping the old files where they will do lets an open reader of the labels go on.
        if in_step and context.rows().key_schema() == context.rows(self.before).key_schema():
            return replace(
                old, position=new.position, fingerprint=new.fingerprint, stamps=new.stamps
            )
        return replace(new, notices=old.notices)

    def _keep_result(self, rows: SourceRows) -> None:
        context, run, before = self.context, self.context.run, self.before
        context.load_model(before)  # a damaged one must not pass for the result of this run
        log.info(
            "The rows and settings of run %d are unchanged, and so are the labels.", before.number
        )
        kept, run.signs = (
            replace(before, settings=run.settings, read=with_skips_of(run.read, rows)),
            run.signs or before.signs,
        )
        self._conclude(kept, unchanged=run.base == "result", **self._facts(kept, 0))
