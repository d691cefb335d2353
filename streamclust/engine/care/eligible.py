"""Which of a source's columns take part in the search, and what to say of the others."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from streamclust.encoding.notation import NumberColumn, remarks
from streamclust.encoding.numbers import may_hold_numbers
from streamclust.encoding.roles import columns_named
from streamclust.engine.loop import log
from streamclust.errors import InputError
from streamclust.methods.care.search import rows_in
from streamclust.methods.care.settings import SearchSettings
from streamclust.methods.care.survey import Survey
from streamclust.runtime.names import listing
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source

_NOT_NUMERIC = "not numeric"


@dataclass(frozen=True)
class Chosen:
    """What the options and the schema settle before a row is read."""

    key: list[str]
    names: list[str]
    set_aside: dict[str, str]


def choose(source: Source, cursor: Cursor, settings: SearchSettings) -> Chosen:
    shaped = source.matrix or source.split or source.separator or source.attributes
    if source.item or source.baskets or cursor.basket_column or shaped:
        raise InputError(
            "Correlations are among the numeric columns of a table, and this source is read as "
            "baskets. Pass a table, without --item, --baskets, --matrix, --split or --attributes."
        )
    if source.bin or source.min_support or source.numeric or source.categorical:
        raise InputError(
            "Correlations take numbers as they are; leave out --bin, --min-support, --numeric and "
            "--categorical."
        )

    key, named = columns_named(source.key, cursor), columns_named(source.columns, cursor)
    left_out = {*key, *columns_named(source.exclude, cursor)}
    left_out.update(() if named or key else cursor.primary_key)
    wanted = set(named or cursor.schema.names) - left_out
    numeric = {f.name: may_hold_numbers(f.type) for f in cursor.schema if f.name in wanted}
    names = [name for name, is_numeric in numeric.items() if is_numeric]
    set_aside = {name: _NOT_NUMERIC for name, is_numeric in numeric.items() if not is_numeric}
    require_enough(len(names), set_aside, settings, cursor.name)
    return Chosen(key or list(cursor.primary_key), names, set_aside)


def unusable(
    columns: Sequence[NumberColumn], survey: Survey, settings: SearchSettings
) -> dict[str, str]:
    """Why each column that the first scan found wanting is set aside."""
    reasons = {}
    for index, column in enumerate(columns):
        if column.fault:
            reasons[column.name] = column.fault
        elif not survey.present[index]:
            reasons[column.name] = "empty"
        elif not survey.varied[index]:
            reasons[column.name] = "constant"
        elif survey.present[index] < rows_in(settings.delta, survey.rows):
            reasons[column.name] = "filled in on fewer rows than --delta asks for"
        elif not survey.varies_in_sample(index):
            reasons[column.name] = "constant on nearly every row"
    return reasons


def announce(columns: Sequence[NumberColumn], set_aside: dict[str, str]) -> None:
    # A column of words is no surprise. One of numbers with a stray word in it is.
    words = {column.name for column in columns if column.stray is not None and not column.forms}
    strays = {column.name for column in columns if column.stray is not None} - words
    groups = defaultdict(list)
    for name, why in set_aside.items():
        groups[_NOT_NUMERIC if name in words and not _has_digit(why) else why].append(name)
    for why, names in groups.items():
        advice = " If that marks a gap, name it with --missing." if strays & {*names} else ""
        log.warning("Set aside %s: %s.%s", listing(names), why, advice)
    used = [column for column in columns if column.name not in set_aside]
    for column in used:
        for remark in remarks(column):
            log.warning("%s", remark)
    if commas := [column.name for column in used if "," in column.proven]:
        log.info("Read the commas in %s as decimal marks.", listing(commas))


def require_enough(
    usable: int, set_aside: dict[str, str], settings: SearchSettings, where: str
) -> None:
    if usable <= settings.rank:
        reasons = "; ".join(f"{name!r}: {why}" for name, why in list(set_aside.items())[:5])
        raise InputError(
            f"A search needs at least {settings.rank + 1} numeric columns that vary, and {where} "
            f"has {usable}{f' ({reasons})' if reasons else ''}."
        )


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))
