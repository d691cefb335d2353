"""Making text that looks the same be the same."""

import unicodedata
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

#: What is trimmed from values: spaces, a stray byte-order mark, and the padding of old exports.
ASCII_BLANKS = " \t\n\v\f\0\x1a"
BLANKS = ASCII_BLANKS + "\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"


def composed(text: str) -> str:
    """With accents joined to their letters, and plain spaces for no-break ones."""
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ")


def all_composed(values: Any) -> Any:
    coded = values.dictionary_encode()
    texts = [text and composed(text) for text in coded.dictionary.to_pylist()]
    return pa.array(texts, values.type).take(coded.indices)


def tidied(values: Any) -> Any:
    """Trimmed and composed. Bytes that are not UTF-8 are left for the vocabulary to refuse."""
    try:
        values.validate(full=True)
    except pa.ArrowInvalid:
        return values
    values = pc.utf8_trim(values, BLANKS)
    text = str(memoryview(values.buffers()[2] or b""), "utf-8")
    return values if composed(text) == text else all_composed(values)
