"""The order lines of the online retail data, and the ways in which a night can spoil them."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv


@cache
def order_lines(data: Path) -> pa.Table:
    """In order of time."""
    types = {"InvoiceNo": pa.string(), "StockCode": pa.string(), "InvoiceDate": pa.timestamp("s")}
    wanted = csv.ConvertOptions(column_types=types, include_columns=list(types))
    return csv.read_csv(data / "online_retail.csv.gz", convert_options=wanted)


def first_invoices(data: Path, count: int) -> pa.Table:
    lines = order_lines(data)
    return _of_invoices(lines, lines["InvoiceNo"].unique()[:count])


def _of_invoices(lines: pa.Table, invoices: pa.Array) -> pa.Table:
    return lines.filter(pc.is_in(lines["InvoiceNo"], invoices))


def _share(lines: pa.Table, share: float) -> pa.Table:
    invoices = lines["InvoiceNo"].unique()
    return _of_invoices(lines, invoices[: round(share * len(invoices))])


def _nulls(lines: pa.Table) -> pa.Table:
    kept = np.random.default_rng(0).random(len(lines)) < 0.01
    return lines.set_column(1, "StockCode", pc.if_else(kept, lines["StockCode"], None))


def _prefixed(lines: pa.Table) -> pa.Table:
    return lines.set_column(1, "StockCode", pc.utf8_replace_slice(lines["StockCode"], 0, 0, "SKU-"))


BAD_NIGHTS: dict[str, Callable[[pa.Table], pa.Table]] = {
    "Half the rows": lambda lines: _share(lines, 0.5),
    "1% of the rows": lambda lines: _share(lines, 0.01),
    "99% of items NULL": _nulls,
    "Codes prefixed `SKU-`": _prefixed,
}
