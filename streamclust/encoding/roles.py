"""Which columns of a source are the key, the items, the numbers and the classes to be unlike."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

from streamclust.encoding.items import BASKET
from streamclust.encoding.lists import ListForm
from streamclust.encoding.missing import spellings_of
from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.values import Array, as_text, without_missing
from streamclust.errors import InputError
from streamclust.runtime.names import resolve
from streamclust.sources.cursor import Cursor
from streamclust.sources.nested import field_paths
from streamclust.sources.tidy import BLANKS, composed, tidied

#: The reason for a role that --numeric or --categorical gave.
ASKED = "as asked"
#: And for one that follows from the type, whose values would not show it as text.
DURATIONS = "lengths of time"
DECLARED = "declared as categories"


class NoColumnsError(InputError):
    """Every column was left out."""


@dataclass
class Roles:
    """The columns that a job uses, under the names that the source gives them."""

    key: list[str] = field(default_factory=list)
    #: For baskets: the item column, and whether it has one line an item and not a list a row.
    item: str | None = None
    lines: bool = False
    #: Of a wide table, or a basket's attributes: those whose values are items, and those cut
    #: into ranges.
    columns: list[str] = field(default_factory=list)
    binned: list[str] = field(default_factory=list)
    #: The columns that go to the method as numbers.
    numeric: list[str] = field(default_factory=list)
    #: The columns, and the job folders, whose classes the method is to be unlike.
    unlike_columns: list[str] = field(default_factory=list)
    unlike_jobs: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    #: Why each column that is not used was left out. One found wanting late stays in `columns`.
    left_out: dict[str, str] = field(default_factory=dict)
    #: The columns that held no value, and so could not be judged.
    empty: list[str] = field(default_factory=list)
    #: Whether values are trimmed and composed. A job that began without keeps its items.
    tidy: bool = False
    #: Whether numbers may stand beside items. A job that began without keeps its items.
    mixed: bool = False
    #: Why each column that is used has its role, where there was a choice.
    reasons: dict[str, str] = field(default_factory=dict)
    #: How each numeric or binned column is read, and what this read has met in it.
    written: dict[str, NumberColumn] = field(default_factory=dict)
    #: The numeric columns that the source no longer has. They keep their place, without values.
    absent: list[str] = field(default_factory=list)
    #: For baskets in several columns: those after `item`, and whether their names are the items.
    more_items: list[str] = field(default_factory=list)
    matrix: bool = False
    #: The columns whose cells are lists, the --separator if it was given, and how each is written.
    split: list[str] = field(default_factory=list)
    separator: str | None = None
    forms: dict[str, ListForm] = field(default_factory=dict)
    #: Whether a missing 0 is also 0.0, and False false. A job that began without keeps its items.
    missing_by_value: bool = False
    #: Those of `missing` that a first read is still looking for.
    unmet: list[str] = field(default_factory=list)

    @property
    def wide(self) -> bool:
        return self.item is None

    @property
    def basket_columns(self) -> list[str]:
        return [] if self.item is None else [self.item, *self.more_items]

    @property
    def places(self) -> list[str]:
        """The columns that items lie in, as `Items` numbers them."""
        beside = self.item is not None and bool(self.columns or self.binned)
        return [BASKET] * beside + self.columns

    @property
    def list_places(self) -> list[str]:
        """Those in which a row may have many items, unless the rows are baskets and no more."""
        beside = self.item is not None and bool(self.columns or self.number_columns)
        return [BASKET] * beside + [name for name in self.columns if name in self.split]

    @property
    def used_places(self) -> list[str]:
        return [name for name in self.places if name not in self.left_out]

    @property
    def item_columns(self) -> list[str]:
        return [name for name in self.columns if name not in self.left_out]

    @property
    def number_columns(self) -> list[str]:
        """In the order of the spool's numbers."""
        return self.binned + self.numeric

    @property
    def strict(self) -> list[str]:
        """The columns in which a word is an error, and not a gap to warn of."""
        return self.binned if self.mixed else self.number_columns

    @property
    def kinds(self) -> dict[str, str]:
        """What each of the `numeric` columns holds: "numbers", "dates" or "times"."""
        return {column.name: column.kind for column in self.notations()[len(self.binned) :]}

    def notations(self) -> list[NumberColumn]:
        """Of the `number_columns`. Jobs that stored none read 1.234 with a decimal point."""
        return [
            self.written.setdefault(name, NumberColumn(name, decimal=".", vouched=True))
            for name in self.number_columns
        ]

    def notations_for(self, names: Iterable[str]) -> dict[str, NumberColumn]:
        """Those that it has of these columns, which may be spelled in another case."""
        own = {column.name: column for column in self.notations()}
        return {name: own[twin] for name, twin in spellings(names, own).items()}

    @property
    def gaps(self) -> list[str]:
        """The texts that mean no value."""
        return [*dict.fromkeys(form for text in self.missing for form in self.forms_of(text))]

    def forms_of(self, missing: str) -> list[str]:
        """The texts that one value of --missing stands for."""
        tidy = composed(missing.strip(BLANKS)) if self.tidy else missing
        return [missing, tidy, *(spellings_of(tidy) if self.missing_by_value else ())]

    def texts(self, cells: Array) -> Array:
        """Cells as the text that items have, and NULL where there is none."""
        text = as_text(cells)
        return without_missing(tidied(text) if self.tidy else text, self.gaps)

    def copy(self) -> "Roles":
        """For another read, which has met nothing yet."""
        written = {name: column.unread() for name, column in self.written.items()}
        return replace(self, left_out=dict(self.left_out), written=written, forms=dict(self.forms))

    def needed(self) -> list[str]:
        items = [*self.basket_columns, *self.item_columns]
        numbers = [name for name in self.number_columns if name not in self.absent]
        return list(dict.fromkeys([*self.key, *items, *numbers, *self.unlike_columns]))


def spellings(names: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """For each name that is among those `known`, in any case: its spelling there."""
    twins = {name.casefold(): name for name in known}
    twins |= {name: name for name in known}
    found = {name: twins.get(name, twins.get(name.casefold())) for name in names}
    return {name: twin for name, twin in found.items() if twin is not None}


def columns_named(names: Sequence[str], cursor: Cursor, kind: str = "column") -> list[str]:
    """The source's own spelling of each name."""
    exact = set(cursor.schema.names)

    def spelled(name: str) -> str:
        known = [*cursor.schema.names, *field_paths(cursor.schema)]
        found = resolve(name, known, kind=kind, where=cursor.name)
        if found not in exact:
            raise InputError(
                f"{found!r} is a field inside a column, and only whole columns can be named here. "
                "--query can make a column of it."
            )
        return found

    return list(dict.fromkeys(name if name in exact else spelled(name) for name in names))


def refuse_twins(roles: Roles, cursor: Cursor) -> None:
    schema = cursor.schema
    for name in roles.needed():
        if len(schema.get_all_field_indices(name)) > 1:
            raise InputError(f"{cursor.name} has two columns named {name!r}. Rename one of them.")
