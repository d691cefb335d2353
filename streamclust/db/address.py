"""Telling which database a path, URL or engine means, without connecting to it."""

import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Self
from urllib.parse import unquote

from streamclust.db.identity import identity
from streamclust.errors import InputError
from streamclust.runtime.locks import database_in, open_file
from streamclust.runtime.names import suggestion

if TYPE_CHECKING:
    from sqlalchemy import URL, Engine

#: The location of an engine whose SQLite database is in memory.
IN_MEMORY = "sqlite://"

_SCHEME = re.compile(r"([A-Za-z]\w*)(\+\w+)?://")
# A mistyped URL, or another library's connection string. As a file's name it would be shown.
_LOGIN = re.compile(r"(^|[\s;?&])(password|pwd)\s*=|\w:[^@]+@\w", re.I)
# A bare @ in a password, wherever that is, makes a host of the password's end.
_STRAY_AT = re.compile(r"://[^:/]*:([^@]*@[^@]*@|\d+/[^@]*\?\w+=[^@]*@)")
_FILE_SCHEMES = {"file", "http", "https", "ftp", "s3", "s3a", "gs", "gcs", "az", "abfs", "hdfs"}
_SUFFIXES = {
    ".db": "sqlite",
    ".db3": "sqlite",
    ".sqlite": "sqlite",
    ".sqlite3": "sqlite",
    ".ddb": "duckdb",
    ".duckdb": "duckdb",
}
_PRODUCTS = {"sqlite": "SQLite", "duckdb": "DuckDB"}
_SECRET = re.compile(r"pass(?!file)|pwd|secret|token|credential|(private|api|access)_?key", re.I)
# ODBC packs a whole connection string into one parameter.
_ODBC_SECRET = re.compile(r"\b(?:pwd|password)\s*=\s*(\{(?:[^}]|\}\})*\}|[^;]*);?", re.I)


def is_database(data: object) -> bool:
    """Whether `data` is a SQLAlchemy URL or engine, or the path of a SQLite or DuckDB file."""
    if isinstance(data, str) and (scheme := _SCHEME.match(data)):
        return scheme[1].lower() not in _FILE_SCHEMES
    if isinstance(data, str | os.PathLike):
        return _is_login(data) or _file_dialect(Path(os.path.expanduser(data))) is not None  # noqa: PTH111
    sqlalchemy = sys.modules.get("sqlalchemy")
    return sqlalchemy is not None and isinstance(data, sqlalchemy.URL | sqlalchemy.Engine)


@dataclass(frozen=True)
class Address:
    #: "sqlite", "duckdb", "postgresql", "mysql" (MariaDB too), or another dialect's name.
    dialect: str
    #: Holds no password.
    location: str
    path: Path | None = None
    url: "URL | None" = field(default=None, repr=False)
    engine: "Engine | None" = field(default=None, repr=False)

    @classmethod
    def of(cls, data: object) -> Self:
        if isinstance(data, os.PathLike) or (isinstance(data, str) and not _SCHEME.match(data)):
            if _is_login(data):
                raise _malformed()
            path = Path(data).expanduser().resolve()
            dialect = _file_dialect(path) or _SUFFIXES.get(path.suffix.lower())
            if dialect is None:
                raise InputError(
                    f"{path} is not a database. Give a URL such as postgresql://host/name, or a "
                    "file that ends in .sqlite or .duckdb."
                )
            return cls(dialect, str(path), path)

        from sqlalchemy import Engine

        engine = data if isinstance(data, Engine) else None
        url = engine.url if engine else _parse(data)
        backend = url.get_backend_name()
        if backend in _PRODUCTS:
            return cls._of_file_url(backend, url, engine)
        dialect = "mysql" if backend == "mariadb" else backend
        return cls(dialect, _without_secrets(url), url=url, engine=engine)

    @classmethod
    def _of_file_url(cls, dialect: str, url: "URL", engine: "Engine | None") -> Self:
        name = url.database or ":memory:"
        if url.query.get("uri"):
            name = unquote(name.removeprefix("file:"))
        if name == ":memory:" or url.query.get("mode") == "memory":
            if engine is None or dialect != "sqlite":
                raise InputError(f"The URL names no file. Write it as {dialect}:///FILE.")
            return cls(dialect, IN_MEMORY, engine=engine)
        path = Path(name).expanduser().resolve()
        # A path and its URL are one location, as long as the path alone tells the dialect.
        told = _file_dialect(path) == dialect
        return cls(dialect, str(path) if told else f"{dialect}:///{path}", path)

    def require_file(self) -> None:
        """Raise unless the file exists and is a database of this dialect."""
        assert self.path is not None
        path = self.path
        if not path.exists():
            beside = [each.name for each in path.parent.glob("*") if each.suffix in _SUFFIXES]
            raise InputError(f"There is no file {path}.{suggestion(path.name, beside)}")
        if not os.access(path, os.R_OK):
            raise InputError(f"You have no permission to read {path}.")
        if path.is_file() and not path.stat().st_size:
            raise InputError(f"{path} is empty.")
        if _file_dialect(path) != self.dialect:
            raise InputError(f"{path} is not a {_PRODUCTS[self.dialect]} database.")


def secrets(url: "URL") -> list[str]:
    """Every password in the URL, the longest first."""
    found = [str(url.password)] if url.password else []
    for name, values in url.normalized_query.items():
        for value in values:
            found += [value] if _SECRET.search(name) else _ODBC_SECRET.findall(value)
    return sorted(filter(None, found), key=len, reverse=True)


def _file_dialect(path: Path) -> str | None:
    head = b""
    try:
        # Peeking at a pipe would eat its first bytes.
        if path.is_file():
            with open_file(path) as file:
                head = file.read(16)
        elif path.exists():
            return None
    except OSError:
        pass
    return database_in(head) if head else _SUFFIXES.get(path.suffix.lower())


def _is_login(data: object) -> bool:
    return isinstance(data, str) and bool(_LOGIN.search(data)) and not os.path.lexists(data)


def _malformed() -> InputError:
    """The URL is never quoted: where its password is cannot be told."""
    return InputError(
        "The database URL is malformed. Write it as dialect://user:password@host:port/name, "
        "with any other @ as %40."
    )


def _parse(data: object) -> "URL":
    from sqlalchemy import URL, make_url
    from sqlalchemy.exc import ArgumentError

    if not isinstance(data, str | URL):
        raise InputError(f"A {type(data).__name__} is not a database URL, engine or file.")
    if isinstance(data, str) and _STRAY_AT.search(data):
        raise _malformed()
    try:
        url = make_url(data)
    except (ArgumentError, ValueError):
        raise _malformed() from None
    backend, plus, driver = url.drivername.lower().partition("+")
    return url.set(drivername=f"{'postgresql' if backend == 'postgres' else backend}{plus}{driver}")


def _without_secrets(url: "URL") -> str:
    query = {
        name: [_ODBC_SECRET.sub("", value) for value in values]
        for name, values in url.normalized_query.items()
        if not _SECRET.search(name)
    }
    bare = url.create(url.drivername, url.username, None, url.host, url.port, url.database, query)
    return bare.render_as_string()


def database_location(data: object) -> str:
    """A stable name with no password in it, which `open_database` accepts."""
    return Address.of(data).location


def same_database(one: str, other: str) -> bool:
    """Whether two stored locations are URLs that differ at most in how they connect."""
    schemes = [_SCHEME.match(each) if isinstance(each, str) else None for each in (one, other)]
    if not all(scheme and scheme[1].lower() not in _FILE_SCHEMES for scheme in schemes):
        return False
    try:
        return identity(_parse(one)) == identity(_parse(other))
    except InputError:
        return False


def database_file(data: object) -> Path | None:
    return Address.of(data).path
