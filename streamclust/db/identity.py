"""What in a URL chooses the data, as against the way of connecting to it."""

import os
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sqlalchemy import URL

_PORTS = {"postgresql": "5432", "mysql": "3306", "mssql": "1433", "oracle": "1521"}
_SYNONYMS = {"dbname": "database", "db": "database", "unix_sock": "unix_socket"}
_PLACE = {"host", "port", "database", "user", "unix_socket"}
# These drivers' options are known, so any that is not listed is about the connection.
_CHOOSING = {
    "postgresql": {*_PLACE, "hostaddr", "service", "servicefile", "options", "dsn", "conninfo"},
    "mysql": {*_PLACE, "read_default_file", "read_default_group", "option_files", "init_command"},
}
# Anywhere else an unknown option may name a schema or a role, and counts.
_CONNECTING = re.compile(
    r"ssl|tls|encrypt|certificate|timeout|keep_?alive|charset|encoding|compress|retr(y|ies)"
    r"|^(application.*|app|driver|pwd|password|autocommit|jit|timezone|datestyle|\w*work_mem)$"
    r"|^(default_transaction|enable|log|max_parallel|client_min)_"
)
_SERVER_SETTING = re.compile(r"(?:-c\s*|--)?((?:\\.|\S)+)")
_ODBC_SETTING = re.compile(r"([^=;]+=(?:\s*\{(?:[^}]|\}\})*\}|[^;]*))")


def identity(url: "URL") -> dict[str, object]:
    """Equal for two URLs that reach the same data."""
    backend = url.get_backend_name()
    dialect = "mysql" if backend == "mariadb" else backend
    if dialect in ("sqlite", "duckdb"):
        return {"dialect": dialect, "file": os.path.normpath(url.database or "")}
    given = {"host": url.host, "port": url.port, "database": url.database, "user": url.username}
    parts = {name: str(value) for name, value in given.items() if value}
    for spelling, values in url.normalized_query.items():
        name = _SYNONYMS.get(spelling.lower(), spelling.lower())
        if name in _CHOOSING[dialect] if dialect in _CHOOSING else not _CONNECTING.search(name):
            parts[name] = ",".join(values)
    if not parts.get("host", "/").startswith("/"):
        parts["host"] = parts["host"].lower()
    # A service or an option file may name a port, which the URL's then overrides.
    has_defaults = any(name.startswith(("service", "read_default")) for name in parts)
    if parts.get("port") == _PORTS.get(dialect) and not has_defaults:
        parts.pop("port", None)
    found: dict[str, object] = {"dialect": dialect, **parts}
    for name, pattern in (("options", _SERVER_SETTING), ("odbc_connect", _ODBC_SETTING)):
        if name in parts:
            found[name] = _choosing(pattern.findall(parts[name])) or None
    return {name: value for name, value in found.items() if value}


def _choosing(settings: list[str]) -> dict[str, str]:
    """Of the `name=value` settings that are packed into one option, those that count."""
    pairs = (setting.partition("=") for setting in settings)
    named = {name.strip().lower().replace("-", "_"): value.strip() for name, _, value in pairs}
    # A name with a dot is the application's own, which a row policy may read.
    return {n: value for n, value in named.items() if "." in n or not _CONNECTING.search(n)}
