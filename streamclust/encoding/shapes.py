"""What the first rows say of lists written as text, and of a matrix."""

from collections import defaultdict
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from streamclust.encoding import lists, matrix
from streamclust.encoding.head import Head
from streamclust.encoding.items import Items
from streamclust.encoding.lists import ListForm
from streamclust.encoding.roles import Roles, spellings
from streamclust.encoding.values import Array
from streamclust.runtime.arrays import BATCH_BYTES, is_list
from streamclust.runtime.names import listing

#: So many filled cells show how a column writes its lists, or fewer if they are long.
_CELLS, _BYTES = 2_000, BATCH_BYTES // 4
#: A matrix is judged on so many rows, and a column that all hold is odd only among the least.
MATRIX_ROWS, _LEAST_ROWS = 2_000, 20


def settle_lists(
    roles: Roles, head: Head, before: Roles | None, known: Items | None = None
) -> list[str]:
    """Decide how each --split column is written, and return what there is to warn of.

    The forms of `before` are kept, unless another gives more of the items that are `known`.
    """
    last, remarks = before.forms if before else {}, []
    twins = spellings(roles.split, last)
    for name, text in _first_cells(roles, head):
        found = lists.detect(text, roles.separator)
        kept = last[twins[name]] if name in twins else ListForm()
        if known is not None and not roles.separator:
            forms = [kept, *last.values(), found][not kept.separator :]
            found = max(forms, key=lambda form: _share_known(text, form, known))
        elif known is None and kept.separator:
            if _has_changed(text, kept, found):
                remarks.append(
                    f"The lists in {name!r} no longer seem to be written as they were, with "
                    f"{kept.separator!r} between values. If so, --refit detects them afresh."
                )
            found = kept
        if before is None and len(text):
            remarks += _doubts(name, text, found)
        roles.forms[name] = found
    return remarks


def _has_changed(text: Array, kept: ListForm, found: ListForm) -> bool:
    if not found.separator:
        return False
    whole = not pc.match_substring(text, kept.separator).true_count
    return found.brackets != kept.brackets or (whole and found.separator != kept.separator)


def _doubts(name: str, text: Array, form: ListForm) -> list[str]:
    if not form.separator:
        return [
            f"No separator was found in the first cells of {name!r}, so each cell is one value. "
            "If they are lists, give --separator."
        ]
    if not (form.brackets or pc.match_substring(text, form.separator).true_count):
        return [f"--separator {form.separator!r} is in none of the first cells of {name!r}."]
    return []


def _share_known(text: Array, form: ListForm, known: Items) -> float:
    values = lists.split(text, form)[0][1]
    return float(pc.is_in(known.values, values).true_count / max(1, len(values.unique())))


def _first_cells(roles: Roles, head: Head) -> Iterator[tuple[str, Array]]:
    """The same cells wherever batches end."""
    for strip, batches in head.strips():
        found = {name: pa.array([], pa.large_string()) for name in strip if name in roles.split}
        for batch in batches if found else ():
            for name, text in found.items():
                if (
                    len(text) < _CELLS
                    and text.nbytes < 2 * _BYTES
                    and not is_list(batch[name].type)
                ):
                    more = roles.texts(batch[name]).drop_null()[: _CELLS - len(text)]
                    found[name] = pa.concat_arrays([text, more])
        for name, text in found.items():
            sizes = pc.binary_length(text).to_numpy().cumsum()
            yield name, text[: 1 + int(sizes.searchsorted(_BYTES))]


def doubt_matrix(roles: Roles, head: Head) -> list[str]:
    """Warnings of the columns that seem to be something else than items."""
    words, unheld = defaultdict[str, list[str]](list), dict.fromkeys(roles.basket_columns, 0)
    for strip, batches in head.strips():
        for batch in batches:
            for name in filter(unheld.__contains__, strip):
                unheld[name] += int((~matrix.held(batch[name], roles.gaps)).sum())
                if len(words[name]) < 2:
                    more = matrix.words_in(batch[name][:_CELLS], roles.gaps)
                    words[name] = [*dict.fromkeys(words[name] + more)]
    wordy = [name for name in unheld if len(words[name]) > 1]
    full = [name for name in unheld if not unheld[name] and name not in wordy]
    cure = "Give such a column to --key, --attributes or --exclude"
    remarks = []
    if wordy:
        remarks.append(
            f"--matrix takes any word for a yes, such as {listing(words[wordy[0]][:2])} in "
            f"{listing(wordy)}. {cure}, or the words that mean no to --missing."
        )
    if full and head.rows >= _LEAST_ROWS:
        remarks.append(
            f"Each of the first rows holds {listing(full)}, which --matrix takes for items. {cure}."
        )
    return remarks
