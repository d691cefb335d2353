"""What the user has said about a text file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TextOptions:
    baskets: bool = False
    no_header: bool = False
    delimiter: str | None = None
    encoding: str | None = None
