"""What the user has said about a text file."""

from dataclasses import dataclass, field, replace

from streamclust.errors import InputError

#: The level of `discerning` from which ARFF and SPMF are known by their declarations.
DECLARATIONS = 2

_SPELLED = {"\\t": "\t", "tab": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass(frozen=True)
class TextOptions:
    baskets: bool = False
    no_header: bool = False
    delimiter: str | None = None
    encoding: str | None = None
    header_rows: int | None = None
    #: How much is recognised. A job keeps to what it began with: 0 if that was before headers of
    #: several rows and quoted lines, and 1 if it was before ARFF and SPMF.
    discerning: int = field(default=DECLARATIONS, compare=False)

    def checked(self) -> "TextOptions":
        """The same options with the delimiter as one character. Raises if one is unusable."""
        delimiter = self.delimiter
        if delimiter is not None:
            delimiter = _SPELLED.get(delimiter.lower(), delimiter)
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                raise InputError(
                    f"{self.delimiter!r} cannot be the delimiter. Give 'tab', 'space' or one "
                    "ASCII character other than a double quote or a line end."
                )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"There is no encoding {self.encoding!r}. "
                    "Give a name such as utf-8, utf-16, cp1252 or shift_jis."
                ) from None
        return replace(self, delimiter=delimiter)
