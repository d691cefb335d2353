"""Telling a table's folder from a plain one, whose files all count."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

from streamclust.errors import InputError
from streamclust.runtime.storage import client
from streamclust.runtime.storage.address import ObjectAddress
from streamclust.runtime.storage.failures import RefusedError
from streamclust.runtime.threads import in_thread

Place = Path | ObjectAddress
Kind = Literal["Delta Lake", "Iceberg", "Hudi"]

#: The subfolder that a table of each kind has.
SIGNS: dict[str, Kind] = {"_delta_log": "Delta Lake", "metadata": "Iceberg", ".hoodie": "Hudi"}
METADATA = re.compile(r"(?:v(\d+)|(\d+)-[\w-]+)(?:\.gz)?\.metadata\.json(?:\.gz)?")


def first_table(folders: Sequence[Place]) -> tuple[Place, Kind] | None:
    questions = [(folder, sign) for folder in folders for sign in SIGNS]
    answers: Iterable[bool] = (_has(*question) for question in questions)
    if folders and isinstance(folders[0], ObjectAddress):
        asked = [in_thread(partial(_has, *question)) for question in questions]
        answers = (each.result() for each in asked)
    found = (question for question, yes in zip(questions, answers, strict=True) if yes)
    return next(((folder, SIGNS[sign]) for folder, sign in found), None)


def refuse_tables(folders: Iterable[Place]) -> None:
    """For the folders that lie between a source's own and its files."""
    for folder in folders:
        if found := first_table([folder]):
            raise not_plain(*found)


def not_plain(folder: Place, kind: Kind) -> InputError:
    cure = "Export it to plain Parquet" if kind == "Hudi" else "Name that table alone as the source"
    article = "an" if kind == "Iceberg" else "a"
    return InputError(
        f"{folder} is {article} {kind} table, whose files also hold deleted rows, so they cannot "
        f"be read as plain files. {cure}."
    )


def names_in(folder: Place) -> list[str]:
    if isinstance(folder, Path):
        return [each.name for each in folder.iterdir()]
    return [each.address.name for each in client.children(folder)[1]]


def _has(folder: Place, sign: str) -> bool:
    # The folders above a source need not be open to us.
    with suppress(OSError, RefusedError):
        inner = folder / sign
        if inner.is_dir() if isinstance(inner, Path) else client.is_folder(inner):
            return sign != "metadata" or any(map(METADATA.fullmatch, names_in(inner)))
    return False
