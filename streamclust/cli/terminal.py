"""Printing. Users' text may hold anything, so all of it passes through `visible`."""

import json
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from streamclust.errors import StreamclustError
from streamclust.runtime.text import visible, width

_PASSWORD = re.compile(r"(://[^\s/:@]*:)\S*(?=@)|([?&;](?:password|passwd|pwd)=)[^\s&;]+", re.I)


def without_passwords(text: str) -> str:
    return _PASSWORD.sub(lambda match: f"{match[1] or match[2]}***", text)


def secure_streams() -> None:
    """Stand in for standard streams that are closed.

    Else the next file to be opened would take the place of one, and get what libraries print.
    """
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            _silence(descriptor)
            setattr(sys, name, os.fdopen(descriptor, "w" if descriptor else "r"))


def _silence(descriptor: int) -> None:
    if (null := os.open(os.devnull, os.O_RDWR)) != descriptor:
        os.dup2(null, descriptor)
        os.close(null)


@contextmanager
def heard_or_not() -> Iterator[None]:
    """Around writing to standard error. A job goes on although nobody can read its messages."""
    try:
        yield
    except OSError:
        _silence(sys.stderr.fileno())


def say(*lines: str) -> None:
    """A message, on standard error."""
    with heard_or_not():
        for line in lines:
            print(visible(without_passwords(line)), file=sys.stderr, flush=True)


def show(*lines: str) -> None:
    """A result, on standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    _put(
        "".join(f"{visible(line)}\n" for line in lines)
        .encode(encoding, "backslashreplace")
        .decode(encoding)
    )


def show_json(value: Any) -> None:
    _put(json.dumps(_finite(value), indent=2) + "\n")


def _put(text: str) -> None:
    try:
        print(text, end="", flush=True)
    except OSError as error:
        _silence(sys.stdout.fileno())  # or what is buffered fails again at exit
        if isinstance(error, BrokenPipeError):
            raise
        raise StreamclustError(
            f"The work is done, but standard output would not take the result: {error.strerror}."
        ) from error


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _finite(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(header: Sequence[str], rows: Sequence[Sequence[str]], align: str) -> list[str]:
    """Lines of aligned cells; `align` has < or > for each column."""
    cells = [[visible(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(width, column)) for column in zip(*cells, strict=True)]

    def padded(cell: str, room: int, side: str) -> str:
        space = " " * (room - width(cell))
        return cell + space if side == "<" else space + cell

    return ["  ".join(map(padded, row, widths, align)).rstrip() for row in cells]
