"""The stages of a search: read, search and check."""

import threading
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace

from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.numbers import NumberReader, Numbers
from streamclust.encoding.roles import Roles
from streamclust.encoding.stream import RowStream
from streamclust.engine.care.eligible import announce, choose, require_enough, unusable
from streamclust.engine.care.equations import describe
from streamclust.engine.care.findings import Findings
from streamclust.engine.care.presenting import presented
from streamclust.engine.care.state import State, found_in, read_record, write_record
from streamclust.engine.loop import Loop, log
from streamclust.errors import InputError, MemoryBudgetError
from streamclust.methods.care.check import Check, distinct
from streamclust.methods.care.sample import SAMPLE_ROWS, Sample
from streamclust.methods.care.search import Search, SearchState
from streamclust.methods.care.settings import SearchSettings
from streamclust.methods.care.survey import Survey
from streamclust.runtime.control import Pause
from streamclust.runtime.resources import Resources
from streamclust.runtime.units import plural
from streamclust.sources.cursor import Cursor
from streamclust.sources.memory.streams import StreamCursor
from streamclust.sources.source import Source
from streamclust.store.files import DataFiles
from streamclust.store.records import load

# A batch is taken so many cells' worth of work at a time, to bound memory and the wait to pause.
_CELLS = 1 << 20
# The interpreter, its libraries and the batches in flight.
_BASE_BYTES = 150 << 20


class Stages:
    """Goes on from the loop's state."""

    def __init__(
        self,
        loop: Loop,
        source: Source,
        cursor: Cursor,
        settings: SearchSettings,
        resources: Resources,
        max_sets: int | None,
    ) -> None:
        self.loop, self.source, self.cursor, self.settings = loop, source, cursor, settings
        self.resources, self.max_sets = resources, max_sets
        self.chosen = choose(source, cursor, settings)
        self.warnings: list[str] = []
        self._refuse_if_too_wide()

    @property
    def state(self) -> State:
        state: State = self.loop.state
        return state

    def finish(self) -> Findings:
        state = self.state
        sample, set_aside = self._read()
        columns = [column for column in state.columns if column.name not in set_aside]
        searched = self._search(sample)
        check = self._check(searched, sample, columns)
        relations = check.relations(self.settings)
        if failed := len(searched.candidates) - len(relations):
            log.info("%s held on the sample but not on the whole table.", plural(failed, "set"))
        relations = distinct(relations, sample, self.settings.epsilon)
        result = Findings(
            presented([describe(relation, sample, columns) for relation in relations]),
            rows=sample.table_rows,
            columns=[column.name for column in columns],
            set_aside=set_aside,
            sets=searched.done,
            pruned=searched.pruned,
            warnings=self.warnings,
            settings=state.settings,
        )
        if self.loop.writer:
            done = State(settings=state.settings, stage="done", fingerprint=state.fingerprint)
            done.result, done.found = write_record(self._data, "findings", result), found_in(result)
            self.loop.state = done
            self.loop.commit()
        return result

    def _read(self) -> tuple[Sample, dict[str, str]]:
        """The sample of the usable columns, and why each of the others is set aside."""
        state = self.state
        if state.survey:
            survey = Survey(**self._data.read_arrays(state.survey))
        else:
            state.columns = [NumberColumn(name) for name in self.chosen.names]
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
            self.loop.checkpoint(save)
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
        state, control, stop = self.state, self.loop.control, threading.Event()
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
            with (
                self.loop.steps(
                    "search", save, done=state.done, total=state.total, unit="sets"
                ) as step,
                closing(search.run(searched, self.resources.threads, stop)) as tried,
            ):
                for _ in tried:
                    state.done = searched.done
                    # The threads hand in what they have done before the run pauses.
                    stop.set() if control.should_pause else step(state.done)
                if searched.done < search.total:
                    raise Pause
            state.stage, state.done, state.total = "check", 0, sample.table_rows
            self.loop.checkpoint(save)
        if searched.passed > len(searched.candidates):
            self._warn(
                f"{searched.passed:,} sets passed, and only the {len(searched.candidates):,} "
                "strongest were checked. Lower --epsilon or --max-size, or leave out columns that "
                "are made from others."
            )
        return searched

    def _check(self, searched: SearchState, sample: Sample, columns: list[NumberColumn]) -> Check:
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
        columns: Sequence[NumberColumn],
        take: Callable[[Numbers], None],
        save: Callable[[], None],
        cost: int,
    ) -> None:
        """Give `take` the rest of the table, in pieces that suit the `cost` of a row in cells."""
        state, names = self.state, [column.name for column in columns]
        stream = RowStream(
            self.cursor,
            Roles(numeric=names, missing=list(self.source.missing)),
            self.resources.memory,
            self.loop.control,
            position=state.position,
            beyond=state.beyond,
            rows=state.done,
            order_by=self.chosen.key,
            numbers=NumberReader(columns, self.source.missing),
            piece_rows=max(1, _CELLS // cost),
        )

        def ready() -> bool:
            # A database may return rows with equal keys in another order next time.
            return stream.at_position if self.source._is_database else stream.has_position

        def save_all() -> None:
            state.position, state.beyond, state.done = stream.position, stream.beyond, stream.rows
            save()

        steps = self.loop.steps(
            state.stage, save_all, done=state.done, total=state.total, ready=ready
        )
        with stream, steps as step:
            if state.stage == "read" and not state.done:
                stream.settle(None, self.source.decimal, self.resources.scratch)
                for column, settled in zip(columns, stream.roles.notations(), strict=True):
                    column.decimal, column.vouched = settled.decimal, settled.vouched
            for part in stream:
                assert part.numbers is not None
                take(part.numbers)
                step(stream.rows, stream.total)
        state.position, state.beyond = None, 0

    @property
    def _data(self) -> DataFiles:
        assert self.loop.writer, "only a job has data files"
        return self.loop.writer.folder.data

    def _warn(self, text: str) -> None:
        self.warnings.append(text)
        log.warning("%s", text)
