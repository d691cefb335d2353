"""The snapshots of a Delta Lake table, as `deltalake` replays them from its log."""

import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from uuid import UUID

import pyarrow as pa
from deltalake import DeltaTable

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.names import listing
from streamclust.runtime.storage import client
from streamclust.runtime.storage.failures import MissingError, RefusedError, retried
from streamclust.sources.files.lake.columns import Column, nested
from streamclust.sources.files.lake.deletes import InlineVector, StoredVector, from_z85
from streamclust.sources.files.lake.snapshots import (
    DataFile,
    Deletes,
    Mark,
    Snapshot,
    Table,
    content,
    place_of,
)
from streamclust.sources.files.table_folders import Place

_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}


class Delta(Table):
    kind = "Delta Lake"

    def __init__(self, root: Place) -> None:
        self.root = root
        table = self._load(None)
        with self.consulting():
            self.identity, self.latest = str(table.metadata().id), [table.version()]
            self._latest = self._snapshot_of(table)

    def snapshot(self, mark: Mark) -> Snapshot:
        if mark == self.latest:
            return self._latest
        try:
            table = self._load(mark[0])
        except InputError as error:
            if isinstance(error, RefusedError):
                raise
            raise self.expired(mark) from None
        with self.consulting():
            return self._snapshot_of(table)

    def compactions(self, since: Mark, until: Mark) -> list[tuple[Mark, Mark]]:
        """By what each commit says of its files. The name of its operation is free text."""
        assert since[0] is not None
        assert until[0] is not None
        if since[0] > until[0]:
            raise self.expired(since)
        found: list[tuple[Mark, Mark]] = []
        for version in range(since[0] + 1, until[0] + 1):
            try:
                lines = content(self.root / "_delta_log" / f"{version:020}.json").splitlines()
            except MissingError:
                raise self.expired(since) from None
            with self.consulting():
                actions = map(json.loads, filter(bytes.strip, lines))
                files = [a.get("add") or a.get("remove") for a in actions]
                if {each["dataChange"] for each in files if each} == {False}:
                    found.append(([version - 1], [version]))
        return found

    def _load(self, version: int | None) -> DeltaTable:
        def load() -> DeltaTable:
            with self.consulting():
                return DeltaTable(address, version, options)

        if isinstance(self.root, Path):
            address, options = self.root.as_uri(), None
            return load()
        address, options = client.for_another_library(self.root)
        return retried(self.root, load)

    def _snapshot_of(self, table: DeltaTable) -> Snapshot:
        protocol, about = table.protocol(), table.metadata()
        features = set(protocol.reader_features or ())
        if protocol.min_reader_version > 3:
            raise self.unsupported(f"version {protocol.min_reader_version} of the protocol")
        if strange := sorted(features - _FEATURES):
            raise self.unsupported(f"the feature {listing(strange)}")
        mode = about.configuration.get("delta.columnMapping.mode", "none").lower()
        fields: Any = table.schema().to_arrow()
        schema = pa.schema(fields)
        columns = [_column(each, mode, each.name in about.partition_columns) for each in schema]
        keys = {each.name: each.key for each in columns}
        stream: Any = table.get_add_actions()
        actions = pa.RecordBatchReader.from_stream(stream).read_all()  # `pa.table` imports pandas
        wanted = ["path", "size_bytes", "modification_time"]
        wanted += ["partition"] * bool(about.partition_columns)
        wanted += ["deletion_vector"] * ("deletion_vector" in actions.column_names)
        rows = actions.select(wanted).to_pylist()
        rows.sort(key=lambda r: (str(r.get("partition")), r["modification_time"], r["path"]))
        files = [
            DataFile(
                self._place(row["path"]),
                row["size_bytes"],
                {keys[name]: row["partition"][name] for name in about.partition_columns},
                [self._vector(each) for each in [row.get("deletion_vector")] if each],
            )
            for row in rows
        ]
        return Snapshot([table.version()], columns, files)

    def _place(self, uri: str) -> Place:
        is_whole = re.match(r"\w+:/|/", uri)
        return place_of(unquote(uri)) if is_whole else self.root / unquote(uri)

    def _vector(self, about: dict[str, Any]) -> Deletes:
        how, text, size = about["storageType"], about["pathOrInlineDv"], about["sizeInBytes"]
        if how == "i":
            return InlineVector(text, size)
        if how == "u":
            name = f"deletion_vector_{UUID(bytes=from_z85(text[-20:]))}.bin"
            return StoredVector(self.root / text[:-20] / name, about["offset"] or 1, size + 8)
        if how == "p":
            return StoredVector(self._place(text), about["offset"] or 1, size + 8)
        raise self.unsupported(f"deletion vectors of the kind {how!r}")


def _column(field: Any, mode: str, is_partition: bool = False) -> Column:
    about, kind = field.metadata or {}, field.type
    stored, number = field.name, None
    if mode != "none":
        stored = about.get(b"delta.columnMapping.physicalName", stored.encode()).decode()
    if mode == "id" and b"delta.columnMapping.id" in about and not is_partition:
        number = int(about[b"delta.columnMapping.id"])
    children = []
    if kind.num_fields:
        shape = "map" if pa.types.is_map(kind) else "list" if cols.is_list(kind) else "struct"
        holder = kind.field(0).type if shape == "map" else kind
        children = [_column(holder.field(at), mode) for at in range(holder.num_fields)]
        kind = nested(shape, children)
    stored_as = [] if is_partition else [stored]
    return Column(field.name, cols.plain(kind), stored, stored_as, number, None, children)
