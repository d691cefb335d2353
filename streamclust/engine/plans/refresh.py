"""A refresh: every row is read again, and those that have not changed start where they were."""

from dataclasses import replace
from typing import ClassVar

from streamclust.engine import finish, scan
from streamclust.engine.drift import measure_drift
from streamclust.engine.loop import log
from streamclust.engine.match import Comparison
from streamclust.engine.plans.fit import Fit
from streamclust.errors import JobDamagedError
from streamclust.store.manifest import Kind, Result, Stage


class Refresh(Fit):
    kind: ClassVar[Kind] = "refresh"
    _after_check = "match"
    _after_start: ClassVar[Stage] = "carry"

    @property
    def before(self) -> Result:
        return self.context.previous

    def match(self) -> None:
        context = self.context
        context.control.report("match")
        if self._compare():
            return
        changes = ", ".join(f"{rows:,} {how}" for how, rows in context.run.changes.items())
        log.info("Rows since the last run: %s.", changes)
        measure_drift(context)
        context.enter("start")

    def carry(self) -> None:
        scan.carry(self.context, self.context.load_model(self.before))
        self.context.enter("scan")

    def _compare(self) -> bool:
        """Count the changes. If there are none, deal with that and return True."""
        try:
            comparison = Comparison(self.context)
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
            self._keep_result(in_step=comparison.in_step)
        return True

    def _do_without_old_rows(self, error: JobDamagedError) -> None:
        """Go on from the last model alone, if the damage is only to the rows that it replaces."""
        context, spool = self.context, self.context.run.read.spool
        context.load_model(self.before)
        for segment in spool.segments:
            for ref in filter(None, (segment.items, segment.keys, spool.vocabulary)):
                context.files.read(ref)
            segment.labels = None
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

    def _keep_result(self, *, in_step: bool) -> None:
        context, run, before = self.context, self.context.run, self.before
        context.load_model(before)  # a damaged one must not pass for the result of this run
        log.info("The rows and settings are unchanged, and so are the labels.")
        rows = replace(run.read, notices=before.read.notices)
        # Keeping the old files where they will do lets an open reader of the labels go on.
        if in_step and context.rows().key_schema() == context.rows(before).key_schema():
            rows = replace(before.read, position=rows.position, fingerprint=rows.fingerprint)
        kept = replace(before, settings=run.settings, read=rows)
        finish.conclude(context, kept, before, unchanged=True)
