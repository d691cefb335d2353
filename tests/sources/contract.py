"""What every cursor must do.

Subclass `CursorContract` under a name that starts with `Test`, set its switches, and supply the
fixture `load`: a function that stores an Arrow table and returns a function that opens a new
cursor on it. Each table has a unique `id` column, and `load` is called once a test.
"""

import copy
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

AWKWARD = ["007", "7", "NA", "null", "t", "a,b", 'say "hi"', "it's", "two\nlines", "a\tb", "\\N"]
AWKWARD += ["back\\slash", "#1", "=1+1", "100%", "naïve", "日本語", "🙂", None]


def sample(rows):
    """Ids in no order, and a `shop` that repeats."""
    ids = np.random.default_rng(0).permutation(rows)
    colours = pa.array(["red", "green", None, "blue"]).take(ids % 4)
    return pa.table({"id": ids, "shop": ids // 7, "colour": colours})


def rows_of(batches):
    columns = ([column.to_pylist() for column in batch.data.columns] for batch in batches)
    return [row for each in columns for row in zip(*each, strict=True)]


class CursorContract:
    #: Every column arrives as text.
    all_text = False
    #: Rows come in the order of the key, not in the order in which they were stored.
    key_ordered = False
    #: Batches have positions at which a new cursor goes on.
    reopens = True
    #: A column can hold lists.
    lists = True
    #: Enough rows for at least three batches.
    many = 140_000

    def expected(self, table, key=("id",)):
        if self.key_ordered:
            table = table.sort_by([(name, "ascending") for name in key])
        columns = [c.cast(pa.string()) if self.all_text else c for c in table.columns]
        return list(zip(*[column.to_pylist() for column in columns], strict=True))

    def test_describes_itself(self, load):
        with load(sample(20))() as cursor:
            assert cursor.schema.names == ["id", "shop", "colour"]
            assert cursor.name
            assert set(cursor.primary_key) <= {"id"}
            assert cursor.basket_column is None

    def test_batches_have_the_types_of_the_schema(self, load):
        with load(sample(20))() as cursor:
            batches = list(cursor.read(key=["id"]))
            assert batches
            for batch in batches:
                batch.data.validate(full=True)
                kinds = batch.data.schema.types
                plain = [k.value_type if pa.types.is_dictionary(k) else k for k in kinds]
                assert plain == cursor.schema.types

    def test_reads_every_row_once_in_order(self, load):
        table = sample(self.many)
        with load(table)() as cursor:
            batches = list(cursor.read(key=["id"]))
        assert len(batches) >= 3
        assert rows_of(batches) == self.expected(table)
        shares = [batch.progress for batch in batches if batch.progress is not None]
        assert shares == sorted(shares)
        assert all(0 <= share <= 1 for share in shares)

    def test_gives_the_named_columns_in_their_order(self, load):
        table = sample(20)
        with load(table)() as cursor:
            batches = list(cursor.read(["colour", "id"], key=["id"]))
        assert batches[0].data.schema.names == ["colour", "id"]
        assert rows_of(batches) == self.expected(table.select(["colour", "id"]))

    def test_reads_without_a_key(self, load):
        table = sample(20)
        with load(table)() as cursor:
            assert sorted(rows_of(cursor.read())) == sorted(self.expected(table))

    def test_keeps_awkward_names_and_values(self, load):
        names = ["Two Words", "select", 'a"b', "a.b", "größe"]
        table = pa.table({"id": range(len(AWKWARD)), **dict.fromkeys(names, AWKWARD)})
        with load(table)() as cursor:
            assert cursor.schema.names == table.column_names
            assert rows_of(cursor.read(table.column_names, key=["id"])) == self.expected(table)

    def test_keeps_lists(self, load):
        baskets = [["a", "b", "a"], [], ["007"], AWKWARD[:-1]]
        cells = baskets if self.lists else ["|".join(basket) or None for basket in baskets]
        table = pa.table({"id": range(len(cells)), "tags": cells})
        with load(table)() as cursor:
            assert rows_of(cursor.read(key=["id"])) == self.expected(table)

    def test_a_column_may_start_with_nulls(self, load):
        late = pa.array([None] * (self.many - 1) + ["x"], pa.string())
        table = pa.table({"id": range(self.many), "late": late})
        with load(table)() as cursor:
            assert rows_of(cursor.read(key=["id"])) == self.expected(table)

    def test_an_empty_source_yields_no_rows(self, load):
        with load(sample(20).slice(0, 0))() as cursor:
            assert cursor.schema.names == ["id", "shop", "colour"]
            assert rows_of(cursor.read(key=["id"])) == []

    @pytest.mark.parametrize("key", [["id"], ["shop"], ["shop", "id"]], ids="+".join)
    def test_a_position_gives_exactly_the_rows_after_it(self, load, key):
        reopen = load(sample(self.many))
        with reopen() as cursor:
            read = [(b, copy.deepcopy(b.position)) for b in cursor.read(["shop", "id"], key=key)]
            fingerprint = json.loads(json.dumps(cursor.fingerprint()))
        assert all(batch.position == then for batch, then in read)
        stops = [at for at, (batch, _) in enumerate(read) if batch.position is not None]
        assert bool(stops) == self.reopens
        for at in sorted({*stops[:1], *stops[len(stops) // 2 :][:1], *stops[-1:]}):
            position = json.loads(json.dumps(read[at][1]))
            with reopen() as cursor:
                assert cursor.fingerprint() == fingerprint
                rest = rows_of(cursor.read(["shop", "id"], key=key, position=position))
            after = rows_of(batch for batch, _ in read[at + 1 :])
            if self.key_ordered and key == ["shop"]:
                # Rows that share a key may come in any order.
                assert [row[0] for row in rest] == [row[0] for row in after]
                rest, after = sorted(rest), sorted(after)
            assert rest == after

    def test_a_read_on_another_thread_can_be_abandoned(self, load):
        table = sample(self.many)
        reopen = load(table)
        with reopen() as cursor, ThreadPoolExecutor(1) as thread:
            batches = cursor.read(key=["id"])
            first = thread.submit(next, batches).result()
            cursor.interrupt()
            thread.submit(batches.close).result()
        cursor.close()
        assert rows_of([first]) == self.expected(table)[: first.data.num_rows]
        with reopen() as cursor:
            assert sum(batch.data.num_rows for batch in cursor.read(key=["id"])) == self.many
