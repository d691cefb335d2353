"""What has been added to a MariaDB or MySQL table, as statements for the table that replaces it."""

import re
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from streamclust.db.mysql import backquote
from streamclust.db.server import rows_of
from streamclust.db.tables import OWN_PREFIX, Table
from streamclust.sinks.table.additions import Addition, trigger_words, words

SQL_MODE = "SET SESSION sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION'"
#: A hidden column of ours, for a server that requires a primary key.
ROW_NUMBER = f"`{OWN_PREFIX}row`"

_NAME = r"`(?P<name>(?:[^`]|``)+)`"
_TEXT = r"'(?:[^'\\]|\\.|'')*'"
_LINE = re.compile(rf"(?:`[^`]*`|{_TEXT}|[^\n])+")
_COLUMN = re.compile(
    rf"(?P<plain>{_NAME} \w+(\(({_TEXT}|[^)'])*\))?( unsigned| zerofill| CHARACTER SET \w+"
    r"| COLLATE \w+| /\*.*?\*/)*)(?P<required> NOT NULL)?( NULL)?( DEFAULT NULL)?(?P<rest>.*)"
)
_OWN_KEY = re.compile(r"PRIMARY KEY|KEY `streamclust_key`")
_INDEX = re.compile(rf"(\w+ )?KEY {_NAME}")
_CONSTRAINT = re.compile(rf"CONSTRAINT {_NAME} (?P<definition>.*)")
_OPTION = re.compile(rf"(`?\w+`?)=({_TEXT}|\w+)")
_OWN_OPTIONS = {"AUTO_INCREMENT", "CHARSET", "COLLATE", "COMMENT"}


@dataclass(frozen=True)
class Renamed(Addition):
    """Its name is taken until the old table has gone, so it is first made under another."""

    renaming: tuple[str, ...] = ()


class Definition:
    """A table as SHOW CREATE TABLE gives it."""

    def __init__(self, connection: Any, table: Table) -> None:
        self._connection, self._table = connection, table
        [(_, text)] = rows_of(connection, f"SHOW CREATE TABLE {table.sql('`')}")
        lines = [line.strip().removesuffix(",") for line in _LINE.findall(text)]
        end = next(i for i, line in enumerate(lines) if line.startswith(")"))
        self._options, self._partitions = lines[end], "\n".join(_LINE.findall(text)[end + 1 :])
        hidden = (ROW_NUMBER, f"PRIMARY KEY ({ROW_NUMBER})")
        body = [line for line in lines[1:end] if not line.startswith(hidden)]
        self.columns = {_name(c): c for line in body if (c := _COLUMN.match(line))}
        self.key = next(filter(_OWN_KEY.match, body), "")
        self._parts = [line for line in body if line[0] != "`" and line != self.key]

    def before_key(self) -> list[str]:
        """Columns that were put in among the key's, with FIRST or AFTER."""
        names = list(self.columns)
        early = names[: names.index("cluster")] if self.key and "cluster" in names else []
        return [name for name in early if name.lower() not in words(self.key)]

    def additions(self, new: Table, columns: Mapping[str, str]) -> list[Addition]:
        """`columns` has the definitions of those in `new`."""
        alter = f"ALTER TABLE {new.sql('`')}"
        return [
            *self._of_columns(alter, columns),
            *self._of_table(alter, Definition(self._connection, new)),
            *(self._part(alter, line) for line in self._parts),
            *self._triggers(new),
        ]

    def _of_columns(self, alter: str, columns: Mapping[str, str]) -> Iterator[Addition]:
        for name, column in self.columns.items():
            required = column["required"] if name == "cluster" else None
            # The server itself gives a JSON column its check.
            rest = (required or "") + re.sub(r" CHECK \(json_valid\(.*", "", column["rest"])
            if rest:
                sql = [f"{alter} MODIFY {columns[name]}{rest}"] if name in columns else []
                yield Addition(f"{rest.strip()} on {name!r}", sql, {name.lower()})

    def _of_table(self, alter: str, new: "Definition") -> Iterator[Addition]:
        usual = _OPTION.findall(new._options)
        for name, value in _OPTION.findall(self._options):
            if name not in _OWN_OPTIONS and (name, value) not in usual:
                yield Addition(f"the option {name}={value}", [f"{alter} {name}={value}"])
        if "WITH SYSTEM VERSIONING" in self._options:
            yield Addition("the system versioning, with its history")
        if self._partitions:
            partitioning = [f"{alter} {self._partitions}"]
            yield Addition("the partitioning", partitioning, words(self._partitions))

    def _part(self, alter: str, line: str) -> Addition:
        if index := _INDEX.match(line):
            return Addition(f"the index {_name(index)!r}", [f"{alter} ADD {line}"], words(line))
        constraint = _CONSTRAINT.match(line)
        what = f"the constraint {_name(constraint)!r}" if constraint else line
        if not constraint or not constraint["definition"].startswith("FOREIGN KEY"):
            return Addition(what, [f"{alter} ADD {line}"], words(line))
        passing, definition = _passing_name(), constraint["definition"]
        renaming = (
            "SET SESSION foreign_key_checks = 0",
            f"ALTER TABLE {self._table.sql('`')} DROP FOREIGN KEY {passing}, ADD {line}",
        )
        uses = words(definition.partition(" REFERENCES ")[0])
        return Renamed(what, [f"{alter} ADD CONSTRAINT {passing} {definition}"], uses, renaming)

    def _triggers(self, new: Table) -> Iterator[Addition]:
        table = self._table
        found = rows_of(
            self._connection,
            "SELECT trigger_name, definer, action_timing, event_manipulation, action_statement, "
            "sql_mode FROM information_schema.triggers WHERE event_object_schema = %s "
            "AND event_object_table = %s ORDER BY action_order",
            table.schema,
            table.name,
        )
        for name, definer, timing, event, body, mode in found:
            what = f"the trigger {name!r}"
            if not body:
                yield Addition(f"{what}, which needs the TRIGGER privilege")
                continue
            account = "@".join(backquote(part) for part in definer.rsplit("@", 1) if part)
            passing, real = (Table(table.schema, n).sql("`") for n in (_passing_name(), name))
            first, second = (
                (
                    f"SET SESSION sql_mode = '{mode}'",
                    f"CREATE DEFINER = {account} TRIGGER {trigger} {timing} {event} "
                    f"ON {on.sql('`')} FOR EACH ROW {body}",
                )
                for trigger, on in ((passing, new), (real, table))
            )
            yield Renamed(what, first, trigger_words(body), (*second, f"DROP TRIGGER {passing}"))


def _name(match: re.Match[str]) -> str:
    return match["name"].replace("``", "`")


def _passing_name() -> str:
    return f"{OWN_PREFIX}kept_{secrets.token_hex(6)}"
