"""One row of Python values in a model's codes, without the row stream's cost of starting."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from streamclust._ext.rows import Rows
from streamclust.encoding.cells import Cells, UnusualError
from streamclust.encoding.encoder import MOST_ITEMS_A_BASKET
from streamclust.encoding.items import BASKET
from streamclust.encoding.lists import ListForm
from streamclust.encoding.projection import Codebook
from streamclust.encoding.roles import Roles, spellings
from streamclust.sources.tidy import BLANKS, composed

_LISTS = (list, tuple, set, frozenset, np.ndarray)


class RowEncoder:
    """Gives what the row stream and a `Projection` would, or raises `UnusualError`.

    It changes nothing as it works, so threads can share one.
    """

    def __init__(self, roles: Roles, codebook: Codebook) -> None:
        self._roles, self._codebook, self._cells = roles, codebook, Cells(roles)
        items = codebook.items
        by_place: list[dict[str, int]] = [{} for _ in items.columns or [BASKET]]
        texts = zip(items.column_of.tolist(), items.values.to_pylist(), strict=True)
        for code, (place, text) in enumerate(texts):
            by_place[place][text] = code
        places = dict(zip(items.columns or [BASKET], by_place, strict=True))
        twins = spellings([BASKET, *roles.item_columns, *roles.binned], places)
        #: For each column, the code of each text.
        codes = {name: places[twin] for name, twin in twins.items()}
        self._basket = codes.get(BASKET, {})
        #: For a matrix, the code of each column's item, or its text if the model lacks it.
        texts_of = {n: composed(n.strip(BLANKS)) for n in roles.basket_columns if roles.matrix}
        self._matrix = {name: self._basket.get(text, text) for name, text in texts_of.items()}
        for gap in roles.gaps:
            self._basket.pop(gap, None)
        self._lists = [] if roles.matrix else roles.basket_columns
        self._forms = {name: roles.forms.get(name, ListForm()) for name in roles.split}
        self._columns = [(name, codes.get(name, {})) for name in roles.item_columns]
        kinds = {column.name: column.kind for column in roles.notations()}
        self._bins = [
            (name, kinds[name], edges, min(codes[name].values()))
            for name, edges in zip(roles.binned, codebook.bins.values(), strict=True)
        ]
        self._numeric = [(name, kinds[name]) for name in roles.numeric]
        self._needed = frozenset([*self._lists, *roles.item_columns, *roles.number_columns])
        #: Whether a basket's items are all that there is to a row.
        self._bare = not (roles.wide or roles.item_columns or roles.number_columns)

    def basket(self, items: Iterable[Any]) -> Rows:
        if not self._bare:
            raise UnusualError
        return self._rows(*self._coded(items, self._basket), None)

    def record(self, row: Mapping[Any, Any]) -> Rows:
        if not row.keys() >= self._needed:
            row = self._respelled(row)
        cells, text_of, forms = self._cells, self._cells.text, self._forms
        codes, unknown = ([], 0) if self._roles.wide else self._basket_in(row)
        for name, known in self._columns:
            if name in forms:
                more, strangers = self._coded(self._listed(row[name], name, known), known)
                codes, unknown = codes + more, unknown + strangers
            elif (text := text_of(row[name])) in known:
                codes.append(known[text])
            else:
                unknown += text is not None
        # Sums of floats depend on their order, which is the stream's: by column, or else by code.
        if forms or not self._roles.wide:
            codes.sort()
        for name, kind, edges, first in self._bins:
            if (number := cells.number(row[name], kind)) == number:
                codes.append(first + bisect_right(edges, number))
        numbers = [cells.number(row[name], kind) for name, kind in self._numeric]
        return self._rows(codes, unknown, numbers)

    def _respelled(self, row: Mapping[Any, Any]) -> Mapping[Any, Any]:
        """With the model's spelling of each column."""
        names = {str(name): name for name in row}
        twins = spellings(self._needed, names)
        if len(twins) < len(self._needed) or len({*map(str.casefold, names)}) < len(row):
            raise UnusualError
        return {**row, **{name: row[names[twin]] for name, twin in twins.items()}}

    def _basket_in(self, row: Mapping[Any, Any]) -> tuple[list[int], int]:
        known, held = self._basket, self._cells.held
        if not self._matrix:
            values = [each for n in self._lists for each in self._listed(row[n], n, known)]
            return self._coded(values, known)
        if self._matrix.keys().isdisjoint(row) or not all(type(name) is str for name in row):
            raise UnusualError
        found = {self._matrix[name] for name in row if name in self._matrix and held(row[name])}
        codes = [each for each in found if isinstance(each, int)]
        return codes, len(found) - len(codes)

    def _listed(self, cell: Any, name: str, known: dict[str, int]) -> Iterable[Any]:
        if isinstance(cell, _LISTS):
            if getattr(cell, "ndim", 1) != 1:
                raise UnusualError
            return cell
        if name not in self._forms:
            return [cell]
        values = self._cells.split(cell, self._forms[name])
        # A prediction tries other ways to split a cell, and takes one that finds more known items.
        if all(map(known.__contains__, values)) or self._cells.has_only(
            str(cell), self._forms[name]
        ):
            return values
        raise UnusualError

    def _coded(self, values: Iterable[Any], known: dict[str, int]) -> tuple[list[int], int]:
        """The codes in order, and how many more items there are that have none."""
        # An item of the model's is tidy already, and most values are one.
        text = self._cells.text
        texts: set[Any] = {v if type(v) is str and v in known else text(v) for v in values}
        texts.discard(None)
        codes = sorted([known[each] for each in texts if each in known])
        return codes, len(texts) - len(codes)

    def _rows(self, codes: list[int], unknown: int, numbers: list[float] | None) -> Rows:
        if len(codes) + unknown > MOST_ITEMS_A_BASKET:
            raise UnusualError
        return Rows(
            np.array([0, len(codes)]),
            np.array(codes, np.uint32),
            numbers=[numbers] if numbers else None,
            unknown=[unknown] if unknown and not self._codebook.pruned else None,
        )
