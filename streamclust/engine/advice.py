"""Says, before the long work, what looks wrong in a command: its shape, or an option to no end."""

import csv
import io
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from streamclust.encoding.recogniser import Advice, recognise
from streamclust.encoding.recogniser.glimpse import Glimpse, rows_wanted
from streamclust.encoding.roles import Roles, spellings
from streamclust.encoding.screening import in_text
from streamclust.encoding.stream import RowStream
from streamclust.runtime.names import listing
from streamclust.runtime.text import visible
from streamclust.runtime.units import flag
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source, as_names

#: How the warning of a wrong shape begins.
WRONG_SHAPE = "The shape may be wrong:"
#: The options that a model has settled for good.
_OF_THE_FIT = ("columns", "exclude", "bin", "numeric", "categorical", "min_support")


def doubt_shape(
    source: Source, stream: RowStream, cursor: Cursor, scratch: Path | None
) -> Iterator[str]:
    """A warning, if the first rows of the stream suggest another way to read them."""
    roles = stream.roles
    if cursor.basket_column or source.matrix:
        return
    # One batch shows whether an item column holds lists.
    head = stream.head(rows_wanted(len(roles.needed())) if roles.wide else 1, scratch)
    head.wanted = rows_wanted(len(roles.needed()))
    if advice := recognise(Glimpse.of(head, roles.texts), source, cursor):
        yield _warning(advice, source)


def _warning(advice: Advice, source: Source) -> str:
    options = advice.options.items()
    add = {n: v for n, v in options if v and as_names(v) != as_names(getattr(source, n))}
    drop = [flag(name) for name, value in options if getattr(source, name) and not value]
    keys = {"key": [*source.key]} if "item" in add else {}
    how = shell_line(arguments_for(keys | add)) + f" and without {' or '.join(drop)}" * bool(drop)
    said = f"{WRONG_SHAPE} {advice.seen}. To read them so, run with {how}"
    if source._location() is not None:
        return f"{said} (in a new job, or with --restart)."
    keywords = ", ".join(f"{name}={value!r}" for name, value in (keys | add).items() if value)
    return f"{said}, as in streamclust.cluster(data, {keywords})."


def arguments_for(options: Mapping[str, Any]) -> list[str]:
    """The command line's words for keywords of `Source`."""
    words = []
    for name, value in options.items():
        if value is True:
            words.append(flag(name))
        elif value:
            for text in _values(name, value):
                words += [f"{flag(name)}={text}"] if text[:1] == "-" else [flag(name), text]
    return words


def _values(name: str, value: Any) -> list[str]:
    if not isinstance(value, list | tuple):
        return [str(value)]
    if name == "missing" or (name == "item" and any(re.search(r'[,"\r\n]|^ ', v) for v in value)):
        return list(value)
    line = io.StringIO()
    spaced = any(each.startswith(" ") for each in value)
    csv.writer(line, quoting=csv.QUOTE_ALL if spaced else csv.QUOTE_MINIMAL).writerow(value)
    return [line.getvalue().removesuffix("\r\n")]


def shell_line(words: Iterable[str]) -> str:
    """Quoted for a shell, with nothing in it that a terminal would act on."""

    def quoted(word: str) -> str:
        if visible(word) == word:
            return shlex.quote(word)
        data = word.encode(errors="surrogateescape")
        plain = (chr(b) if 32 <= b < 127 and chr(b) not in "\\'" else f"\\x{b:02x}" for b in data)
        return f"$'{''.join(plain)}'"

    return " ".join(map(quoted, words))


def unused_by_fit(source: Source, roles: Roles, cursor: Cursor) -> Iterator[str]:
    """A warning for each option of the source that these roles leave nothing to do."""
    if source.decimal and not in_text(roles, cursor.schema):
        yield "--decimal has no effect, because no column that is used as numbers holds text."
    if source.min_support and roles.wide and not roles.item_columns:
        yield "--min-support has no effect, because every column is used as numbers."
    if taken := [*spellings(source.columns, [*roles.key, *roles.unlike_columns])]:
        yield (
            f"--columns names {listing(taken)}, but the key and the columns of --unlike are never "
            "clustered on."
        )


def unused_by_predict(source: Source, fitted: Mapping[str, Any]) -> Iterator[str]:
    """The same, given the model's settings. To repeat one of those does no harm."""
    for name in _OF_THE_FIT:
        value = getattr(source, name)
        if value and {*as_names(value)} != {*as_names(fitted.get(name))}:
            yield f"{flag(name)} has no effect on a prediction, which reads as the fit did."
