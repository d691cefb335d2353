"""Crosses a job's clusters with a column of its source, which it has to read again."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.encoding.keys import with_keys
from streamclust.encoding.outofcore import for_sql, key_names, query
from streamclust.encoding.roles import Roles, columns_named, refuse_twins
from streamclust.encoding.stream import RowStream
from streamclust.encoding.values import Array
from streamclust.errors import InputError
from streamclust.methods.shared.unlike import adjusted_mutual_information
from streamclust.runtime.arrays import value_type
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.scratch import with_scratch
from streamclust.runtime.text import listed, percent
from streamclust.runtime.units import plural
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.store.result import ResultReader

MOST_VALUES = 10_000
#: In place of a value's code.
_MISSING, _GONE, _MIXED = range(MOST_VALUES, MOST_VALUES + 3)


@dataclass(frozen=True)
class Comparison:
    """How the values of one column fall into the clusters. See `Job.describe(compare=...)`.

    Attributes:
        column: The column's name.
        counts: `{cluster: {value: rows}}`, the commonest value first. Cluster -1 is included.
        purity: Of the clustered rows with a value, the share that hold their cluster's commonest.
        ami: The adjusted mutual information on those rows: 1 for the same grouping, and near 0
            for unrelated ones.
        missing: How many rows have no value. These and the next two are not in `counts`.
        unmatched: How many rows the source no longer has.
        mixed: How many baskets have lines that disagree on the value.
        used: Whether the job clustered on this column, in which case agreement proves little.

    Example:
        >>> import pyarrow as pa
        >>> table = pa.table({"basket": [["tea"], ["tea"], ["saw"]], "shop": ["A", "A", "B"]})
        >>> job = sc.Job("job", sc.Source(table, item="basket"), sc.Clope(1.5))
        >>> status = job.run()
        >>> comparison = job.describe(compare="shop").comparison
        >>> comparison.counts, comparison.purity
        ({0: {'A': 2}, 1: {'B': 1}}, 1.0)
    """

    column: str
    counts: dict[int, dict[str, int]]
    purity: float
    ami: float
    missing: int
    unmatched: int
    mixed: int
    used: bool

    @property
    def values(self) -> list[str]:
        """The column's distinct values, the commonest first."""
        totals = Counter[str]()
        for counts in self.counts.values():
            totals.update(counts)
        return sorted(totals, key=lambda value: (-totals[value], value))

    def _mostly(self, cluster: int, most: int) -> str:
        """A cluster's commonest values with their shares, in about `most` columns."""
        counts = self.counts.get(cluster, {})
        rows = sum(counts.values())
        return listed([f"{value} {percent(n / rows, 0)}" for value, n in counts.items()], most)

    @property
    def _caveats(self) -> list[str]:
        notes = (
            (self.used, "The clusters were made from this column, so agreement proves little."),
            (self.missing, f"It has no value in {plural(self.missing, 'row')}."),
            (self.unmatched, f"The source no longer has {plural(self.unmatched, 'row')}."),
            (
                self.mixed,
                f"It differs among the lines of {plural(self.mixed, 'key')}, which count under "
                "no value.",
            ),
        )
        return [note for applies, note in notes if applies]


def compare(
    reader: ResultReader,
    source: Source,
    column: str,
    resources: Resources,
    control: Control,
    output: Path | None,
) -> Comparison:
    """It spills beside `output`, if the comparison is bound for a file."""
    if not isinstance(column, str):
        raise InputError(f"--compare takes the name of one column, not {column!r}.")
    if source.data is None:
        raise InputError(
            "--compare reads the source again, and this job's rows came from memory. In Python, "
            "pass them to Job.open as `source`."
        )
    fitted = reader.model.roles
    with (
        with_scratch(resources, output) as resources,
        source._reading(resources, control) as cursor,
    ):
        key, [column] = columns_named(fitted.key, cursor), columns_named([column], cursor)
        roles = Roles(key, columns=[column], missing=fitted.missing, tidy=fitted.tidy)
        roles.missing_by_value = fitted.missing_by_value
        refuse_twins(roles, cursor)
        if pa.types.is_nested(value_type(cursor.schema.field(column).type)):
            raise InputError(
                f"--compare needs one value a row, and {column!r} holds lists or records."
            )
        keyed = partial(with_keys, key=key)
        with RowStream(cursor, roles, resources.memory, control, keep=keyed) as stream:
            crossing = _Crossing(reader, cursor, stream, control)
            crossing.by_key(resources) if key else crossing.by_number()
    return crossing.comparison(
        used=column in {*fitted.item_columns, *fitted.number_columns, *fitted.basket_columns}
    )


class _Crossing:
    def __init__(
        self, reader: ResultReader, cursor: Cursor, stream: RowStream, control: Control
    ) -> None:
        self._reader, self._cursor, self._stream, self._control = reader, cursor, stream, control
        [self.column] = stream.roles.columns
        #: Rows by cluster and value's code.
        self._cells = Counter[tuple[int, int]]()

    def by_key(self, resources: Resources) -> None:
        schema, read = self._reader.rows.key_schema(), self._read()
        first = next(read, None)
        if first is None:
            raise InputError(f"There are no rows in {self._cursor.name} to compare with.")
        # A key may have been a number and now be text, as when a table is exported to CSV.
        strings = first[0].schema.types != schema.types
        labels = (
            for_sql(keys, as_strings=strings, cluster=clusters)
            for keys, clusters in zip(self._reader.rows.key_batches(), self._labels(), strict=True)
        )
        lines = (for_sql(k, as_strings=strings, code=code) for k, code in chain([first], read))
        names = key_names(schema)
        sql = (
            f"SELECT cluster, coalesce(code, {_GONE}), count(*) FROM labels LEFT JOIN ("
            f"SELECT {names}, if(min(code) < max(nullif(code, {_MISSING})), {_MIXED}, "
            f"min(code)) AS code FROM lines GROUP BY {names}) USING ({names}) GROUP BY 1, 2"
        )
        for batch in query(sql, resources, self._control, labels=labels, lines=lines):
            for cluster, code, rows in zip(*(c.to_pylist() for c in batch.columns), strict=True):
                self._cells[cluster, code] = rows
        if all(code == _GONE for _, code in self._cells):
            raise InputError(f"None of the job's keys is in {self._cursor.name} any more.")

    def by_number(self) -> None:
        self._require_same()
        labels, waiting = self._labels(), np.zeros(0, np.int64)
        for _, codes in self._read():
            while len(waiting) < len(codes) and (more := next(labels, None)) is not None:
                waiting = np.concatenate([waiting, more])
            if len(waiting) < len(codes):
                self._require_same(as_many=False)
            cells = (waiting[: len(codes)] + 1) * _GONE + codes
            for cell, rows in zip(*np.unique(cells, return_counts=True), strict=True):
                self._cells[int(cell // _GONE) - 1, int(cell % _GONE)] += int(rows)
            waiting = waiting[len(codes) :]
        self._require_same(as_many=self._cells.total() == self._reader.rows.spool.rows)

    def _require_same(self, *, as_many: bool = True) -> None:
        """Row numbers mean something only in the very source that was read, from its start."""
        result = self._reader.result
        now = json.loads(json.dumps(self._cursor.fingerprint()))
        cure = "fit"
        if result.kind == "append":
            why = "--append-only may have read the rows in another order"
        elif result.read.fingerprint is None:
            why = f"nothing shows that {self._cursor.name} still has the same rows in that order"
        elif now != result.read.fingerprint or not as_many:
            why = f"{self._cursor.name} has changed since the job read it"
            cure = "refresh the job, or fit"
        else:
            return
        raise InputError(
            f"The job has no key, so --compare must match rows by number, but {why}. Nothing was "
            f"changed; {cure} with --key."
        )

    def _labels(self) -> Iterator[Array]:
        return map(self._reader.clusters, self._reader.rows.segments)

    def _read(self) -> Iterator[tuple[Any, Array]]:
        """The keys of each batch of the source, and the codes of its values."""
        for part in self._stream:
            self._control.report("read", self._stream.rows, self._stream.total)
            if len(self._stream.encoder.vocabulary) > MOST_VALUES:
                raise InputError(
                    f"--compare {self.column!r} has over {MOST_VALUES:,} values, which is the "
                    "limit. Name a column of categories, not an identifier or a measurement."
                )
            yield part.keys, part.single_codes(_MISSING)

    def comparison(self, *, used: bool) -> Comparison:
        values, cells = self._stream.encoder.items().values.to_pylist(), self._cells
        known = [(cluster, code, n) for (cluster, code), n in cells.items() if code < _MISSING]
        counts: dict[int, dict[str, int]] = {}
        for cluster, code, rows in sorted(known, key=lambda c: (c[0], -c[2], values[c[1]])):
            counts.setdefault(cluster, {})[values[code]] = rows
        table: Any = np.array(sorted(c for c in known if c[0] >= 0), np.int64).reshape(-1, 3).T
        agreeing = sum(max(own.values()) for cluster, own in counts.items() if cluster >= 0)
        return Comparison(
            column=self.column,
            counts=counts,
            purity=agreeing / max(1, int(table[2].sum())),
            ami=round(adjusted_mutual_information(*table), 6) + 0.0,
            missing=sum(rows for (_, code), rows in cells.items() if code == _MISSING),
            unmatched=sum(rows for (_, code), rows in cells.items() if code == _GONE),
            mixed=sum(rows for (_, code), rows in cells.items() if code == _MIXED),
            used=used,
        )
