"""Reads columns of a job's source again, and sets each line beside its row's cluster.

The lines wait on disk. DuckDB groups and sorts them within the memory budget, so every figure is
exact, the medians too.
"""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.encoding import screening
from streamclust.encoding.keys import with_keys
from streamclust.encoding.notation import remarks
from streamclust.encoding.outofcore import for_sql, key_names, query
from streamclust.encoding.roles import Roles, columns_named, refuse_twins
from streamclust.encoding.stream import RowStream
from streamclust.encoding.values import Array
from streamclust.errors import InputError
from streamclust.explain.wanted import Wanted, judge, wanted_of
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.scratch import with_scratch
from streamclust.runtime.spill import Spill
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.store.result import ResultReader

MOST_VALUES = 10_000
#: In place of a value's code: a row has none, or its lines have several.
MISSING, MIXED = -1, -2

_OVER_LINES = {"sum": "fsum(x)", "avg": "favg(x)", "distinct": "count(DISTINCT x)"}

#: Rows by cluster and value's code.
Cells = Counter[tuple[int, int]]


@dataclass(frozen=True)
class Amounts:
    """Of the rows that have a number."""

    count: int
    sum: float
    median: float


class _MisjudgedError(Exception):
    """A column has been settled otherwise than it was being read."""


@contextmanager
def crossed(
    reader: ResultReader,
    source: Source,
    profile: Sequence[str],
    compare: str | None,
    resources: Resources,
    control: Control,
    output: Path | None,
) -> Iterator["Crossing"]:
    """It spills beside `output`, if the result is bound for a file."""
    flag = "--profile" if profile else "--compare"
    if source.data is None:
        raise InputError(
            f"{flag} reads the source again, and this job's rows came from memory. In Python, "
            "pass them to Job.open as `source`."
        )
    with with_scratch(resources, output) as resources, closing(Spill(resources.scratch)) as lines:
        with source._reading(resources, control) as cursor:
            wanted, cursor = wanted_of(profile, compare, source, reader.model.roles, cursor)
            crossing = Crossing(reader, wanted, lines, resources, control, flag)
            crossing.read(cursor, source.decimal)
        yield crossing


class Crossing:
    """Each of its lines has `place`, which numbers the job's rows, `cluster`, and the cells."""

    def __init__(
        self,
        reader: ResultReader,
        wanted: list[Wanted],
        lines: Spill,
        resources: Resources,
        control: Control,
        flag: str,
    ) -> None:
        self.wanted, self._reader, self._lines = wanted, reader, lines
        self._resources, self._control, self._flag = resources, control, flag
        #: The job's rows that the source no longer has, and the lines of all the others.
        self.unmatched = self._matched = 0

    def read(self, cursor: Cursor, decimal: str | None) -> None:
        """Again, whenever later rows show that the first ones misled about a column."""
        while True:
            try:
                return self._read(cursor, decimal)
            except _MisjudgedError:
                self._lines.close()

    def _read(self, cursor: Cursor, decimal: str | None) -> None:
        fitted = self._reader.model.roles
        key = columns_named(fitted.key, cursor)
        roles = self._roles = Roles(key, missing=fitted.missing, tidy=fitted.tidy, mixed=True)
        roles.missing_by_value = fitted.missing_by_value
        roles.columns = [each.column for each in self.wanted]
        refuse_twins(roles, cursor)
        keyed, resources = partial(with_keys, key=key), self._resources
        with RowStream(cursor, roles, resources.memory, self._control, keep=keyed) as stream:
            found = judge(self.wanted, roles, stream.head(screening.HEAD_ROWS, resources.scratch))
            roles.columns = [each.column for each in self.wanted if each.categories]
            roles.numeric = [each.column for each in self.wanted if each.numbers]
            seen = {name: census.column for name, census in found.items()}
            roles.written = screening.notations(roles, seen, cursor.schema, fitted, decimal)
            self._filled = Counter[str]()
            self.unmatched = self._matched = 0
            for batch in (self._by_key if key else self._by_number)(cursor, self._cells(stream)):
                self._lines.add(batch)
                self._matched += len(batch)
        #: The text of each code.
        self.values: list[str] = stream.encoder.items().values.to_pylist()
        misjudged = [
            each
            for each in self.wanted
            if each.numbers and roles.written[each.column].strays > self._filled[each.column]
        ]
        for each in misjudged:
            if each.lines:
                stray = roles.written[each.column].stray
                raise InputError(f"--profile {each.name!r} needs numbers, and meets {stray!r}.")
            each.settle(numbers=False)
        if misjudged:
            raise _MisjudgedError

    @property
    def grouped(self) -> bool:
        """Whether any of the job's rows has several lines."""
        return self._matched > self._reader.rows.spool.rows - self.unmatched

    def kind(self, wanted: Wanted) -> str:
        return self._roles.written[wanted.column].kind

    def doubts(self, wanted: Wanted) -> list[str]:
        """On how its numbers were read."""
        return list(remarks(self._roles.written[wanted.column]))

    def counts(self, wanted: Wanted) -> Cells:
        """Each row once: under its value, MISSING or MIXED."""
        code = f"CASE WHEN min(x) < max(x) THEN {MIXED} ELSE min(x) END"
        rows = f"SELECT cluster, {code} AS x FROM lines GROUP BY place, cluster"
        return self._counted(wanted, f"({rows})" if self.grouped else "lines")

    def holders(self, wanted: Wanted) -> Cells:
        """Each row under every value that one of its lines has."""
        return self._counted(wanted, "(SELECT DISTINCT * FROM lines WHERE x IS NOT NULL)")

    def amounts(self, wanted: Wanted, lines: str) -> tuple[dict[int | None, Amounts], bool]:
        """By cluster, and under None of all rows; and whether lines just repeat a row's number."""
        column = f"n{self._roles.numeric.index(wanted.column)}"
        value = _OVER_LINES.get(lines, f"{lines}(x)")
        rows = f"SELECT cluster, {value}::DOUBLE AS x, min(x) AS low, max(x) AS high, count(x) AS n"
        rows = f"({rows} FROM lines WHERE x IS NOT NULL GROUP BY place, cluster)"
        if not (self.grouped or lines == "distinct"):
            rows = "(SELECT cluster, x, x AS low, x AS high, 1 AS n FROM lines WHERE x IS NOT NULL)"
        totals = self._all(
            "SELECT cluster, count(*), fsum(x), max(n) > 1 AND min(low) < max(high) AND "
            f"bool_and(low = high) FROM {rows} GROUP BY ROLLUP (cluster) HAVING count(*) > 0",
            column,
        )
        ordered = self._query(f"SELECT cluster, x FROM {rows} ORDER BY x", column)
        medians = _medians(ordered, {cluster: count for cluster, count, *_ in totals})
        found = {own: Amounts(count, total, medians[own]) for own, count, total, _ in totals}
        return found, any(repeats for own, *_, repeats in totals if own is None)

    def _counted(self, wanted: Wanted, rows: str) -> Cells:
        sql = f"SELECT cluster, coalesce(x, {MISSING}), count(*) FROM {rows} GROUP BY 1, 2"
        found = self._all(sql, f"c{self._roles.columns.index(wanted.column)}")
        return Counter({(cluster, code): count for cluster, code, count in found})

    def _all(self, sql: str, column: str) -> list[tuple[Any, ...]]:
        batches = ([each.to_pylist() for each in b.columns] for b in self._query(sql, column))
        return [row for columns in batches for row in zip(*columns, strict=True)]

    def _query(self, sql: str, column: str) -> Iterator[pa.RecordBatch]:
        """Over `lines`, in which the column is `x`."""

        def lines() -> Iterator[pa.RecordBatch]:
            done = 0
            for at in range(len(self._lines)):
                batch = self._lines[at].select(["place", "cluster", column])
                self._control.report("counting", done := done + len(batch), self._matched)
                yield batch.rename_columns(["place", "cluster", "x"])

        return query(sql, self._resources, self._control, lines=lines())

    def _cells(self, stream: RowStream) -> Iterator[tuple[Any, dict[str, Array]]]:
        """The keys of each batch of the source, and its codes and numbers by their names in SQL."""
        roles = self._roles
        for part in stream:
            self._control.report("read", stream.rows, stream.total)
            column_of = stream.encoder.vocabulary.item_columns()
            if (values := np.bincount(column_of)).max(initial=0) > MOST_VALUES:
                raise self._too_many(roles.columns[values.argmax()])
            codes = np.full((len(roles.columns), len(part)), MISSING, np.int32)
            held = part.items.flatten().to_numpy()
            rows = np.repeat(np.arange(len(part)), np.diff(part.items.offsets.to_numpy()))
            codes[column_of[held], rows] = held
            cells: dict[str, Array] = {
                f"c{j}": pa.array(own, mask=own == MISSING) for j, own in enumerate(codes)
            }
            for j, numbers in enumerate(() if part.numbers is None else part.numbers.high):
                cells[f"n{j}"] = pa.array(numbers, mask=np.isnan(numbers))
                self._filled[roles.numeric[j]] += len(numbers) - cells[f"n{j}"].null_count
            yield part.keys, cells

    def _too_many(self, column: str) -> Exception:
        [each] = [each for each in self.wanted if each.column == column]
        if each.numbers and not each.compared:
            each.settle(numbers=True)
            return _MisjudgedError()
        cure = "categories or of amounts, not an identifier."
        if each.compared:
            cure = "categories, not an identifier. For an amount, use --profile."
        return InputError(
            f"--{'compare' if each.compared else 'profile'} {each.name!r} has over "
            f"{MOST_VALUES:,} values, which is the limit. Name a column of {cure}"
        )

    def _by_key(
        self, cursor: Cursor, read: Iterator[tuple[Any, dict[str, Array]]]
    ) -> Iterator[pa.RecordBatch]:
        spool, first = self._reader.rows, next(read, None)
        if first is None:
            raise InputError(f"There are no rows in {cursor.name} for {self._flag}.")
        schema = spool.key_schema()
        # A key may have been a number and now be text, as when a table is exported to CSV.
        strings = first[0].schema.types != schema.types
        labels = (
            for_sql(keys, as_strings=strings, **own)
            for keys, own in zip(spool.key_batches(), self._labels(), strict=True)
        )
        lines = (for_sql(k, as_strings=strings, **cells) for k, cells in chain([first], read))
        sql = (
            f"SELECT place, cluster, {', '.join(first[1])}, lines.k0 IS NOT NULL AS found "
            f"FROM lines RIGHT JOIN labels USING ({key_names(schema)})"
        )
        for batch in query(sql, self._resources, self._control, labels=labels, lines=lines):
            self.unmatched += len(batch) - len(found := batch.filter(batch["found"]))
            yield found
        if self.unmatched == spool.spool.rows:
            raise InputError(f"None of the job's keys is in {cursor.name} any more.")

    def _by_number(
        self, cursor: Cursor, read: Iterator[tuple[Any, dict[str, Array]]]
    ) -> Iterator[pa.RecordBatch]:
        self._require_same(cursor)
        labels = (pa.record_batch(own) for own in self._labels())
        waiting = next(labels)
        for _, cells in read:
            rest = pa.record_batch(cells)
            while len(rest):
                if not (len(waiting) or len(waiting := next(labels, waiting))):
                    self._require_same(cursor, as_many=False)
                size = min(len(rest), len(waiting))
                names = [*waiting.schema.names, *cells]
                yield pa.record_batch([*waiting[:size].columns, *rest[:size].columns], names)
                rest, waiting = rest[size:], waiting[size:]
        self._require_same(cursor, as_many=self._matched == self._reader.rows.spool.rows)

    def _require_same(self, cursor: Cursor, *, as_many: bool = True) -> None:
        """Row numbers mean something only in the very source that was read, from its start."""
        result = self._reader.result
        now = json.loads(json.dumps(cursor.fingerprint()))
        cure = "fit"
        if result.kind == "append":
            why = "--append-only may have read the rows in another order"
        elif result.read.fingerprint is None:
            why = f"nothing shows that {cursor.name} still has the same rows in that order"
        elif now != result.read.fingerprint or not as_many:
            why = f"{cursor.name} has changed since the job read it"
            cure = "refresh the job, or fit"
        else:
            return
        raise InputError(
            f"The job has no key, so {self._flag} must match rows by number, but {why}. Nothing "
            f"was changed; {cure} with --key."
        )

    def _labels(self) -> Iterator[dict[str, Array]]:
        first = 0
        for segment in self._reader.rows.segments:
            places = np.arange(first, first := first + segment.rows)
            yield {"place": places, "cluster": self._reader.clusters(segment)}


def _medians(
    ordered: Iterator[pa.RecordBatch], counts: dict[int | None, int]
) -> dict[int | None, float]:
    """From the rows in order of their numbers, given how many each cluster has."""
    medians, passed = dict.fromkeys(counts, 0.0), Counter[int | None]()

    def take(cluster: int | None, numbers: Array) -> None:
        for middle in ((counts[cluster] - 1) // 2, counts[cluster] // 2):
            if 0 <= middle - passed[cluster] < len(numbers):
                medians[cluster] += float(numbers[middle - passed[cluster]]) / 2
        passed[cluster] += len(numbers)

    for batch in ordered:
        clusters, numbers = (each.to_numpy() for each in batch.columns)
        take(None, numbers)
        order = np.argsort(clusters, kind="stable")
        met, starts = np.unique(clusters[order], return_index=True)
        for cluster, own in zip(met.tolist(), np.split(numbers[order], starts[1:]), strict=False):
            take(cluster, own)
    return medians
