"""Requests to a bucket. Each one is retried, and fails in our own words."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from typing import Any, cast
from urllib.parse import quote

from streamclust.errors import InputError
from streamclust.runtime.storage.address import Bucket, ObjectAddress
from streamclust.runtime.storage.credentials import Access, access, environment
from streamclust.runtime.storage.failures import (
    MissingError,
    changed,
    require_extra,
    retried,
    translated,
)

_CHUNK_BYTES = 256 << 10
_RETRIES = {
    "max_retries": 5,
    "retry_timeout": timedelta(seconds=60),
    "backoff": {
        "init_backoff": timedelta(seconds=0.05),
        "max_backoff": timedelta(seconds=1),
        "base": 2,
    },
}


@dataclass(frozen=True)
class Version:
    """One content of an object."""

    address: ObjectAddress
    size: int
    #: None for an object that is never rewritten.
    etag: str | None = None


def store_of(address: ObjectAddress) -> Any:
    require_extra(f"Object storage, such as {address.root},", "obstore", "botocore")
    with translated(address, "reach"):
        return _store(address.bucket, environment())


@lru_cache(maxsize=16)
def _access(bucket: Bucket, variables: object) -> Access:
    return access(bucket)


@lru_cache(maxsize=16)
def _store(bucket: Bucket, variables: object) -> Any:
    from obstore.store import AzureStore, GCSStore, S3Store

    how = _access(bucket, variables)
    # A download may take hours, so only silence is timed.
    client: dict[str, Any] = {"timeout": "30d", "read_timeout": "60s"}
    if how.is_plain_http:
        client["allow_http"] = True
    kind: Any = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}[bucket.service]
    return kind(
        bucket.name,
        config=how.options,
        client_options=client,
        retry_config=_RETRIES,
        credential_provider=how.renew,
    )


def for_another_library(address: ObjectAddress) -> tuple[str, dict[str, str]]:
    """The URL and the options by which `deltalake` reaches the same place as the same user."""
    how = _access(address.bucket, environment())
    options = how.options | {"max_retries": str(_RETRIES["max_retries"]), "retry_timeout": "60s"}
    if how.renew:
        keys = how.renew()
        options |= {name: keys[name] for name in ("access_key_id", "secret_access_key")}
        options |= {"session_token": keys["token"]} if keys["token"] else {}
    if how.is_plain_http:
        options["allow_http"] = "true"
    return f"{address.bucket.service}://{address.bucket.name}/{quote(address.key)}", options


def head(address: ObjectAddress) -> Version | None:
    """The object as it is now, if there is one."""
    store = store_of(address)
    with suppress(MissingError):
        if address.key:
            return _version(address, retried(address, lambda: store.head(address.key)))
    return None


def descendants(folder: ObjectAddress) -> list[Version]:
    store = store_of(folder)
    return retried(folder, lambda: [_version(folder, each) for each in _pages(store, folder)])


def is_folder(address: ObjectAddress) -> bool:
    store = store_of(address)
    return retried(address, lambda: next(_pages(store, address), None)) is not None


def children(folder: ObjectAddress) -> tuple[list[ObjectAddress], list[Version]]:
    """The folders and the objects that are right in a folder."""
    store = store_of(folder)
    found = retried(folder, lambda: store.list_with_delimiter(folder.key))
    folders = [ObjectAddress(folder.bucket, folder.root, key) for key in found["common_prefixes"]]
    objects = [_version(folder, each) for each in found["objects"] if each["path"] != folder.key]
    return folders, objects


def download(version: Version, start: int, stop: int) -> Generator[bytes, None, None]:
    """A range of bytes from one response, or from several if a connection is lost."""
    address, store = version.address, store_of(version.address)
    body: Iterator[Any] | None = None

    def more() -> bytes:
        nonlocal body
        chunks, body = body or request(), None
        chunk = bytes(next(chunks, b""))
        if not chunk:
            raise ConnectionError("The response body ended early.")
        body = chunks
        return chunk

    def request() -> Iterator[Any]:
        condition = {"if_match": version.etag} if version.etag else {}
        response = store.get(address.key, options={"range": (start, stop), **condition})
        # Not every server heeds the condition.
        now = _version(address, response.meta)
        if version.etag and now.etag and now.etag.strip('"') != version.etag.strip('"'):
            raise changed(address)
        if now.size != version.size:
            raise InputError(
                f"{address} should have {version.size:,} bytes, but has {now.size:,}. It was "
                "changed or cut short."
            )
        return cast(Iterator[Any], response.stream(_CHUNK_BYTES))

    while start < stop:
        chunk = retried(address, more)
        start += len(chunk)
        yield chunk


def _pages(store: Any, folder: ObjectAddress) -> Iterator[Any]:
    for page in store.list(folder.key):
        yield from page


def _version(near: ObjectAddress, about: Any) -> Version:
    address = ObjectAddress(near.bucket, near.root, about["path"])
    return Version(address, about["size"], about["e_tag"])
