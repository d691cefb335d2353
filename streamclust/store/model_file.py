"""A saved model: the arrays of a model's state in one file."""

import os
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust.errors import InputError
from streamclust.runtime.atomic import replacing
from streamclust.runtime.locks import open_file
from streamclust.runtime.storage.address import require_local
from streamclust.store.files import writing_to

T = TypeVar("T")
Arrays = dict[str, NDArray[Any]]

_UNREADABLE = (
    OSError,
    zipfile.BadZipFile,
    zlib.error,
    KeyError,
    ValueError,
    EOFError,
    RuntimeError,
)


def save_model(target: Path, arrays: Arrays) -> None:
    if target.exists() and not _is_model(target):
        raise InputError(
            f"{target} exists and is not a streamclust model. It was left as it is; name another "
            "file."
        )
    if not target.resolve().parent.is_dir():
        raise InputError(f"There is no folder {target.parent} for the model. Create it first.")
    with writing_to(target), replacing(target.resolve()) as file:
        # Before NumPy 2.2, `allow_pickle` would be saved as one more array.
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def load_model(path: str | os.PathLike[str], build: Callable[[Arrays], T]) -> T:
    require_local(path, "A saved model")
    file = Path(path).expanduser()
    try:
        with open_file(file) as stream, zipfile.ZipFile(stream) as archive:
            arrays = {}
            for name in archive.namelist():
                # Reading a member whole is what checks its CRC.
                content = pa.BufferReader(archive.read(name))
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(content)
        return build(arrays)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no model file {path}.") from None
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except _UNREADABLE as error:
        if _is_model(file):
            raise InputError(f"The model {path} is damaged. Save it again.") from error
        raise InputError(
            f"{path} is not a streamclust model, which is a file that `save` wrote."
        ) from error


def items_in(path: Path) -> int:
    """How many items a saved model has, without loading it. 0 if it is not one."""
    with (
        suppress(*_UNREADABLE),
        zipfile.ZipFile(path) as archive,
        archive.open("item_column.npy") as member,
    ):
        np.lib.format.read_magic(member)
        return np.lib.format.read_array_header_1_0(member)[0][0]
    return 0


def _is_model(path: Path) -> bool:
    """By its first member's name, so that a damaged model still counts as one."""
    if not path.is_file():
        return False
    with open_file(path) as file:
        head = file.read(64)
    return not head or (head.startswith(b"PK") and b"header.npy" in head)
