"""Labels one row at a time, as a service does."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.encoding.cells import UnusualError
from streamclust.encoding.single import RowEncoder
from streamclust.engine.extras import Extras
from streamclust.engine.labeller import Labeller
from streamclust.engine.predict import predict
from streamclust.errors import InputError
from streamclust.methods.base import NO_CLUSTER
from streamclust.runtime.control import Control
from streamclust.runtime.names import listing
from streamclust.runtime.resources import UNBOUNDED
from streamclust.sources.memory import TableCursor
from streamclust.sources.memory.objects import object_column
from streamclust.sources.memory.records import with_fields
from streamclust.sources.source import Source


class RowLabeller:
    """Usual values take a short way to the kernel. Any other row goes through `predict` itself."""

    def __init__(self, labeller: Labeller) -> None:
        model = labeller.model
        self._labeller, self._roles = labeller, model.roles
        self._encoder = RowEncoder(model.roles, model.codebook)
        self._numbers: list[int] = labeller.by_slot.tolist()
        roles = model.roles
        self._columns = [*roles.basket_columns, *roles.item_columns, *roles.number_columns]
        #: Those that may be fields of records, such as `lines.sku`.
        self._dotted = [name for name in self._columns if "." in name]
        #: Whether the model was fitted on rows without column names.
        self._nameless = all(
            name[0] == "c" and name[1:].isdigit() for name in self._columns if name
        )

    def label(self, given: object, wanted: tuple[str, ...]) -> dict[str, Any]:
        """The `cluster`, and the `score` and `confidence` if they are wanted."""
        row, labeller = self._shaped(given), self._labeller
        if self._dotted and isinstance(row, dict):
            row = with_fields(row, self._dotted)
        try:
            rows = self._encoder.record(row) if isinstance(row, dict) else self._encoder.basket(row)
        except UnusualError:
            return self._streamed(row, wanted)
        slots = labeller.slots(rows)
        slot = slots.item()
        found: dict[str, Any] = {"cluster": self._numbers[slot] if slot >= 0 else NO_CLUSTER}
        if "score" in wanted:
            found["score"] = labeller.scores(rows, slots).item()
        if "confidence" in wanted:
            cluster = np.array([found["cluster"]], np.int32)
            found["confidence"] = labeller.confidence(rows, cluster).item()
        return found

    def _shaped(self, row: Any) -> dict[Any, Any] | list[Any]:
        """A dict of cells by column, or the items of a basket."""
        roles = self._roles
        if type(row) is dict or (type(row) is list and not roles.wide):
            return row
        if isinstance(row, Mapping):
            return dict(row)
        if hasattr(row, "_asdict"):  # a named tuple, or a row of SQLAlchemy's
            return dict(row._asdict())
        is_flat = isinstance(row, Iterable) and getattr(row, "ndim", 1) == 1
        if not is_flat or isinstance(row, str | bytes | pa.Table | pa.RecordBatch):
            raise InputError(
                f"predict_one takes one row, as a dict or a list of items, and not a "
                f"{type(row).__name__}. For several rows, use predict."
            )
        if hasattr(row, "to_dict") and all(isinstance(label, str) for label in row.index):
            return dict(row.to_dict())  # a row of a data frame
        is_cells = roles.wide or (roles.matrix and isinstance(row, np.ndarray))
        if is_cells and self._nameless and not isinstance(row, set | frozenset):
            return {f"c{place}": cell for place, cell in enumerate(row)}
        if roles.wide:
            raise InputError(
                f"The model was fitted on a table, so a row is a dict of {listing(self._columns)}, "
                f"and not a {type(row).__name__}."
            )
        return list(row)

    def _streamed(self, row: dict[Any, Any] | list[Any], wanted: tuple[str, ...]) -> dict[str, Any]:
        source = Source(self._cursor(row) if isinstance(row, dict) else [self._checked(row)])
        extras = Extras(self._labeller, ["confidence"] * ("confidence" in wanted), dict)
        labels = predict(extras, source, UNBOUNDED, Control(), warn=lambda _: None)
        found: dict[str, Any] = labels.read_all().to_pylist()[0]
        # Items may be pairs or records, but then the model knows some of them.
        if found["cluster"] < 0 and isinstance(row, list) and row and all(map(_is_several, row)):
            raise InputError("predict_one takes one row, and this is a list of rows. Use predict.")
        return found

    def _checked(self, basket: list[Any]) -> list[Any]:
        roles = self._roles
        if beside := [*roles.item_columns, *roles.binned]:
            raise InputError(
                f"The model has {listing(beside)} beside a basket's items, so a row is a dict of "
                f"those and {listing(roles.basket_columns)}."
            )
        return basket

    def _cursor(self, row: dict[Any, Any]) -> TableCursor:
        """Of the other columns it has only the names, which a message may suggest."""
        roles, columns = self._roles, dict[str, Any]()
        used, key = (_folded(names) for names in (self._columns, roles.key))
        lists = _folded(roles.split + roles.basket_columns * (not roles.matrix))
        whole = _folded(roles.basket_columns) - _folded(roles.split) if not roles.more_items else ()
        for name, cell in zip(map(str, row), row.values(), strict=True):
            if (folded := name.strip().casefold()) not in used:
                columns |= {} if folded in key else {name: pa.nulls(1, pa.string())}
            elif _is_several(cell) and folded not in lists:
                raise InputError(f"The column {name!r} takes one value, not {cell!r:.60}.")
            else:
                # A lone item would be taken for one line of a basket.
                lone = folded in whole and not (roles.matrix or _is_several(cell))
                columns[name] = object_column(name, [[cell] if lone else cell])
        return TableCursor("the row", pa.table(columns))


def _folded(names: Iterable[str]) -> set[str]:
    return {name.strip().casefold() for name in names}


def _is_several(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | bytearray)
