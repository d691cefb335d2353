"""Writing an object, which readers see whole or not at all."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, cast

from streamclust.errors import StreamclustError
from streamclust.runtime.storage import client
from streamclust.runtime.storage.address import ObjectAddress
from streamclust.runtime.storage.failures import translated

# An object has at most 10,000 parts.
_PART_BYTES = 8 << 20


class _Upload(io.RawIOBase):
    def __init__(self, address: ObjectAddress, part_bytes: int) -> None:
        store = client.store_of(address)
        from obstore import open_writer

        self._address, self._written = address, 0
        self._writer = open_writer(store, address.key, buffer_size=part_bytes, max_concurrency=2)

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._written

    def write(self, data: Any) -> int:
        with translated(self._address, "write"):
            self._writer.write(data := bytes(data))
        self._written += len(data)
        return len(data)

    def complete(self) -> None:
        with translated(self._address, "write"):
            self._writer.close()

    def abort(self) -> None:
        # Parts that stay behind are invisible, and the failure that led here matters more.
        with suppress(StreamclustError), translated(self._address):
            self._writer.__exit__(StreamclustError, StreamclustError(), None)


@contextmanager
def uploading(address: ObjectAddress) -> Iterator[BinaryIO]:
    """A stream whose bytes replace the object once the block has ended well."""
    upload = _Upload(address, _PART_BYTES)
    try:
        yield cast(BinaryIO, upload)
    except BaseException:
        upload.abort()
        raise
    upload.complete()


def try_uploading(address: ObjectAddress) -> None:
    """Begin an upload and give it up, which needs the right to write and changes nothing."""
    upload = _Upload(address, 2)
    try:
        # The second write waits for the answer to the first.
        upload.write(b"..")
        upload.write(b".")
    finally:
        upload.abort()
