"""Delta Lake and Iceberg tables behind one face.

Their libraries do the writing. Merge-on-read deletes, which they can only read, are written here
from the formats' specifications, and `rows` then asks the library what the table holds.
"""

import json
import struct
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
from pyroaring import BitMap64

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def z85(data):
    words = struct.unpack(f">{-(-len(data) // 4)}I", data + bytes(-len(data) % 4))
    return "".join(Z85[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def vector(rows):
    return struct.pack("<I", 1681511377) + BitMap64(rows).serialize()


def framed(data):
    return struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))


class Delta:
    def __init__(self, folder, schema, partition=(), **configuration):
        import deltalake

        self.path, self._library = folder / "shop table", deltalake
        deltalake.DeltaTable.create(
            self.path, schema, partition_by=list(partition), configuration=configuration
        )

    @property
    def table(self):
        return self._library.DeltaTable(self.path)

    def rows(self):
        return pa.table(self.table.scan())

    def append(self, rows, **options):
        self._library.write_deltalake(self.path, rows, mode="append", **options)

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        self.table.optimize.compact()

    def expire(self):
        self.table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)

    def commit(self, *actions):
        name = f"{self.table.version() + 1:020}.json"
        (self.path / "_delta_log" / name).write_text("\n".join(map(json.dumps, actions)))

    def last(self, kind):
        logs = sorted((self.path / "_delta_log").glob("*.json"))
        actions = (json.loads(line) for log in logs for line in log.read_text().splitlines())
        return [action[kind] for action in actions if kind in action][-1]

    def require(self, *features):
        versions = {"minReaderVersion": 3, "minWriterVersion": 7}
        self.commit(
            {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}
        )

    def mark_deleted(self, rows, how="u"):
        """In the file that was added last."""
        self.require("deletionVectors")
        data, name = vector(rows), uuid.uuid4()
        file = self.path / "ab" / f"deletion_vector_{name}.bin"
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(b"\1" + framed(vector([0])) + framed(data))
        where = {"u": "ab" + z85(name.bytes), "p": file.as_uri(), "i": z85(data)}[how]
        about = {"storageType": how, "pathOrInlineDv": where, "sizeInBytes": len(data)}
        about |= {} if how == "i" else {"offset": 1 + len(framed(vector([0])))}
        add = self.last("add")
        self.commit(
            {"remove": {"path": add["path"], "dataChange": True}},
            {"add": add | {"deletionVector": about | {"cardinality": len(rows)}}},
        )
        return file


class Iceberg:
    def __init__(self, folder, schema, partition=(), **properties):
        from pyiceberg.catalog.sql import SqlCatalog

        self.path = folder / "shop table"
        self.catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=str(folder))
        self.catalog.create_namespace("shop")
        self.table = self.catalog.create_table(
            "shop.orders", schema, f"file://{self.path}", properties=properties
        )
        for name in partition:
            with self.table.update_spec() as spec:
                spec.add_identity(name)

    def rows(self):
        return self.table.scan().to_arrow()

    def append(self, rows):
        self.table.append(rows)

    def delete(self, condition):
        self.table.delete(condition)

    def compact(self):
        """An overwrite with the same rows, which is then called what it is."""
        from pyiceberg.io.pyarrow import _dataframe_to_data_files

        rows, old = self.rows(), [task.file for task in self.table.scan().plan_files()]
        with self.table.transaction() as change, change.update_snapshot().overwrite() as update:
            for file in old:
                update.delete_data_file(file)
            for file in _dataframe_to_data_files(self.table.metadata, rows, self.table.io):
                update.append_data_file(file)
        self.rewrite(lambda about: about["snapshots"][-1]["summary"].update(operation="replace"))

    def expire(self):
        current = self.table.current_snapshot().snapshot_id
        old = [each.snapshot_id for each in self.table.snapshots() if each.snapshot_id != current]
        self.table.maintenance.expire_snapshots().by_ids(old).commit()

    def rewrite(self, change):
        path = self.table.metadata_location.removeprefix("file://")
        with open(path, "r+") as file:  # noqa: PTH123
            change(about := json.load(file))
            file.seek(0)
            file.truncate()
            json.dump(about, file)
        self.table.refresh()

    def mark_deleted(self, rows, how="positions"):
        """In the file that was added last."""
        from pyiceberg import manifest as m

        target = next(iter(self.table.scan().plan_files())).file
        file = self.path / "data" / f"deletes-{uuid.uuid4()}"
        if how == "puffin":
            blob, about = framed(vector(rows)), {"referenced-data-file": target.file_path}
            entry = {"type": "deletion-vector-v1", "fields": [], "properties": about, "offset": 4}
            entry |= {"snapshot-id": -1, "sequence-number": -1, "length": len(blob)}
            footer = json.dumps({"blobs": [entry]}).encode()
            ending = struct.pack("<II", len(footer), 0) + b"PFA1"
            file.write_bytes(b"PFA1" + blob + b"PFA1" + footer + ending)
        else:
            paths = ["another file"] + [target.file_path] * len(rows)
            pq.write_table(pa.table({"file_path": paths, "pos": [1, *rows]}), file)
        deletes = m.DataFile.from_args(
            content=m.DataFileContent(2 if how == "equality" else 1),
            file_path=f"file://{file}",
            file_format=m.FileFormat.PUFFIN if how == "puffin" else m.FileFormat.PARQUET,
            partition=target.partition,
            record_count=len(rows),
            file_size_in_bytes=file.stat().st_size,
        )
        deletes.spec_id = target.spec_id
        with self.table.transaction() as change, change.update_snapshot().fast_append() as update:
            update.append_data_file(deletes)
            writer = m.ManifestWriterV2
            before, writer.content = writer.content, lambda _: m.ManifestContent.DELETES
        writer.content = before
        return file
