"""Cells that hold lists: as Arrow's lists, or as text such as `tea; milk` and `["tea", "milk"]`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext import cells as kernel
from streamclust.encoding.values import Array, as_text, decoded, without_missing
from streamclust.errors import InputError
from streamclust.runtime.arrays import buffers_of, is_list
from streamclust.runtime.text import clipped

#: Where each row's values start, and the values.
Lists = tuple[NDArray[np.int64], Array]

#: Words for the separators that are hard to type.
NAMED = {"tab": "\t", "\\t": "\t", "newline": "\n", "\\n": "\n", "space": " ", "comma": ","}
#: The earlier wins a tie, since names hold commas more often than semicolons.
_USUAL = (";#", ";", "|", "\t", "\n", "\uff1b", "\u3001", "\uff0c", ",")
#: These are as often part of a name, so they must make the values fewer.
_DOUBTFUL = (" / ", " + ", " & ", " - ", "/", "+", "&", ":", "~", "^", "#", " ")
_BRACKETED = r"(?s)^\s*(\[.*\]|\{.*\}|(c|set|frozenset|array|list)?\(.*\))\s*$"


@dataclass(frozen=True)
class ListForm:
    """How a column writes its lists. Without a separator, each cell is one value."""

    separator: str = ""
    #: Whether they stand in brackets, as in JSON, Python and PostgreSQL.
    brackets: bool = False


def detect(cells: Array, separator: str | None = None) -> ListForm:
    """The form of some cells, with this `separator` if one is given."""
    text = as_text(cells).drop_null()
    text = text.filter(pc.greater(pc.binary_length(text), 0))
    brackets = 2 * pc.match_substring_regex(text, _BRACKETED).true_count > len(text)
    if separator:
        return ListForm(NAMED.get(separator, separator), brackets)

    def counts(separator: str) -> tuple[int, int]:
        values = split(text, ListForm(separator, brackets))[0][1]
        return len(values), len(values.unique())

    def splitting(separators: tuple[str, ...]) -> dict[str, tuple[int, int]]:
        found = {each: counts(each) for each in separators if each.encode() in written}
        return {each: count for each, count in found.items() if count[0] > whole[0]}

    written, whole = buffers_of(text)[1].tobytes(), counts("")
    usual = splitting((",", ";", "|") if brackets else _USUAL)
    # The right separator gives values that repeat most.
    best = min(usual, key=lambda each: usual[each][1] / usual[each][0], default="")
    if brackets:
        spaced = not best and splitting((" ",))
        return ListForm(best or (" " if spaced else ","), brackets)
    enough = usual[best][1] / 2 if best else whole[1]
    others = {each: count[1] for each, count in splitting(_DOUBTFUL).items() if count[1] < enough}
    return ListForm(min(others, key=others.__getitem__, default=best))


def split(text: Array, form: ListForm) -> tuple[Lists, int]:
    """The lists, and the place of a cell that holds more than a plain list, or -1."""
    filled = text.fill_null("") if text.null_count else text
    separator = form.separator.encode(errors="surrogatepass")
    starts, ends, data, nested = kernel.split(*buffers_of(filled), separator, form.brackets)
    buffers: list[Array] = [None, pa.py_buffer(ends.data), pa.py_buffer(data.data)]
    return (starts, pa.Array.from_buffers(pa.large_string(), len(ends) - 1, buffers)), nested


def lists_in(cells: Array, name: str, form: ListForm | None, gaps: Sequence[str] = ()) -> Lists:
    """A column's lists. Cells that are not lists, and have no `form`, are one value each."""
    if is_list(cells.type):
        starts = np.zeros(len(cells) + 1, np.int64)
        np.cumsum(pc.list_value_length(cells).fill_null(0).to_numpy(), out=starts[1:])
        return starts, cells.flatten()
    if form is None:
        return np.arange(len(cells) + 1), cells
    cells = decoded(cells)
    text = cells if cells.type == pa.string() else as_text(cells)
    if form.separator and (cut := [gap for gap in gaps if form.separator in gap]):
        text = without_missing(text, cut)  # such as "No, none of these"
    lists, nested = split(text, form)
    if nested >= 0:
        cell = text.cast(pa.large_binary())[nested].as_py().decode(errors="replace")
        raise InputError(
            f"--split takes plain lists, and {name!r} holds records or lists of lists, such as "
            f"{clipped(cell, 60)!r}. Pick the items out of them with --query."
        )
    return lists
