"""One run: read, search and check, with a checkpoint to resume from in each of them."""

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, replace

from streamclust.control import Control, Pause
from streamclust.correlation_search.cells import CellReader, Column
from streamclust.correlation_search.columns import announce, choose, require_enough, unusable
from streamclust.correlation_search.equations import describe
from streamclust.correlation_search.findings import Correlations
from streamclust.correlation_search.state import State, found_in, read_record, write_record
from streamclust.errors import InputError, MemoryBudgetError
from streamclust.methods.care.check import Check, distinct
from streamclust.methods.care.sample import SAMPLE_ROWS, Numbers, Sample
from streamclust.methods.care.search import Search, SearchState
from streamclust.methods.care.settings import Settings
from streamclust.methods.care.survey import Survey
from streamclust.resources import Resources
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.sources.streams import StreamCursor
from streamclust.store.files import DataFiles
from streamclust.store.folder import Writer
from streamclust.store.records import load
from streamclust.units import plural

log = logging.getLogger("streamclust")

# A batch is taken so many cells' worth of work at a time, to bound memory and the wait to pause.
_CELLS = 1 << 20
# The interpreter, its libraries and the batches in flight.
_BASE_BYTES = 150 << 20


class Run:
    def __init__(
        self,
        source: Source,
        cursor: Cursor,
        settings: Settings,
        resources: Resources,
        control: Control,
        max_sets: int | None,
    ) -> None:
        self.source, self.cursor, self.settings = source, cursor, settings
        self.resources, self.control, self.max_sets = resources, control, max_sets
        self.chosen = choose(source, cursor)
        self.state = State()
        self.writer: Writer | None = None
        self.warnings: list[str] = []
        count = len(self.chosen.names)
        require_enough(count, self.chosen.set_aside, settings, cursor.name)
        self._refuse_if_too_wide()

    def finish(self, state: State, writer: Writer | None) -> Correlations:
        """Go on from `state`. Raises Pause, after a checkpoint, if asked to stop."""
        self.state, self.writer = state, writer
        sample, set_aside = self._read()
        columns = [column for column in state.columns if column.name not in set_aside]
        searched = self._search(sample)
        check = self._check(searched, sample, columns)
        relations = check.relations(self.settings)
        if failed := len(searched.candidates) - len(relations):
            log.info("%s held on the sample but not on the whole table.", plural(failed, "set"))
        relations = distinct(relations, sample, self.settings.epsilon)
        result = Correlations(
            [describe(relation, sample, columns) for relation in relations],
            rows=sample.table_rows,
            columns=[column.name for column in columns],
            set_aside=set_aside,
            sets=searched.done,
            pruned=searched.pruned,
            warnings=self.warnings,
            settings=state.settings,
        )
        if writer:
            ref = write_record(self._data, "findings", result)
            done = State(settings=state.settings, stage="done", fingerprint=state.fingerprint)
            writer.commit(asdict(replace(done, result=ref, found=found_in(result))))
        return result

    def _read(self) -> tuple[Sample, dict[str, str]]:
        """The sample of the usable columns, and why each of the others is set aside."""
        state = self.state
        if state.survey:
            survey = Survey(**self._data.read_arrays(state.survey))
        else:
            state.columns = [Column(name) for name in self.chosen.names]
            survey = Survey.empty(len(state.columns))

        def take(numbers: Numbers) -> None:
            survey.add(numbers, self.settings.seed)
            # Text shows what it holds only once it is read, but the first rows are enough.
            alive = (
                v and c.stray is None for v, c in zip(survey.varied, state.columns, strict=True)
            )
            self.settings.refuse_if_hopeless(int(sum(alive)), self.max_sets)

        def save() -> None:
            state.survey = self._data.write_arrays("survey", survey.arrays())

        if state.stage == "read":
            count = len(state.columns)
            self._scan(state.columns, take, save, count + count**2 // 200)
            if not survey.rows:
                raise InputError(f"There are no rows in {self.cursor.name}.")
        set_aside = self.chosen.set_aside | unusable(state.columns, survey, self.settings)
        usable = [index for index, c in enumerate(state.columns) if c.name not in set_aside]
        require_enough(len(usable), set_aside, self.settings, self.cursor.name)
        self.settings.refuse_if_hopeless(len(usable), self.max_sets)
        announce(state.columns, set_aside)
        if state.stage == "read":
            state.stage, state.done = "search", 0
            self._checkpoint(save)
        return survey.sample(usable), set_aside

    def _refuse_if_too_wide(self) -> None:
        count = len(self.chosen.names)
        needed = _BASE_BYTES + Survey.peak_bytes(count)
        if needed > max(self.resources.memory, 2 * _BASE_BYTES):
            self.settings.refuse_if_hopeless(count, self.max_sets)
            raise MemoryBudgetError(
                f"The covariance and sample of {count:,} columns need about {needed / 1e6:,.0f}MB. "
                "Raise --memory, or choose fewer with --columns or --exclude."
            )

    def _search(self, sample: Sample) -> SearchState:
        state, control, stop = self.state, self.control, threading.Event()
        saved = state.search and read_record(self._data, state.search)
        searched = load(SearchState, saved or {})

        def save() -> None:
            state.search = write_record(self._data, "search", searched)

        if state.stage == "search":
            search = Search(sample, self.settings)
            state.done, state.total = searched.done, search.total
            log.info(
                "Trying %s of up to %d of the %s on %s%s.",
                plural(search.total, "set"),
                self.settings.sizes(search.columns)[-1],
                plural(search.columns, "numeric column"),
                "" if sample.table_rows <= SAMPLE_ROWS else f"a sample of {SAMPLE_ROWS:,} of the ",
                plural(sample.table_rows, "row"),
            )
            # The first run of sets always gets somewhere, however soon it is stopped.
            control.advanced()
            with closing(search.run(searched, self.resources.threads, stop)) as steps:
                for _ in steps:
                    state.done = searched.done
                    control.report("search", state.done, state.total, "sets")
                    if control.should_pause:
                        stop.set()
                    elif control.checkpoint_due:
                        self._checkpoint(save)
            if searched.done == search.total:
                state.stage, state.done, state.total = "check", 0, sample.table_rows
            self._checkpoint(save)
            if state.stage == "search":
                raise Pause
        if searched.passed > len(searched.candidates):
            self._warn(
                f"{searched.passed:,} sets passed, and only the {len(searched.candidates):,} "
                "strongest were checked. Lower --epsilon or --max-size, or leave out columns that "
                "are made from others."
            )
        return searched

    def _check(self, searched: SearchState, sample: Sample, columns: list[Column]) -> Check:
        state = self.state
        saved = self._data.read_arrays(state.check)["sums"] if state.check else None
        check = Check(searched.candidates, saved)
        units = sample.units.take(check.columns)

        def take(numbers: Numbers) -> None:
            check.add(units.standardise(numbers))

        def save() -> None:
            state.check = self._data.write_arrays("check", {"sums": check.sums})

        if check.candidates and sample.table_rows > SAMPLE_ROWS:
            read = [replace(columns[index]) for index in check.columns]
            try:
                self._scan(read, take, save, len(read) + len(check.candidates) // 4)
            except InputError:
                if check.rows or not isinstance(self.cursor, StreamCursor):
                    raise
            if not check.rows:
                self._warn(
                    f"Support is estimated from a sample of {SAMPLE_ROWS:,} rows, because "
                    f"{self.cursor.name} could not be read a second time."
                )
            elif check.rows != sample.table_rows or any(column.fault for column in read):
                self._warn(
                    f"The rows of {self.cursor.name} changed between the two scans. Support is "
                    f"a share of the {check.rows:,} rows of the second."
                )
        if not check.rows:
            check.add(sample.values[check.columns])
        return check

    def _scan(
        self,
        columns: Sequence[Column],
        take: Callable[[Numbers], None],
        save: Callable[[], None],
        cost: int,
    ) -> None:
        """Give `take` the rest of the table, in pieces that suit the `cost` of a row in cells."""
        state, control, key = self.state, self.control, self.chosen.key
        reader = CellReader(columns, self.source.missing)
        names = list(dict.fromkeys([*key, *(column.name for column in columns)]))
        step = max(1, _CELLS // cost)
        batches = self.cursor.read(names, key=key, position=state.position)
        passed, can_reopen = 0, True  # rows since `state.position`
        try:
            with closing(control.ahead(batches, self.cursor.interrupt)) as ahead:
                for batch in ahead:
                    rows = batch.data.num_rows
                    for start in range(min(rows, state.beyond - passed), rows, step):
                        piece = batch.data.slice(start, step)
                        take(reader.read(piece))
                        state.done += piece.num_rows
                        state.beyond += piece.num_rows
                        control.advanced()
                        # A database may return rows with equal keys in another order next time.
                        can_reopen = batch.position is not None and not self.source._is_database
                        if can_reopen and start + step < rows:
                            control.check()
                    passed += rows
                    can_reopen = batch.position is not None
                    if can_reopen:
                        state.position, state.beyond = batch.position, state.beyond - passed
                        passed = 0
                    estimate = round(state.done / batch.progress) if batch.progress else None
                    control.report(state.stage, state.done, state.total or estimate)
                    control.check()
                    if can_reopen and control.checkpoint_due:
                        self._checkpoint(save)
        except Pause:
            if can_reopen and state.done:
                self._checkpoint(save)
            elif state.done and self.writer:
                log.warning(
                    "There is no place in %s to reopen at, so the next run repeats this read.",
                    self.cursor.name,
                )
            raise
        state.position, state.beyond = None, 0

    def _checkpoint(self, save: Callable[[], None]) -> None:
        if self.writer:
            save()
            self.writer.commit(asdict(self.state))
        self.control.checkpointed()

    @property
    def _data(self) -> DataFiles:
        assert self.writer, "only a job has data files"
        return self.writer.folder.data

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        log.warning("%s", text)
