"""The snapshots of an Iceberg table, as `pyiceberg` reads them from its manifests."""

import gzip
import io
import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any
from uuid import UUID

import pyarrow as pa
from pyiceberg.manifest import DataFileContent, FileFormat, ManifestContent, read_manifest_list
from pyiceberg.table.delete_file_index import DeleteFileIndex
from pyiceberg.table.metadata import TableMetadataUtil
from pyiceberg.table.snapshots import Operation, ancestors_of
from pyiceberg.transforms import IdentityTransform
from pyiceberg.types import DecimalType, FixedType, ListType, MapType, StructType

from streamclust.errors import InputError
from streamclust.runtime.names import listing
from streamclust.runtime.storage.failures import MissingError
from streamclust.sources.files.lake.columns import Column, nested
from streamclust.sources.files.lake.deletes import ListedRows
from streamclust.sources.files.lake.snapshots import (
    DataFile,
    Mark,
    Snapshot,
    Table,
    content,
    place_of,
)
from streamclust.sources.files.table_folders import METADATA, Place, names_in

_TYPES: dict[str, pa.DataType] = {
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "date": pa.date32(),
    "time": pa.time64("us"),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
    "timestamp_ns": pa.timestamp("ns"),
    "timestamptz_ns": pa.timestamp("ns", "UTC"),
    "string": pa.string(),
    "uuid": pa.uuid(),
    "binary": pa.binary(),
    "unknown": pa.null(),
}


class Iceberg(Table):
    kind = "Iceberg"

    def __init__(self, root: Place, metadata: Place | None = None) -> None:
        self.root = root
        with self.consulting():
            about = _json(metadata or _current_metadata(root))
            if about["format-version"] > 3:
                raise self.unsupported(f"version {about['format-version']} of the format")
            self._metadata: Any = TableMetadataUtil.parse_obj(about)
        self.identity = str(about.get("table-uuid"))
        self.latest = [self._metadata.current_snapshot_id, self._metadata.current_schema_id]
        self._home = self._metadata.location.rstrip("/") + "/"
        lists = [each.manifest_list for each in self._metadata.snapshots]
        #: Whether the folder is what the metadata calls its home, or a copy of that.
        self._is_whole = all(each.startswith(f"{self._home}metadata/") for each in lists)

    def snapshot(self, mark: Mark) -> Snapshot:
        found, schema = self._metadata.snapshot_by_id(mark[0]), self._metadata.schema_by_id(mark[1])
        if schema is None or (found is None and mark[0] is not None):
            raise self.expired(mark)
        try:
            with self.consulting():
                mapping = self._metadata.name_mapping()
                names = None if mapping is None else dict(_mapped(mapping.root))
                columns = [self._column(each, names) for each in schema.fields]
                return Snapshot(mark, columns, self._files(found) if found else [])
        except MissingError as error:
            raise self.expired(mark, error.what) from None

    def compactions(self, since: Mark, until: Mark) -> list[tuple[Mark, Mark]]:
        found: list[tuple[Mark, Mark]] = []
        for each in ancestors_of(self._metadata.snapshot_by_id(until[0]), self._metadata):
            if each.summary and each.summary.operation == Operation.REPLACE:
                found.append(([each.parent_snapshot_id, until[1]], [each.snapshot_id, until[1]]))
            if each.snapshot_id == since[0]:
                return [pair for pair in found if pair[1][0] != since[0]][::-1]
            if each.parent_snapshot_id == since[0]:
                return found[::-1]
        raise self.expired(since)

    def new_input(self, location: str) -> "_Input":
        """With this, the table serves the library as its file system."""
        return _Input(location, self._place(location))

    def _place(self, location: str) -> Place:
        if self._is_whole and location.startswith(self._home):
            return self.root / location.removeprefix(self._home).lstrip("/")
        return place_of(location)

    def _files(self, snapshot: Any) -> list[DataFile]:
        source: Any = self.new_input(snapshot.manifest_list)
        manifests = list(read_manifest_list(source))
        deletes, specs = DeleteFileIndex(), self._metadata.specs()
        # The newest equality delete of each partition, and under None of the whole table.
        by_value: dict[object, int] = defaultdict(int)
        for entry in self._entries(manifests, ManifestContent.DELETES):
            file = entry.data_file
            if file.content == DataFileContent.EQUALITY_DELETES:
                is_global = specs[file.spec_id].is_unpartitioned()
                scope = None if is_global else (file.spec_id, file.partition)
                by_value[scope] = max(by_value[scope], entry.sequence_number)
            else:
                deletes.add_delete_file(entry, partition_key=file.partition)
        # The first version of the format has no sequence numbers.
        times = {each.snapshot_id: each.timestamp_ms for each in self._metadata.snapshots}
        found = []
        for entry in self._entries(manifests, ManifestContent.DATA):
            file, sequence = entry.data_file, entry.sequence_number or 0
            # They linger after a compaction, but apply only to older files.
            if sequence < max(by_value[None], by_value[file.spec_id, file.partition]):
                cure = "Apply them first by compacting it, as Spark's rewrite_data_files does"
                raise self.unsupported("equality deletes", cure)
            partition = {
                str(each.source_id): _plain(file.partition[at])
                for at, each in enumerate(specs[file.spec_id].fields)
                if isinstance(each.transform, IdentityTransform)
            }
            applying = deletes.for_data_file(sequence, file, partition_key=file.partition)
            lists = [
                ListedRows(self._place(d.file_path), d.file_format == "PUFFIN", file.file_path)
                for d in sorted(applying, key=lambda each: each.file_path)
            ]
            order = (str(file.partition), sequence, times.get(entry.snapshot_id, 0))
            place = self._place(file.file_path)
            found.append((order, DataFile(place, file.file_size_in_bytes, partition, lists)))
        return [file for _, file in sorted(found, key=lambda pair: pair[0])]

    def _entries(self, manifests: list[Any], holding: ManifestContent) -> Iterable[Any]:
        for manifest in (each for each in manifests if each.content == holding):
            for entry in manifest.fetch_manifest_entry(self, discard_deleted=True):
                file = entry.data_file
                if file.file_format not in (FileFormat.PARQUET, FileFormat.PUFFIN):
                    raise self.unsupported(f"{file.file_format.name} files")
                if file.key_metadata:
                    raise self.unsupported("encryption")
                yield entry

    def _column(self, field: Any, names: dict[int, list[str]] | None) -> Column:
        kind, children = field.field_type, []
        if isinstance(kind, StructType):
            children = [self._column(each, names) for each in kind.fields]
            arrow = nested("struct", children)
        elif isinstance(kind, ListType):
            children = [self._column(kind.element_field, names)]
            arrow = nested("list", children)
        elif isinstance(kind, MapType):
            children = [self._column(each, names) for each in (kind.key_field, kind.value_field)]
            arrow = nested("map", children)
        elif isinstance(kind, DecimalType):
            arrow = pa.decimal128(kind.precision, kind.scale)
        elif isinstance(kind, FixedType):
            arrow = pa.binary(len(kind))
        elif str(kind) in _TYPES:
            arrow = _TYPES[str(kind)]
        else:
            raise self.unsupported(f"the type {kind}, in the column {field.name!r}")
        number, default = field.field_id, _plain(field.initial_default)
        stored_as = None if names is None else names.get(number, [])
        return Column(field.name, arrow, str(number), stored_as, number, default, children)


@dataclass(frozen=True)
class _Input:
    location: str
    place: Place

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(content(self.place))


def _current_metadata(root: Place) -> Place:
    """Only a catalog knows this for sure, so any doubt is for the user to settle."""
    folder = root / "metadata"
    names = names_in(folder)
    numbers = {n: int(found[1] or found[2]) for n in names if (found := METADATA.fullmatch(n))}
    if "version-hint.text" in names:
        hint = content(folder / "version-hint.text").decode().strip()
        # A bare number may lag behind the last commit.
        if named := next((n for n in (hint, f"{hint}.metadata.json") if n in numbers), None):
            return folder / named
    ranked = sorted(numbers, key=lambda name: (-numbers[name], name))
    counts, newest = Counter(numbers.values()), ranked[0]
    # A table that was dropped and made again leaves the files of both.
    others = [name for name in ranked if counts[numbers[name]] > 1][:2] + ranked[-1:]
    identity = _json(folder / newest).get("table-uuid")
    for other in set(others) - {newest}:
        if numbers[other] == numbers[newest] or _json(folder / other).get("table-uuid") != identity:
            raise InputError(
                f"The Iceberg table {root} has rival metadata files ({listing([newest, other])}), "
                "and only its catalog knows which is current. Name that file as the source."
            )
    return folder / newest


def _json(place: Place) -> dict[str, Any]:
    data = content(place)
    about: dict[str, Any] = json.loads(gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data)
    return about


def _mapped(fields: Iterable[Any]) -> Iterable[tuple[int, list[str]]]:
    for each in fields:
        yield each.field_id, each.names
        yield from _mapped(each.fields)


def _plain(value: Any) -> Any:
    return value.bytes if isinstance(value, UUID) else value
