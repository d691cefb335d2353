"""What `inspect` found, in the words that it is shown in."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamclust.encoding import measures
from streamclust.encoding.roles import Roles
from streamclust.engine.advice import arguments_for, shell_line
from streamclust.engine.preview import Preview
from streamclust.explain import notebook
from streamclust.runtime.text import visible
from streamclust.runtime.units import plural
from streamclust.sources.source import Source


@dataclass(frozen=True, eq=False, repr=False)
class Inspection:
    """What `inspect` returns: the way to read a source that suits it, and what comes of that.

    Attributes:
        source: The `Source` with the options that suit it, ready for `cluster` or `Job`.
        shape: "table", "lines", "baskets" or "matrix".
        sampled: How many rows of the source were looked at.
        whole: Whether those are all that it has.
        columns: For each column, a dictionary of its `name`, its `role` and the `reason`.
        rows: The first few, each a dictionary of its `key` and its `items`, numbers included.
        notes: What was recognised, and anything doubtful.

    Example:
        >>> import pyarrow as pa
        >>> lines = pa.table({"order": [1, 1, 2, 2, 3, 3], "item": list("abcdab")})
        >>> found = sc.inspect(lines)
        >>> found.shape, found.rows[0]
        ('lines', {'key': {'order': 1}, 'items': ['a', 'b']})
    """

    source: Source
    shape: str
    sampled: int
    whole: bool
    columns: list[dict[str, str]]
    rows: list[dict[str, Any]]
    notes: list[str]

    @classmethod
    def _of(cls, found: Preview) -> "Inspection":
        roles, source = found.roles, found.source
        shape = "table" if roles.wide else "lines" if roles.lines else "baskets"
        known = _roles(roles, source)
        rest = ("left out", "not asked for" if roles.wide else "--attributes would use it")
        return cls(
            source,
            "matrix" if source.matrix else shape,
            found.sampled,
            found.is_whole,
            [
                dict(zip(("name", "role", "reason"), (name, *known.get(name, rest)), strict=True))
                for name in found.columns
            ],
            [{"key": key, "items": items} for key, items in found.rows],
            found.notes,
        )

    @property
    def suggested(self) -> list[str]:
        """The arguments of `streamclust fit` that suit the source, without it and `--job`."""
        return arguments_for(self.source._options())

    @property
    def command(self) -> str | None:
        """The whole `fit` command for a shell, without any password; None for data in memory."""
        source = self.source
        if (location := source._location()) is None:
            return None
        name = source.table or Path(location).name.partition("?")[0].partition(".")[0]
        job = "".join(each for each in name if each.isalnum() or each in "-_") or "first"
        if location == "-":
            job = "first"
        elif source._is_path and "://" not in (typed := os.fspath(source.data)):
            location = os.path.expanduser(f"./{typed}" if typed[0] == "-" else typed)  # noqa: PTH111
        return shell_line(["streamclust", "fit", location, *self.suggested, "--job", f"jobs/{job}"])

    def to_dict(self) -> dict[str, Any]:
        """The inspection as `streamclust inspect --json` prints it.

        Returns:
            A dictionary of `suggested`, `command` and the attributes but for `source`.

        Example:
            >>> sc.inspect([["tea", "milk"], ["saw"]]).to_dict()["shape"]
            'baskets'
        """
        names = ("shape", "sampled", "whole", "columns", "rows", "notes", "suggested", "command")
        rows = [row | {"key": {n: _plain(v) for n, v in row["key"].items()}} for row in self.rows]
        return {name: getattr(self, name) for name in names} | {"rows": rows}

    @property
    def _headline(self) -> str:
        what = {
            "table": "A table",
            "lines": "Lines that are grouped into baskets",
            "baskets": "A basket in each row",
            "matrix": "A matrix with a column for each item",
        }[self.shape]
        which = "its" if self.whole else "the first"
        return f"{what}, judging by {which} {plural(self.sampled, 'row')}"

    def __repr__(self) -> str:
        return visible(f"<Inspection: {self._headline}; {self.source!r}>")

    def _repr_html_(self) -> str:
        rows = [list(column.values()) for column in self.columns]
        notes = [*self.notes, repr(self.source)]
        return notebook.display(f"{self._headline}.", ["column", "role", "why"], rows, "<<<", notes)


def _plain(value: object) -> object:
    return value if isinstance(value, int | float | str) else str(value)


def _roles(roles: Roles, source: Source) -> dict[str, tuple[str, str]]:
    """The role of each column that has one, and the reason."""
    found = {n: ("category", roles.reasons.get(n, measures.WORDS)) for n in roles.columns}
    found |= {name: ("number", roles.reasons.get(name, "")) for name in roles.numeric}
    found |= dict.fromkeys(roles.binned, ("ranges", "as asked"))
    found |= {name: ("left out", why) for name, why in roles.left_out.items()}
    single = "one a line" if roles.lines else "one in each cell" if roles.more_items else "lists"
    held = ("item", "held unless zero or empty") if roles.matrix else ("items", single)
    found |= dict.fromkeys(roles.basket_columns, held)
    for name, form in roles.forms.items():
        how = "in brackets" if form.brackets else f"with {form.separator!r} between values"
        found[name] = ("items", f"lists {how}" if form.separator else "lists")
    named = "names a basket" if roles.lines else "names a row" if source.key else "the primary key"
    return found | dict.fromkeys(roles.key, ("key", named))
