"""An --append-only run: only new rows are read, and one scan places them."""

import copy
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import Any

import pyarrow as pa

from streamclust.encoding import keys as key_tools
from streamclust.engine import check, read, scan, screen
from streamclust.engine.context import roles_used
from streamclust.engine.loop import log
from streamclust.engine.match import Comparison
from streamclust.engine.plans.refresh import Refresh
from streamclust.engine.signs import Reference, Signs
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_text
from streamclust.runtime.names import listing
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.fileset import NotAppendedError
from streamclust.sources.files.parquet import ParquetCursor
from streamclust.sources.nested import NestedCursor
from streamclust.sources.sql.where import FilteredCursor
from streamclust.store.manifest import Run, SourceRows
from streamclust.store.model_state import ModelState
from streamclust.store.settings import changes_to
from streamclust.store.spool import alike


class Append(Refresh):
    kind = "append"
    _after_start = "scan"
    _scans_to_converge = False
    #: Without a key: the rows of files that were read on earlier nights and are no longer there.
    _rows_gone = 0

    def new_run(self, settings: dict[str, Any], *, shared: bool) -> Run:
        assert self.context.manifest.result is not None
        run, last = super().new_run(settings, shared=False), self.context.manifest.result.read
        last, run.base = copy.deepcopy(last), "result"
        run.read = SourceRows(last.roles, spool=last.spool, notices=last.notices)
        run.first_segment = len(last.spool.segments)
        return run

    def scan(self) -> None:
        scan.scan_in_order(self.context)
        scan.record_scan(self.context)
        self.context.run.clusters.converged = self.before.clusters.converged
        self.context.run.stage = "done"

    def read(self) -> None:
        context = self.context
        try:
            read.read(context, self._spool, self.same_run_anew)
        except NotAppendedError as error:
            log.warning("%s So every row is read again.", error)
            return self._refresh_instead()
        if self._rows_gone and context.run.new_rows and self._repeats_old_rows():
            log.warning(
                "New files hold the rows of files that have gone, as after a compaction. So that "
                "those do not count twice, every file is read again."
            )
            return self._refresh_instead()
        return context.enter("group" if context.run.at.lines else "check")

    def _refresh_instead(self) -> None:
        context = self.context
        run = Refresh(context).new_run(context.run.settings, shared=False)
        context.manifest.run = replace(run, number=context.run.number)
        context.commit()

    def _repeats_old_rows(self) -> bool:
        new = self.context.run.new_rows
        repeats = new - Comparison(self.context, self.before).surplus()
        return repeats >= min(new, self._rows_gone) / 2

    def _spool(self, cursor: Cursor) -> None:
        context, position = self.context, self.before.read.position
        roles = screen.roles_for(context, cursor, None)
        # A position means nothing in another source.
        same = not changes_to(self.before.settings, context.run.settings)
        if cursor.appends(roles.key) and position is not None and same:
            self._doubt_order(cursor, roles.key)
            if context.run.read.position is None:
                context.run.read.skipped = self.before.read.skipped
            read.spool_in_order(context, cursor, roles, start=position)
            if not roles.key:
                self._rows_gone = self._count_gone(cursor)
        else:
            read.spool_in_order(context, cursor, roles, keep=self._above_last(cursor, roles.key))

    def _count_gone(self, cursor: Cursor) -> int:
        cursor = cursor.whole if isinstance(cursor, NestedCursor) else cursor
        files = cursor.whole if isinstance(cursor, FilteredCursor) else cursor
        if type(files) is not ParquetCursor:  # a lake table's cursor sees through compaction
            return 0
        if files is cursor:
            present = sum(part.rows for part in files.parts())
        elif files.has_all_of(self.before.read.position):
            return 0
        else:
            with closing(self.context.control.ahead(cursor.read([]), cursor.interrupt)) as batches:
                present = sum(len(batch.data) for batch in batches)
        return max(0, self.context.run.read.spool.rows - present)

    def _doubt_order(self, cursor: Cursor, key: list[str]) -> None:
        if self.context.source._is_database and (
            len(key) > 1 or is_text(cursor.schema.field(key[0]).type)
        ):
            self.context.notice(
                f"--append-only takes only the rows that the database sorts after the last "
                f"{listing(key)}. Text and composite keys often do not rise in that order: "
                "'1000' comes before '999'."
            )

    def _above_last(
        self, cursor: Cursor, key: list[str]
    ) -> Callable[[pa.RecordBatch], pa.RecordBatch]:
        if not key:
            raise InputError(
                f"--append-only cannot tell which rows of {cursor.name} are new. It needs a key "
                "that rises, or a folder of Parquet files."
            )
        old = self.context.rows(self.before)
        schema, by_length = old.key_schema(), key_tools.digit_columns(old.key_batches())
        last = key_tools.greatest(old.key_batches(), by_length)

        def keep(batch: pa.RecordBatch) -> pa.RecordBatch:
            keys = key_tools.key_columns(batch, key, cursor.schema, 0)
            assert keys is not None
            order = key_tools.ordering(alike([keys], schema)[0], by_length)
            return batch.filter(pa.array(key_tools.compare(order, last) > 0))

        return keep

    def _check_rows(self) -> None:
        # Even grouped lines can repeat a key here: they may be more lines of an old basket.
        if roles_used(self.context.run).key:
            cure = "--append-only cannot change a row that it has seen, so run once without it"
            check.refuse_repeated_keys(self.context, cure)

    def _choose_base(self) -> Reference:
        """An append can go on only from the rows that it adds to."""
        manifest = self.context.manifest
        assert manifest.last_sound is not None
        return Reference(self.context, manifest.last_sound)

    def _signs_in_rows(self, reference: Reference) -> Signs:
        # Suspect rows stay in the result, and held ones come again, however good the next are.
        held, found = self.context.manifest.held, [self.before.signs, reference.signs_in_rows()]
        if held and held.kind == "append":
            found.append(
                reference.signs_in_rows(held.read.spool.rows - self.before.read.spool.rows)
            )
        every = [pair for signs in found for pair in signs.items()]
        return dict(sorted(every, key=lambda pair: pair[1].share))

    def _relabelled(self) -> tuple[int | None, Signs]:
        return 0, {}

    def _compare(self) -> bool:
        run = self.context.run
        run.changes = {"added": run.new_rows, "updated": 0, "removed": 0}
        if not run.new_rows:
            self._keep_result(replace(self.before.read, position=run.read.position))
        return not run.new_rows

    def _first_model(self) -> ModelState:
        """The last model, with room for the items that the new rows brought."""
        model = self.context.load_model(self.before, self.context.rows().items())
        return replace(model, numbers=None)
