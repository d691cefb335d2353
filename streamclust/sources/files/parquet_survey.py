"""What the footers of some Parquet files say, and the types on which they agree."""

import re
from functools import lru_cache
from typing import NamedTuple

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.sources.files import int96
from streamclust.sources.files.fileset import File
from streamclust.sources.files.parquet_file import glance, is_all_null, opened

#: The columns in which pandas and Dask keep an index that has no name.
UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


class Survey(NamedTuple):
    schema: pa.Schema
    #: By file, the rows of each row group.
    group_rows: dict[str, list[int]]
    #: By file, the columns that its folders give.
    partitions: dict[str, dict[str, str | None]]
    #: The columns that hold INT96 times.
    int96: set[str]


# One command opens its source several times, and a remote footer costs a request.
@lru_cache(maxsize=1)
def survey(files: tuple[File, ...]) -> Survey:
    """Read every footer, so that a bad file is found before any work is done."""
    # Each column's types, with the files that have them.
    found: dict[str, dict[pa.DataType, list[File]]] = {}
    stored: dict[str, pa.DataType] = {}
    group_rows, partitions, last = {}, {}, None
    times: set[str] = set()
    for file in files:
        with opened(file.path) as source, glance(source) as footer:
            groups = map(footer.metadata.row_group, range(footer.num_row_groups))
            group_rows[file.name] = [group.num_rows for group in groups]
            if last is None or last != footer.schema_arrow:
                # An empty file does not show which unit its times need.
                last = footer.schema_arrow if footer.metadata.num_rows else None
                times |= int96.columns_of(footer)
                fine = int96.with_nanoseconds(source, footer.metadata)
                stored = {
                    field.name: cols.plain(fine.get(field.name, field.type))
                    for field in cols.plain_schema(footer.schema_arrow, file.path)
                    if not UNNAMED_INDEX.fullmatch(field.name)
                }
        types = dict(stored)
        partition = {name: text for name, text in file.partition.items() if name not in types}
        partitions[file.name] = partition
        types |= dict.fromkeys(partition, pa.string())
        if found:
            cols.check_same(files[0].path, list(found), file.path, list(types))
        for name, kind in types.items():
            found.setdefault(name, {}).setdefault(kind, []).append(file)
    schema = pa.schema({name: _agree(name, types) for name, types in found.items()})
    return Survey(schema, group_rows, partitions, times)


def _agree(column: str, types: dict[pa.DataType, list[File]]) -> pa.DataType:
    agreed: pa.DataType = pa.null()
    witness = None
    for kind, files in types.items():
        if len(types) == 1:
            return kind
        # Writers give a column without values any type they like.
        filled = (f for f in files if column in f.partition or not is_all_null(f.path, column))
        file = next(filled, None)
        if file is None or kind == pa.null():
            continue
        wider = cols.common(agreed, kind)
        if wider is None:
            raise InputError(
                f"The schemas of {witness} and {file.path} disagree: the column {column!r} is "
                f"{agreed} in the first and {kind} in the second. Write it with one type."
            )
        agreed, witness = wider, witness or file.path
    return agreed
