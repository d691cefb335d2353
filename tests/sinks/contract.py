"""What every sink must do.

Subclass `SinkContract` under a name that starts with `Test`, set its switches, and supply the
fixture `destination`: a `Destination` at which nothing has been published yet.
"""

import datetime
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from streamclust.sinks.base import Sink

KEYS = {
    "integer": pa.array([-(2**63), 0, 2**63 - 1]),
    "text": pa.array(["007", "7", "NA", 'a,"b"', "it's", "two\nlines", "a\tb", "\\N", "日本🙂"]),
    "uuid": pa.array([uuid.UUID(int=n).bytes for n in (1, 2**127 + 10)], pa.uuid()),
    "date": pa.array([datetime.date(1969, 12, 31), datetime.date(2024, 2, 29)]),
    "timestamp": pa.array([datetime.datetime(2024, 2, 29, 1, 2, 3, n) for n in (1, 999_999)]),
    "decimal": pa.array([Decimal("-0.50"), Decimal("12345678.25")], pa.decimal128(12, 2)),
    "binary": pa.array([b"\x00\xff", b"a,b\n", b"\\"]),
}


@dataclass
class Destination:
    sink: Sink
    #: What another reader sees now, as an Arrow table in any order, or None if nothing is there.
    read: Callable[[], pa.Table | None]
    #: The names of any temporary files or tables.
    leftovers: Callable[[], list[str]]


class Paused(BaseException):
    pass


def labels(rows, shift=0):
    row = np.arange(rows)
    return pa.table({"row": row, "cluster": ((row + shift) % 5 - 1).astype(np.int32)})


def stream(table, midway=lambda: None):
    def batches():
        half = len(table) // 2
        yield from table.slice(0, half).to_batches(10_000)
        midway()
        yield from table.slice(half).to_batches(10_000)

    return pa.RecordBatchReader.from_batches(table.schema, batches())


def as_text(value):
    return value.hex() if isinstance(value, bytes) else str(value)


class SinkContract:
    #: Values are read back as text: bytes in hexadecimal, anything else as `str` gives it.
    all_text = False
    #: Rows are read back in the order in which they were written.
    keeps_order = False

    def assert_holds(self, destination, table):
        found = destination.read()
        assert found.column_names == table.column_names
        rows, wanted = ([tuple(row.values()) for row in t.to_pylist()] for t in (found, table))
        if self.all_text:
            rows, wanted = ([tuple(map(as_text, row)) for row in each] for each in (rows, wanted))
        assert rows == wanted if self.keeps_order else sorted(rows) == sorted(wanted)

    def test_checking_writes_nothing(self, destination):
        destination.sink.check()
        assert destination.sink.name
        assert destination.read() is None
        assert destination.leftovers() == []

    @pytest.mark.parametrize("rows", [0, 1, 25_000])
    def test_publishes_every_row(self, destination, rows):
        destination.sink.publish(stream(labels(rows)), ("row",))
        self.assert_holds(destination, labels(rows))
        assert destination.leftovers() == []

    def test_replaces_what_it_published_before(self, destination):
        destination.sink.publish(stream(labels(50)), ("row",))
        destination.sink.check()
        destination.sink.publish(stream(labels(20, shift=1)), ("row",))
        self.assert_holds(destination, labels(20, shift=1))
        assert destination.leftovers() == []

    @pytest.mark.parametrize("kind", KEYS)
    def test_keeps_keys(self, destination, kind):
        table = pa.table({"key": KEYS[kind], "cluster": labels(len(KEYS[kind]))["cluster"]})
        destination.sink.publish(stream(table), ("key",))
        self.assert_holds(destination, table)

    def test_takes_a_composite_key_with_awkward_names_and_a_score(self, destination):
        key = {"Order No": [1, 1, 2], 'se"lect, a.b': ["a", "b", "a"]}
        table = pa.table({**key, "cluster": labels(3)["cluster"], "score": [0.1, -2.5, 1 / 3]})
        destination.sink.publish(stream(table), tuple(key))
        self.assert_holds(destination, table)

    def test_readers_see_the_old_labels_until_the_end(self, destination):
        destination.sink.publish(stream(labels(10)), ("row",))
        new = labels(25_000, shift=1)
        watched = stream(new, lambda: self.assert_holds(destination, labels(10)))
        destination.sink.publish(watched, ("row",))
        self.assert_holds(destination, new)

    @pytest.mark.parametrize("error", [Paused(), OSError("the spool is gone")], ids=repr)
    @pytest.mark.parametrize("existing", [False, True])
    def test_a_failure_passes_through_and_changes_nothing(self, destination, existing, error):
        def fail():
            raise error

        if existing:
            destination.sink.publish(stream(labels(10)), ("row",))
        with pytest.raises(type(error)) as raised:
            destination.sink.publish(stream(labels(25_000, shift=1), fail), ("row",))
        assert raised.value is error
        if existing:
            self.assert_holds(destination, labels(10))
        else:
            assert destination.read() is None
        assert destination.leftovers() == []
        destination.sink.publish(stream(labels(5, shift=2)), ("row",))
        self.assert_holds(destination, labels(5, shift=2))
