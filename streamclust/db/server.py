"""Reaching a database server: its driver, its password, and what its errors mean."""

import os
import re
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import sqlalchemy as sa
from sqlalchemy import exc

from streamclust.db.address import Address, secrets
from streamclust.db.failures import StoppedError, TransientError, first_line
from streamclust.errors import InputError, StreamclustError

# The driver with a tuned path, and the others that may stand in for it.
_DRIVERS = {"postgresql": ("psycopg", "psycopg2"), "mysql": ("pymysql", "mysqldb")}
_EXTRAS = {"postgresql": "postgres", "mysql": "mysql"}
_DEFAULTS = {
    # Keep-alives notice a server that vanished without closing the connection.
    "psycopg": {
        "application_name": "streamclust",
        "connect_timeout": "10",
        "keepalives_idle": "30",
        "keepalives_interval": "10",
        "keepalives_count": "3",
    },
    "pymysql": {"connect_timeout": "10"},
}
_DRIVER_VARIABLES = {"application_name": "PGAPPNAME", "connect_timeout": "PGCONNECT_TIMEOUT"}

# SQLSTATE prefixes: lost or cut connections, conflicts, locks, and then faults of the server.
_POSTGRES_TRANSIENT = ("08", "40", "53300", "55P03", "57P0", "25P03")
_POSTGRES_FAULTS = ("53", "57", "58", "XX")
_MYSQL_TRANSIENT = {0, 1040, 1053, 1205, 1213, 1317, 1927, 4031, *range(1158, 1162)}
_MYSQL_TRANSIENT |= {2002, 2003, 2006, 2013, 2014, 2055}
_MYSQL_FAULTS = {3, 1021, 1030, 1037, 1038, 1041, 1114, 1969, 3024}
# libpq gives no code for a failed login.
_REFUSED_LOGIN = re.compile(
    r"authentication failed|no password supplied|does not exist|pg_hba|permission denied"
    r"|not permitted to log in|invalid \w+ (value|option)"
)
_PREAMBLE = re.compile(r"^connection [\w ]+: (connection to server .*? failed: )?(FATAL: )?")


class Server:
    def __init__(self, address: Address, *password_variables: str) -> None:
        assert address.url is not None
        self.address = address
        self._password_variable = password_variables[0]
        url = address.url
        if address.engine is None:
            url = _with_password(_with_driver(url, address.dialect), password_variables)
        self._secrets = secrets(url)
        self.engine = address.engine or self._create_engine(url)
        self.driver = self.engine.driver

    def connect(self, stop: threading.Event | None = None) -> Any:
        """A driver's connection that no pool will see again, so its settings may be changed."""

        def connect() -> None:
            try:
                pooled = self.engine.raw_connection()
                pooled.detach()
                connected.set_result(pooled.dbapi_connection)
            except BaseException as error:
                connected.set_exception(error)

        if stop is not None and stop.is_set():
            raise StoppedError
        # No driver lets another thread end a wait for a server that does not answer.
        connected: Future[Any] = Future()
        threading.Thread(target=connect, daemon=True).start()
        while not wait([connected], 0.1).done:
            if stop is not None and stop.is_set():
                connected.add_done_callback(lambda late: late.exception() or late.result().close())
                raise StoppedError
        with self.errors(f"connect to {self.address.location}"):
            try:
                return connected.result()
            except TypeError as error:
                raise self._bad_option(error) from None

    @contextmanager
    def errors(self, doing: str) -> Iterator[None]:
        """Turn the driver's errors into ours. The originals are dropped: they may hold secrets."""
        try:
            yield
        except (exc.SQLAlchemyError, self.engine.dialect.loaded_dbapi.Error) as error:
            original = getattr(error, "orig", None) or error
            coded = self.address.dialect == "mysql" and len(original.args) == 2
            cause = self._scrub(first_line(original.args[1] if coded else original))
            cause = _PREAMBLE.sub("", cause)
            message = f"Could not {doing}: {cause or 'the connection was lost'}."
            if "password" in cause and doing.startswith("connect"):
                message += f" The password can be given in {self._password_variable}."
            raise self._kind(error, original)(message) from None

    def _kind(self, error: BaseException, original: BaseException) -> type[StreamclustError]:
        dbapi = self.engine.dialect.loaded_dbapi
        code = original.args[0] if original.args else None
        if self.address.dialect == "mysql" and isinstance(code, int):
            if code in _MYSQL_TRANSIENT:
                return TransientError
            return StreamclustError if code in _MYSQL_FAULTS else InputError
        if self.driver == "psycopg" and (state := getattr(original, "sqlstate", None)):
            if state.startswith(_POSTGRES_TRANSIENT):
                return TransientError
            return StreamclustError if state.startswith(_POSTGRES_FAULTS) else InputError
        if getattr(error, "connection_invalidated", False):
            return TransientError
        # Some drivers call a mistake in a statement operational too.
        if getattr(error, "statement", None) or _REFUSED_LOGIN.search(str(original)):
            return InputError
        lost = isinstance(original, dbapi.OperationalError | dbapi.InterfaceError)
        return TransientError if lost else InputError

    def _scrub(self, text: str) -> str:
        for secret in self._secrets:
            # Starring a short password inside other words would only give it away.
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text)
        return text

    def _bad_option(self, error: Exception) -> InputError:
        cause = self._scrub(first_line(error))
        return InputError(f"The driver does not accept {self.address.location}: {cause}.")

    def _create_engine(self, url: sa.URL) -> sa.Engine:
        try:
            defaults = {
                name: value
                for name, value in _DEFAULTS.get(url.get_driver_name(), {}).items()
                if name not in url.query and _DRIVER_VARIABLES.get(name, "") not in os.environ
            }
            if url.get_dialect().is_async:
                raise InputError(f"{url.drivername} is an asynchronous driver. Name another.")
            engine = sa.create_engine(url.update_query_dict(defaults), poolclass=sa.NullPool)
            if engine.driver == "psycopg":
                sa.event.listen(engine, "connect", _assume_utf8, insert=True)
            return engine
        except exc.NoSuchModuleError:
            raise InputError(
                f"SQLAlchemy has no dialect {url.drivername!r}. Check the start of the URL, or "
                "install the package that provides it."
            ) from None
        except ImportError as error:
            extra = _EXTRAS.get(self.address.dialect)
            remedy = f"pip install 'streamclust[{extra}]'" if extra else first_line(error)
            raise InputError(
                f"The driver for {url.get_backend_name()} is not installed: {remedy}"
            ) from None
        except InputError:
            raise
        except (exc.ArgumentError, ValueError) as error:
            raise self._bad_option(error) from None


def _assume_utf8(connection: Any, _: object) -> None:
    """With no encoding psycopg gives bytes for text, and SQLAlchemy cannot even connect."""
    if connection.info.parameter_status("client_encoding") == "SQL_ASCII":
        connection.execute("SET client_encoding = 'UTF8'")
        connection.commit()


def _with_driver(url: sa.URL, dialect: str) -> sa.URL:
    """Keep the URL's driver if it is installed; else take the best one that is."""
    backend, _, named = url.drivername.partition("+")
    drivers = _DRIVERS.get(dialect)
    if drivers is None or (named and (named not in drivers or _installed(named))):
        return url
    return url.set(drivername=f"{backend}+{next(filter(_installed, drivers), drivers[0])}")


def _installed(driver: str) -> bool:
    return find_spec("MySQLdb" if driver == "mysqldb" else driver) is not None


def _with_password(url: sa.URL, variables: tuple[str, ...]) -> sa.URL:
    if url.password is not None or {"password", "passwd"} & set(url.query):
        return url
    if url.get_backend_name() in ("mysql", "mariadb"):
        # libpq reads its own variable; PyMySQL does not.
        variables = (*variables, "MYSQL_PWD")
    password = next(filter(None, map(os.environ.get, variables)), None)
    return url.set(password=password) if password else url


def rows_of(connection: Any, sql: str, *parameters: object) -> list[Any]:
    """Run a small statement on a driver's connection."""
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters or None)
        return list(cursor.fetchall()) if cursor.description else []
