"""The options that several commands share."""

import argparse
import csv
import re
from dataclasses import fields
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

from streamclust.errors import InputError
from streamclust.runtime.names import suggestion

if TYPE_CHECKING:
    from streamclust.sources.source import Source

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"


class _Single(argparse._StoreAction):
    """Notes, in `repeated`, a flag whose value overrides another."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        if getattr(namespace, self.dest, None) not in (None, values):
            vars(namespace).setdefault("repeated", {})[self.option_strings[-1]] = None
        super().__call__(parser, namespace, values, option_string)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # With abbreviations, each new flag could break somebody's script.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **settings
        )
        self.register("action", None, _Single)
        # So that "-r -1e3" and "-r -inf" get the message about their value.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$|nan$)")

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        known, rest = super().parse_known_args(*args, **kwargs)
        if rest:
            flags = [flag for action in self._actions for flag in action.option_strings]
            if rest[0].startswith("-"):
                near = suggestion(rest[0].partition("=")[0], flags)
            else:
                near = " Join several columns with commas, and put a glob in quotes."
            self.error(f"unrecognized argument {rest[0]}.{near}")
        return known, rest

    def error(self, message: str) -> NoReturn:
        error = InputError(message)
        error.add_note(f"See `{self.prog} --help`.")
        raise error


def add_command(
    commands: Commands, name: str, summary: str, *, usage: str, examples: str
) -> Parser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        prog=f"streamclust {name}",
        usage=f"%(prog)s {usage}",
        epilog=f"examples:\n{examples}",
    )
    parser.register("type", None, _filled)
    parser.add_argument(
        "--debug",
        action="store_true",
        default=argparse.SUPPRESS,
        help="show a traceback with an error",
    )
    return parser


def add_json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def _filled(text: str) -> str:
    """An empty value is most often an unset shell variable, and must not pass for the default."""
    if not text:
        raise argparse.ArgumentTypeError("the value is empty")
    return text


def names(text: str) -> list[str]:
    """A,B as a list. A name that holds a comma goes in double quotes."""
    return next(csv.reader([_filled(text)], skipinitialspace=True))


def add_source(parser: Parser, *, baskets: bool = True, choose_columns: bool = True) -> None:
    parser.add_argument(
        "source",
        metavar="SOURCE",
        help="a file, folder, glob, Delta Lake or Iceberg table, also at s3://, gs:// or az://; - "
        "for standard input; a database file; or a SQLAlchemy URL",
    )
    several: dict[str, Any] = {"type": names, "action": "extend"}
    rows = parser.add_argument_group("rows")
    rows.add_argument(
        "--table",
        metavar="[SCHEMA.]NAME",
        help="the table or view, sheet, or file of a zip archive",
    )
    rows.add_argument(
        "--query", metavar="SQL", help="a query to read instead; files are the table `source`"
    )
    rows.add_argument("--where", metavar="SQL", help="a condition that the rows must meet")
    rows.add_argument(
        "--key",
        metavar="COL[,COL]",
        **several,
        help="what names a row (default: the primary key, else its number)",
    )
    rows.add_argument("--skip-null-keys", action="store_true", help="leave out rows without a key")
    if choose_columns:
        wide = parser.add_argument_group("wide table (the default shape)")
        wide.add_argument("--columns", metavar="A,B", **several, help="use only these columns")
        wide.add_argument("--exclude", metavar="A,B", **several, help="use all but these")
    if baskets:
        group = parser.add_argument_group("baskets")
        group.add_argument(
            "--item",
            metavar="COL[,COL]",
            action="append",
            help="the items: lists, fields like lines.sku, or single ones that --key groups",
        )
        group.add_argument(
            "--split", metavar="A,B", **several, help="columns of lists written as text"
        )
        group.add_argument(
            "--separator", metavar="TEXT", help="within those lists (default: detected)"
        )
        group.add_argument(
            "--matrix",
            action="store_true",
            help="each column is an item, held unless zero or empty",
        )
        group.add_argument(
            "--attributes", metavar="A,B", **several, help="columns to cluster beside the items"
        )
        group.add_argument(
            "--baskets", action="store_true", help="a text file with one basket a line"
        )
    text = parser.add_argument_group("text files")
    text.add_argument("--no-header", action="store_true", help="name the columns c0, c1, ...")
    text.add_argument("--header-rows", metavar="N", type=int, help="(default: detected)")
    text.add_argument("--delimiter", metavar="CHAR", help="between values (default: detected)")
    text.add_argument("--encoding", metavar="NAME", help="such as cp1252 (default: detected)")
    text.add_argument(
        "--decimal", metavar="point|comma", help="the decimal mark in 1,234 (default: detected)"
    )


def add_values(parser: Parser) -> None:
    items = parser.add_argument_group("items and numbers")
    add_missing(items)
    items.add_argument(
        "--min-support",
        metavar="SHARE",
        type=float,
        help="drop items that fewer rows hold, such as 0.001",
    )
    several: dict[str, Any] = {"metavar": "A,B", "type": names, "action": "extend"}
    items.add_argument("--numeric", **several, help="cluster these columns as numbers")
    items.add_argument("--categorical", **several, help="make an item of each value of these")
    items.add_argument(
        "--bin",
        metavar="COL",
        type=names,
        action="extend",
        help="cut a number into quartiles; repeatable",
    )


def add_missing(group: "argparse._ArgumentGroup") -> None:
    group.add_argument(
        "--missing",
        metavar="TEXT",
        type=str,  # which may be empty
        action="append",
        help="a value that means none; repeatable (NULL and empty always do)",
    )


def add_running(parser: Parser, *, resumable: bool = True) -> "argparse._ArgumentGroup":
    group = parser.add_argument_group("running")
    if resumable:
        group.add_argument(
            "--time-limit",
            metavar="TIME",
            help="pause after this long, such as 90m, and exit with 75",
        )
        group.add_argument("--checkpoint-every", metavar="TIME", help="(default: 30s)")
    group.add_argument(
        "--memory",
        metavar="SIZE",
        help="the budget for counts, item names and sorting (default: 1GB)",
    )
    group.add_argument("--threads", metavar="N", type=int, help="(default: one for each processor)")
    return group


def add_scheduler(group: "argparse._ArgumentGroup") -> None:
    group.add_argument(
        "--scheduler", metavar="ADDRESS", help="share the work on Parquet files among Dask workers"
    )


def add_output(parser: Parser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument(
        "--output",
        metavar="FILE",
        help="write the labels to a .parquet, .csv or .csv.gz file, or to FOLDER/ as Parquet parts",
    )
    group.add_argument(
        "--output-table", metavar="NAME", help="or to a table in the source's database"
    )
    group.add_argument("--output-url", metavar="URL", help="or to that table in this database")


def given(arguments: argparse.Namespace, *wanted: str) -> dict[str, Any]:
    """Those of the named options that the user gave."""
    values = {name: getattr(arguments, name, None) for name in wanted}
    return {name: value for name, value in values.items() if value is not None}


def source_of(arguments: argparse.Namespace) -> "Source":
    from streamclust.sources.source import Source

    return Source(arguments.source, **given(arguments, *(f.name for f in fields(Source))))
