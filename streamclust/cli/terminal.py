"""Printing. Users' text may hold anything, so all of it passes through `visible`."""

import json
import math
import re
import sys
from collections.abc import Sequence
from typing import Any

from streamclust.runtime.text import visible, width

_PASSWORD = re.compile(r"(://[^\s/:@]*:)\S*(?=@)|([?&;](?:password|passwd|pwd)=)[^\s&;]+", re.I)


def without_passwords(text: str) -> str:
    return _PASSWORD.sub(lambda match: f"{match[1] or match[2]}***", text)


def say(message: str) -> None:
    """A message, on standard error."""
    print(visible(without_passwords(message)), file=sys.stderr, flush=True)


def show(*lines: str) -> None:
    """A result, on standard output."""
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(visible(line).encode(encoding, "backslashreplace").decode(encoding))


def show_json(value: Any) -> None:
    print(json.dumps(_finite(value), indent=2))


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
