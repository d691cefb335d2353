"""The timestamps of Spark, Hive and Impala: a day and its nanoseconds, in 96 bits.

No Arrow type holds them all. As nanoseconds, Arrow's choice, they wrap around beyond the years
1677 to 2262. So they are decoded both ways, and the two are compared.
"""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from streamclust.errors import InputError
from streamclust.sources.files.parquet_chunks import columns_in

log = logging.getLogger("streamclust")

_ROWS_TO_JUDGE = 4096
_LAST_MICROSECOND = (2**63 - 1) // 1000


def leaves_of(metadata: Any) -> list[int]:
    schema = columns_in(metadata)
    return [at for at in range(len(schema)) if schema.column(at).physical_type == "INT96"]


def columns_of(file: Any) -> set[str]:
    return {file.reader.column_paths[at][0] for at in leaves_of(file.metadata)}


def with_nanoseconds(source: pa.NativeFile, metadata: Any) -> dict[str, pa.DataType]:
    """The columns whose first rows need nanoseconds and fit in them, with their types as such."""
    if not (leaves := leaves_of(metadata)) or not metadata.num_rows:
        return {}
    groups = [next(at for at in range(metadata.num_row_groups) if metadata.row_group(at).num_rows)]
    options: dict[str, Any] = {"metadata": metadata, "pre_buffer": False, "buffer_size": 1 << 16}
    files = (pq.ParquetFile(source, coerce_int96_timestamp_unit=u, **options) for u in ("us", "ns"))
    coarse, fine = (next(f.reader.iter_batches(_ROWS_TO_JUDGE, groups, leaves)) for f in files)
    return {
        field.name: field.type
        for field in fine.schema
        if _compared(coarse[field.name], fine[field.name]) == (True, False)
    }


class Checker:
    """Gives each column in the unit that is wanted, and never in silence if that changes a time."""

    def __init__(self, path: Path, in_nanoseconds: Collection[str]) -> None:
        self._path, self._in_nanoseconds = path, in_nanoseconds
        self._warned: set[str] = set()

    def __call__(self, name: str, coarse: Any, fine: Any) -> Any:
        is_finer, wraps = _compared(coarse, fine)
        if name in self._in_nanoseconds:
            if wraps:
                raise InputError(
                    f"The column {name!r} of {self._path} has times with nanoseconds, and times "
                    "outside the years 1678 to 2261. No type holds both: export it in "
                    "microseconds, or leave it out with --exclude."
                )
            return fine
        if is_finer and name not in self._warned:
            self._warned.add(name)
            log.warning("Times in %r of %s are cut to whole microseconds.", name, self._path)
        return coarse


def _compared(coarse: Any, fine: Any) -> tuple[bool, bool]:
    """Whether any time has a part of a microsecond, and whether any is beyond nanoseconds."""
    while pa.types.is_list(coarse.type):
        coarse, fine = coarse.flatten(), fine.flatten()
    if not (pa.types.is_timestamp(coarse.type) and pa.types.is_timestamp(fine.type)):
        return False, False
    micro, nano = (pc.drop_null(each).cast(pa.int64()).to_numpy() for each in (coarse, fine))
    return bool(np.any(nano != micro * 1000)), bool(np.any(np.abs(micro) >= _LAST_MICROSECOND))
