"""What to cluster: where the rows are, and how they become sets of items."""

import os
import re
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.db.address import IN_MEMORY, database_file, database_location, is_database
from streamclust.errors import InputError
from streamclust.runtime.arrays import BASKET_COLUMN
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.storage.address import ObjectAddress, is_remote, place, without_file_scheme
from streamclust.runtime.threads import abandon, in_thread
from streamclust.sources.cursor import Cursor
from streamclust.sources.database import open_database
from streamclust.sources.files import open_files, takes_text_options
from streamclust.sources.files.fileset import FileSet
from streamclust.sources.files.lake.opening import as_it_was
from streamclust.sources.files.stdin import is_stdin
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.options import DECLARATIONS, TextOptions
from streamclust.sources.memory import open_memory
from streamclust.sources.memory.grids import is_grid
from streamclust.sources.nested import NestedCursor, fields_named, spelled_out

_NAME_LISTS = (
    "key",
    "columns",
    "exclude",
    "bin",
    "missing",
    "numeric",
    "categorical",
    "split",
    "attributes",
)
#: The options that may name a field of a record, such as `lines.sku`.
_FIELDS = ("key", "item", "columns", "attributes", "numeric", "categorical", "bin", "split")
_JOINED = re.compile(r"(?i)(?:\b(?:from|join)\s*|\bread_\w+\(\s*)'([^']*\w[^']*)'")
_WITH_PARTS = (".xlsx", ".xlsm", ".xls", ".zip")
# A server goes on with a statement unless it is told, before this process ends, to stop.
_SECONDS_TO_CANCEL = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Source:
    """Where the rows are, and how they become sets of items. Making one reads nothing.

    By default each column and its value is an item, as in "colour=red", and the default method
    takes measurements and counts as numbers. For baskets, use `item` or `baskets`. An argument
    that takes several columns or values takes one, or a list.

    Args:
        data: A file, folder, glob, Delta Lake table or Iceberg table, as a path or at an s3://,
            gs:// or Azure address; "-" for standard input; a database file, URL or SQLAlchemy
            engine; a pandas, Polars, Arrow or DuckDB object; a 2-D array; an iterable of baskets;
            or a `Cursor` of your own.
        table: The database table or view to read, as "name" or "schema.name". It is not needed
            if the database has only one table. Also a workbook's sheet, or a zip archive's file.
        query: A SELECT statement to read instead. Files and data in memory are the table `source`.
        where: A SQL condition that the rows must meet, after any `query`. Without a key, the rows
            that meet it are numbered from 0.
        skip_null_keys: Leave out the rows that have no key, instead of refusing them.
        key: The columns that identify a row in the labels. By default they are the primary key,
            or else rows are numbered from 0.
        item: The column that holds the items: either a list in each row, or one item a line,
            in which case the lines with the same `key` make a basket. Several columns may be
            named, each with one item or a list of them. "lines.sku" names a field of records.
        split: Columns whose cells are lists written as text, such as "tea; milk".
        separator: What stands between the values of such a list. By default it is detected.
        matrix: Each column is an item, held where the cell is neither zero, false nor empty.
        attributes: Columns of a basket, categories or numbers, to cluster beside its items.
        columns: Use only these columns, even if they look like identifiers or measurements.
        exclude: Leave these columns out.
        baskets: Each line of the text file, or row of the 2-D array, is a basket.
        no_header: The text file's first row is data, and its columns are c0, c1 and so on.
        header_rows: How many rows the text file's header has. By default it is detected.
        delimiter: The text file's delimiter: one character, "tab", "comma" or "space". By
            default it is detected.
        encoding: The text file's encoding, by any name that Python knows. By default it is
            detected.
        missing: Values to treat as missing. NULL, NaN and the empty string always are.
        min_support: Drop items that are in less than this share of the rows.
        bin: Numeric columns to cut into quartiles, each of which is then an item.
        numeric: Columns to cluster as numbers, whatever they look like. Dates may be among them.
        categorical: Columns whose every value is an item, whatever they look like.
        decimal: "point" or "comma": the decimal mark of text such as 1,234, which can be read
            either way. By default the column's other cells decide.

    Example:
        >>> import pyarrow as pa
        >>> table = pa.table({"id": [1, 2], "colour": ["red", "red"], "size": ["S", "?"]})
        >>> source = sc.Source(table, key="id", missing="?")
        >>> sc.cluster(source, sc.Clope(1.5)).model.cluster(0).occ
        {'colour=red': 2, 'size=S': 1}
    """

    data: Any
    _: KW_ONLY
    table: str | None = None
    query: str | None = None
    key: str | Sequence[str] = ()
    item: str | Sequence[str] | None = None
    columns: str | Sequence[str] = ()
    exclude: str | Sequence[str] = ()
    baskets: bool = False
    no_header: bool = False
    delimiter: str | None = None
    encoding: str | None = None
    missing: str | Sequence[str] = ()
    min_support: float = 0.0
    bin: str | Sequence[str] = ()
    numeric: str | Sequence[str] = ()
    categorical: str | Sequence[str] = ()
    decimal: str | None = None
    split: str | Sequence[str] = ()
    separator: str | None = None
    matrix: bool = False
    attributes: str | Sequence[str] = ()
    where: str | None = None
    skip_null_keys: bool = False
    header_rows: int | None = None
    #: How much it may recognise in a text file, as `TextOptions` says. An older job does less.
    _discerning: int = DECLARATIONS
    #: The columns and fields that a model's options named, where this source's own do not.
    _fitted: frozenset[str] = frozenset()
    #: Whether rows of one length in memory are a table, once a model has settled that.
    _wide: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.data, str):
            object.__setattr__(self, "data", without_file_scheme(self.data))
        for name in _NAME_LISTS:
            object.__setattr__(self, name, as_names(getattr(self, name)))
        items = as_names(self.item)
        object.__setattr__(self, "item", items if len(items) > 1 else next(iter(items), None))
        if not isinstance(self.min_support, Real) or not 0 <= float(self.min_support) < 1:
            raise InputError(
                f"--min-support is a share of the rows, from 0 up to 1, not {self.min_support!r}."
            )
        object.__setattr__(self, "min_support", float(self.min_support))
        decimal = {".": "point", ",": "comma"}.get(str(self.decimal), self.decimal)
        if decimal not in (None, "point", "comma"):
            raise InputError(f"--decimal is point or comma, not {decimal!r}.")
        object.__setattr__(self, "decimal", decimal)
        if self.where is not None:
            where = re.sub(r"(?i)\A\s*where\b|[;\s]+\Z", "", str(self.where)).strip()
            if not where or not isinstance(self.where, str):
                raise InputError(f"--where takes a SQL condition as text, not {self.where!r}.")
            object.__setattr__(self, "where", where)
        if (rows := self.header_rows) is not None:
            if not isinstance(rows, Integral) or rows < 1:
                raise InputError(
                    f"--header-rows is a whole number from 1 up, not {rows!r}. For a file with "
                    "no header, give --no-header."
                )
            if self.no_header:
                raise InputError("Give --no-header or --header-rows, not both.")
            object.__setattr__(self, "header_rows", int(rows))
        rivals = [("table", "query"), ("columns", "exclude"), ("item", "baskets")]
        # There `table` chooses the rows that the query calls `source`.
        has_parts = self._is_path and str(self.data).lower().endswith(_WITH_PARTS)
        for one, other in rivals[has_parts:]:
            if getattr(self, one) and getattr(self, other):
                raise InputError(f"Give --{one} or --{other}, not both.")

    def cursor(self) -> Cursor:
        """Open the table, to read its rows yourself.

        Returns:
            A forward-only `Cursor`. Close it, or use it in a `with` block.

        Example:
            >>> with sc.Source([["tea", "milk"], ["saw"]]).cursor() as cursor:
            ...     sum(len(batch.data) for batch in cursor)
            2
        """
        return self._open(Resources())

    @contextmanager
    def _reading(
        self, resources: Resources, control: Control | None = None, *, as_in: object = None
    ) -> Iterator[Cursor]:
        """An open cursor, closed afterwards unless it is the user's own.

        A table that keeps its history is opened `as_in` that fingerprint, if it still can be.
        """
        if control is None or self._is_tied_to_thread:
            cursor = self._open(resources, None, as_in)
        else:
            cursor = self._open_or_pause(resources, control, as_in)
        try:
            yield cursor
        finally:
            if cursor is not self.data:
                cursor.close()

    def _open_or_pause(self, resources: Resources, control: Control, as_in: object) -> Cursor:
        """Opening may scan a table, wait for a lock, or look into thousands of files."""

        def discard(late: "Future[Cursor]") -> None:
            if late.exception() is None:
                late.result().close()

        control.check()
        stop = threading.Event()
        opening = in_thread(lambda: self._open(resources, stop, as_in))
        try:
            return control.result(opening)
        except BaseException:
            opening.add_done_callback(discard)
            abandon(opening, stop.set, _SECONDS_TO_CANCEL if self._is_database else 0)
            raise

    def _open(
        self, resources: Resources, stop: threading.Event | None = None, as_in: object = None
    ) -> Cursor:
        cursor = self._open_rows(resources, stop, as_in)
        paths = fields_named(cursor.schema, self._named)
        return NestedCursor(cursor, paths, owned=cursor is not self.data) if paths else cursor

    def _open_rows(
        self, resources: Resources, stop: threading.Event | None, as_in: object
    ) -> Cursor:
        text = self._text_options
        if self._is_database:
            self._refuse_text_options(text)
            table = open_database(
                self.data, table=self.table, query=self.query, resources=resources, stop=stop
            )
            table.keep_records(self._named)
            if self.where:
                table.restrict(self.where)
            table.keyed = bool(self.key)
            table.rounds_floats = self._discerning < DECLARATIONS
            return table
        if self._is_path:
            # SQL may pass over any number of rows to find a few.
            wanted = replace(resources, sample_rows=None) if self.query or self.where else resources
            cursor = open_files(self.data, text, self._notices, table=self.table, resources=wanted)
            cursor = as_it_was(cursor, as_in)
        else:
            # Saying of a list of baskets that it holds baskets does no harm.
            self._refuse_text_options(replace(text, baskets=False))
            wide = (
                False if self.baskets or self.item == BASKET_COLUMN else self.matrix or self._wide
            )
            is_own = isinstance(self.data, Cursor)
            cursor = self.data if is_own else open_memory(self.data, wide, self._named)
            if self.baskets and not cursor.basket_column:
                self._notices.warn(
                    "`baskets=True` has no effect on %s, whose columns have names. Name those that "
                    "hold items with `item`, or give `matrix=True` if each is an item.",
                    cursor.name,
                )
            if self.table:
                raise InputError(f"--table needs a database, and {cursor.name} is not one.")
        return self._with_sql(cursor, resources) if self.query or self.where else cursor

    def _with_sql(self, cursor: Cursor, resources: Resources) -> Cursor:
        from streamclust.sources.sql import coercion, query, where

        macros = coercion.macros(self.missing, self.decimal)
        if self.query:
            owned = cursor is not self.data
            cursor = query.QueryCursor(
                cursor, self.query, macros, resources, self._notices, owned=owned
            )
        if self.where:
            condition = where.Condition.of(self.where, cursor, macros)
            cursor = where.FilteredCursor(cursor, condition, owned=cursor is not self.data)
        return cursor

    def _as_before(self, settings: Mapping[str, Any], wide: bool | None) -> "Source":
        """Read as it was for a job or a model with these settings, whatever it looks like now."""
        discerning = int(settings.get("discerning") or 0)
        wide = wide if is_grid(self.data) else None
        fitted = frozenset(_named_in(settings) - _named_in(self._options()))
        if (discerning, wide, fitted) == (self._discerning, self._wide, self._fitted):
            return self
        return replace(self, _discerning=discerning, _wide=wide, _fitted=fitted)

    def _no_rows(self, cursor: Cursor, skipped: int = 0) -> str:
        """Why a read gave nothing."""
        if skipped:
            return f"No row of {cursor.name} has a key, so --skip-null-keys leaves none."
        if self.where:
            return f"No row of {cursor.name} meets --where {self.where!r}."
        return f"There are no rows in {cursor.name}: it is empty."

    @staticmethod
    def _refuse_text_options(text: TextOptions) -> None:
        if text.header_rows:
            raise InputError("--header-rows is only for text files.")
        if text != TextOptions():
            raise InputError(
                "--baskets, --no-header, --delimiter and --encoding are only for text files. For "
                "baskets in a table, name the column with --item."
            )

    @cached_property
    def _notices(self) -> Notices:
        return Notices()

    @property
    def _text_options(self) -> TextOptions:
        return TextOptions(
            self.baskets,
            self.no_header,
            self.delimiter,
            self.encoding,
            self.header_rows,
            self._discerning,
        )

    @property
    def _named(self) -> set[str]:
        return _named_in(self._options()) | self._fitted

    @property
    def _is_database(self) -> bool:
        return not is_remote(self.data) and is_database(self.data)

    @property
    def _is_tied_to_thread(self) -> bool:
        """The user's own cursor, or a SQLite engine in memory, of which each thread has its own."""
        return isinstance(self.data, Cursor) or self._location() == IN_MEMORY

    @property
    def _is_path(self) -> bool:
        return isinstance(self.data, str | os.PathLike)

    @property
    def _is_text(self) -> bool:
        if not self._is_path or self._is_database:
            return False
        return takes_text_options(self.data, self._text_options, self.table)

    def _location(self) -> str | None:
        """Where the data is, without a password, or None if it lives in this process."""
        if self._is_database:
            return database_location(self.data)
        if is_stdin(self.data):
            return "-"
        if is_remote(self.data):
            return str(place(self.data))
        return os.path.normpath(Path(self.data).expanduser().absolute()) if self._is_path else None

    def _includes(self, path: Path | ObjectAddress) -> bool:
        """Whether a file written at `path` would overwrite the source or become part of it."""
        if self._is_database:
            file = database_file(self.data)
            return isinstance(path, Path) and file is not None and file.resolve() == path.resolve()
        named = _JOINED.findall(self.query or "")
        joined = [name for name in named if is_remote(name) or "://" not in name]
        places = [self.data, *joined] if self._is_path else joined
        return any(FileSet(each).would_hold(path) for each in places)

    def _refuse_job_within(self, folder: Path) -> None:
        if self._includes(folder / "data" / "any.parquet"):
            raise InputError(
                f"The job folder {folder} lies within the source. Name a folder elsewhere."
            )

    def _options(self) -> dict[str, Any]:
        """Every argument but `data`, as JSON values."""
        names = [f.name for f in fields(self) if f.name != "data" and not f.name.startswith("_")]
        options = {name: getattr(self, name) for name in names}
        return options | {name: list(options[name]) for name in _NAME_LISTS}

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in self._options().items() if value]
        location = self._location()
        where = repr(location) if location else f"<{type(self.data).__name__}>"
        return f"Source({', '.join([where, *given])})"


def _named_in(options: Mapping[str, Any]) -> set[str]:
    return spelled_out(name for option in _FIELDS for name in as_names(options.get(option)))


def as_source(data: Source | Any) -> Source:
    return data if isinstance(data, Source) else Source(data)


def as_table(source: Source) -> Source:
    """With a matrix of numbers as columns c0, c1 and so on. Its rows are otherwise baskets."""
    data = source.data
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "iuf":
        return replace(source, data=pa.table({f"c{i}": column for i, column in enumerate(data.T)}))
    return source


def as_names(value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    several = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return tuple(dict.fromkeys(map(str, several)))
