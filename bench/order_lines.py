"""The online retail invoices, repeated under new numbers: as lines, or as a list for each."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from bench import datasets, invoices
from bench.harness import Bench


def table(bench: Bench, lines: int, shape: str, *, text: bool) -> Path:
    """Columns `invoice` and `product`. The shape is "lists", "in key order" or "shuffled"."""
    lines = bench.rows(lines)
    # Steps of this size visit every line once, and never two of an invoice in a row.
    stride = next(n for n in range(int(0.618 * lines), lines) if math.gcd(n, lines) == 1)

    def make(part: int, size: int) -> pa.Table:
        invoice, product = _one_copy(bench.data)
        places = part * datasets.ROW_GROUP + np.arange(size)
        if shape == "shuffled":
            places = np.random.default_rng(part).permutation(places) * stride % lines
        elif shape == "lists":
            # Each invoice goes with the row group in which its first line would be.
            starts = np.flatnonzero(np.diff(invoice, prepend=-1, append=-1))
            first, stop = (
                min(lines, at - at % len(invoice) + starts[starts.searchsorted(at % len(invoice))])
                for at in (places[0], places[-1] + 1)
            )
            places = np.arange(first, stop)
        copies, own = np.divmod(places, len(invoice))
        keys, products = 10_000_000 + copies * (invoice[-1] + 1) + invoice[own], product.take(own)
        if shape == "lists":
            keys, starts = np.unique(keys, return_index=True)
            products = pa.ListArray.from_arrays(np.append(starts, len(own)), products)
        named = pc.utf8_replace_slice(pa.array(keys).cast(pa.string()), 0, 0, "C") if text else keys
        return pa.table({"invoice": named, "product": products})

    name = f"invoices-{shape.replace(' ', '-')}-{'text' if text else 'integer'}"
    return bench.parquet(name, lines, make)


@cache
def _one_copy(data: Path) -> tuple[NDArray[np.int64], pa.Array]:
    lines = invoices.order_lines(data).sort_by("InvoiceNo").combine_chunks()
    numbers = lines["InvoiceNo"].chunk(0).dictionary_encode().indices.to_numpy()
    return numbers.astype(np.int64), lines["StockCode"].chunk(0)
