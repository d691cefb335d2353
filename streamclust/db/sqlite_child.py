"""The program that holds a SQLite connection for another process. It imports nothing of ours.

A request names a method of the connection or of its one cursor. A reply is the rows that it
gave, or an error. Anything that arrives during a statement interrupts it, as does the end of
the input, so a killed parent leaves nothing running.
"""

import marshal
import select
import sqlite3
import sys
from typing import IO, Any

_LENGTH_BYTES = 8


def send(pipe: IO[bytes], message: Any) -> None:
    data = marshal.dumps(message)
    pipe.write(len(data).to_bytes(_LENGTH_BYTES) + data)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    """Raises EOFError if the other end has gone."""
    return marshal.loads(pipe.read(int.from_bytes(pipe.read(_LENGTH_BYTES))))


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    objects: dict[str, Any] = {}
    reply: tuple[Any, Any]

    def answer(name: str, method: str, *arguments: Any) -> Any:
        if method == "connect":
            uri, wait = arguments
            objects[name] = connection = sqlite3.connect(uri, wait, isolation_level=None, uri=True)
            connection.set_progress_handler(
                lambda: bool(select.select([requests], [], [], 0)[0]), 100_000
            )
            return None
        result = getattr(objects[name], method)(*arguments)
        if method == "cursor":
            objects["cursor"] = result
        if isinstance(result, sqlite3.Cursor):
            return result.fetchall() if name == "connection" else None
        return result

    send(replies, "ready")
    try:
        while (request := receive(requests)) != "end":
            if request == "interrupt":
                continue
            try:
                reply = (answer(*request), None)
            except sqlite3.Error as error:
                code = getattr(error, "sqlite_errorcode", None)
                reply = (None, (type(error).__name__, str(error), code))
            send(replies, reply)
    finally:
        for each in reversed(objects.values()):
            each.close()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
