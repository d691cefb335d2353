"""A SQLite connection in a process of its own, whose locks are not mixed with this one's."""

import os
import selectors
import sqlite3
import subprocess
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from streamclust.db import sqlite_child
from streamclust.db.sqlite_child import receive, send

_POLL_SECONDS = 0.05


class _Rows(list[Any]):
    def fetchall(self) -> list[Any]:
        return list(self)

    def fetchone(self) -> Any:
        return self[0] if self else None


class _Cursor:
    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call

    def execute(self, sql: str, parameters: Any = ()) -> None:
        self._call("cursor", "execute", sql, parameters)

    def fetchmany(self, count: int) -> Any:
        return self._call("cursor", "fetchmany", count)

    def close(self) -> None:
        with suppress(sqlite3.Error):
            self._call("cursor", "close")


class SqliteProcess:
    """As much of `sqlite3.Connection` as streamclust uses, with one cursor at a time."""

    def __init__(self, python: Path) -> None:
        # Its own session spares it a Ctrl-C, which is for this process to handle.
        self._child = subprocess.Popen(
            [python, "-I", "-S", sqlite_child.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        assert self._child.stdin is not None
        assert self._child.stdout is not None
        self._requests, self._replies = self._child.stdin, self._child.stdout
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._replies, selectors.EVENT_READ)
        self._should_stop: Callable[[], object] | None = None

    @classmethod
    def connect(cls, uri: str, wait: float) -> Self | None:
        """None if no interpreter can be started, as in a frozen application."""
        python = _interpreter()
        if python is None:
            return None
        self = cls(python)
        try:
            receive(self._replies)
            self._call("connection", "connect", uri, wait)
        except BaseException as error:
            self.close()
            if isinstance(error, EOFError):
                return None
            raise
        return self

    def execute(self, sql: str, parameters: Any = ()) -> _Rows:
        return _Rows(self._call("connection", "execute", sql, parameters))

    def executemany(self, sql: str, rows: Iterable[Any]) -> None:
        self._call("connection", "executemany", sql, list(rows))

    def cursor(self) -> _Cursor:
        self._call("connection", "cursor")
        return _Cursor(self._call)

    def commit(self) -> None:
        self._call("connection", "commit")

    def rollback(self) -> None:
        self._call("connection", "rollback")

    def set_progress_handler(self, handler: Callable[[], object] | None, steps: int) -> None:
        self._should_stop = handler

    def close(self) -> None:
        # A forked copy of this process may hold the pipe open, so closing it is not enough.
        with suppress(OSError, ValueError), self._requests:
            send(self._requests, "end")
        self._selector.close()
        self._replies.close()
        self._child.wait()

    def _call(self, *request: Any) -> Any:
        if self._replies.closed:
            raise _ended()
        try:
            send(self._requests, request)
            while not self._selector.select(_POLL_SECONDS):
                if self._should_stop is not None and self._should_stop():
                    send(self._requests, "interrupt")
            result, failure = receive(self._replies)
        except BaseException as error:
            # Requests and replies are out of step now.
            self._child.kill()
            self.close()
            if isinstance(error, OSError | EOFError):
                raise _ended() from error
            raise
        if failure is not None:
            raise _error(*failure)
        return result


def _error(kind: str, message: str, code: int | None) -> sqlite3.Error:
    error: Any = getattr(sqlite3, kind)(message)
    error.sqlite_errorcode = code
    assert isinstance(error, sqlite3.Error)
    return error


def _ended() -> sqlite3.Error:
    return _error("OperationalError", "the process that ran SQLite ended", sqlite3.SQLITE_IOERR)


def _interpreter() -> Path | None:
    """Where Python is embedded, `sys.executable` is the host program."""
    installed = Path(sys.base_exec_prefix, "bin", "python{}.{}".format(*sys.version_info))
    for path in (Path(sys.executable or ""), installed):
        if path.name.lower().startswith("python") and os.access(path, os.X_OK):
            return path
    return None
