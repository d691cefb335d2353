"""Addresses in S3, Google Cloud Storage and Azure. Making one does no I/O and needs no extra."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Literal, Self
from urllib.parse import unquote

from streamclust.errors import InputError

Service = Literal["s3", "gs", "az"]

_SERVICES: dict[str, Service] = {
    **dict.fromkeys(["s3", "s3a", "s3n"], "s3"),
    **dict.fromkeys(["gs", "gcs"], "gs"),
    **dict.fromkeys(["az", "azure", "abfs", "abfss", "wasb", "wasbs"], "az"),
}
_AZURE_HOST = r"(?P<account>[\w-]+)\.(?:blob|dfs)\.core\.windows\.net"
_SCHEME = re.compile(rf"(?i)({'|'.join(_SERVICES)})://|https://(?={_AZURE_HOST}(/|\Z))")
_BUCKET = r"(?P<bucket>[\w.$-]+)"
_FORMS = {
    "https": rf"{_AZURE_HOST}/{_BUCKET}",
    "az": rf"{_BUCKET}(?:@{_AZURE_HOST})?",
    "s3": _BUCKET,
    "gs": _BUCKET,
}
# A question mark may also be a wildcard, but not one that is followed so.
_QUERY = re.compile(r"\?[\w.-]+=")


@dataclass(frozen=True)
class Bucket:
    service: Service
    name: str
    #: Azure's storage account, if the address names it.
    account: str | None = None


@dataclass(frozen=True)
class ObjectAddress:
    """An object, or the folder of the objects whose keys begin so. It holds no secret."""

    bucket: Bucket
    #: The address of the bucket, as it was typed.
    root: str
    key: str

    @classmethod
    def parse(cls, text: str) -> Self:
        """No error quotes the address, which may hold a secret."""
        scheme, _, rest = text.partition("://")
        scheme = scheme.lower()
        if _QUERY.search(rest):
            raise InputError(
                "The address has a query after its ?, as a signed one does, and a job would have "
                "to store that. Leave it out, and give credentials in environment variables."
            )
        form = _SERVICES.get(scheme, scheme)
        found = re.fullmatch(rf"(?P<root>{_FORMS[form]})(?:/(?P<key>.*))?", rest, re.DOTALL)
        if found is None and re.match(r"[^/]*:.*@", rest):
            raise InputError(
                f"Files cannot be read from {scheme}:// addresses that hold a login, or written "
                "there. Leave it out, and give credentials in environment variables."
            )
        if found is None:
            raise InputError(
                f"The {scheme}:// address is malformed. Write it as s3://bucket/key, "
                "gs://bucket/key or az://container/key."
            )
        key = unquote(found["key"] or "") if scheme == "https" else found["key"] or ""
        bucket = Bucket(
            _SERVICES.get(scheme, "az"), found["bucket"], found.groupdict().get("account")
        )
        root = f"{scheme}://{found['root']}"
        if scheme == "https":
            root = f"abfss://{bucket.name}@{bucket.account}.dfs.core.windows.net"
        address = cls(bucket, root, key.strip("/"))
        if {"", ".", ".."} & set(address.parts):
            raise InputError(f"{address} has a part that is empty, '.' or '..'. Leave it out.")
        return address

    def __str__(self) -> str:
        return f"{self.root}/{self.key}" if self.key else self.root

    def __truediv__(self, name: str) -> Self:
        return replace(self, key=f"{self.key}/{name}".strip("/"))

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(self.key.split("/")) if self.key else ()

    @property
    def parent(self) -> Self:
        return replace(self, key=self.key.rpartition("/")[0])

    @property
    def parents(self) -> list[Self]:
        return [self.parent, *self.parent.parents] if self.key else []

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def below(self, folder: "ObjectAddress") -> tuple[str, ...] | None:
        """The parts of the key after those of `folder`, or None if it is not in there."""
        ours, theirs, depth = self.bucket, folder.bucket, len(folder.parts)
        is_same = (ours.service, ours.name) == (theirs.service, theirs.name)
        is_same &= len({ours.account, theirs.account} - {None}) < 2
        return self.parts[depth:] if is_same and self.parts[:depth] == folder.parts else None


def is_remote(location: object) -> bool:
    return isinstance(location, str) and _SCHEME.match(location) is not None


def without_file_scheme(text: str) -> str:
    """Lake libraries name a local table by a file:// address, which only some of them escape."""
    if not (found := re.match(r"(?i)file://(localhost)?(?=/)", text)):
        return text
    path = text[found.end() :]
    return path if os.path.lexists(path) else unquote(path)


def place(location: "str | os.PathLike[str] | ObjectAddress") -> Path | ObjectAddress:
    """What the user typed, in a form that does not depend on the working folder."""
    if isinstance(location, ObjectAddress):
        return location
    text = os.fspath(location)
    if is_remote(text):
        return ObjectAddress.parse(text)
    if scheme := re.match(r"\w+://", text):
        raise InputError(
            f"Files cannot be read from {scheme[0]} addresses, or written there. Give a path, or "
            "an address that begins with s3://, gs:// or az://."
        )
    return Path(os.path.expanduser(text)).absolute()  # noqa: PTH111 - leaves `~unknown` alone


def require_local(location: str | os.PathLike[str], what: str) -> None:
    # A Path has made one slash of the two.
    text = re.sub(r"\A(\w+:)/(?!/)", r"\1//", os.fspath(location))
    if is_remote(text):
        raise InputError(
            f"{what} must be on a file system, and cannot be at an address such as "
            f"{text.partition('/')[0]}//. Name a path on a local or shared disk; only sources and "
            "--output can be in object storage."
        )
