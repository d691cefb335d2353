"""Fields of records, named as in `lines.sku`."""

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamclust as sc
from tests.jobs import by_key, fitted, keyed_baskets
from tests.sources.formats import writers as to

FLAT = keyed_baskets(200).select(["id", "items"])
ROWS = [
    {
        "id": row["id"],
        "lines": [
            {"no": 100 * row["id"] + at, "qty": at % 3, "unit": "kg", "sku": f"p{item}"}
            for at, item in enumerate(row["items"])
        ],
    }
    for row in FLAT.to_pylist()
]
TABLE = pa.Table.from_pylist(ROWS)


def database(save):
    with duckdb.connect(path := save("").with_name("shop.duckdb")) as connection:
        connection.register("given", TABLE).execute("CREATE TABLE orders AS FROM given")
    return path


SOURCES = {
    "parquet": lambda save: save(to.parquet(TABLE)),
    "json": lambda save: save(to.json_lines(ROWS)),
    "arrow": lambda save: save(to.arrow(TABLE)),
    "duckdb": database,
    "table": lambda save: TABLE,
    "relation": lambda save: duckdb.from_arrow(TABLE),
    "polars": lambda save: pl.from_arrow(TABLE),
    "pandas": lambda save: pd.DataFrame(ROWS),
    "pandas from arrow": lambda save: TABLE.to_pandas(),
}


@pytest.fixture(scope="module")
def expected():
    baskets = [[line["sku"] for line in row["lines"]] for row in ROWS]
    return sc.cluster(baskets, sc.Clope(1.5)).labels.tolist()


@pytest.mark.parametrize("name", SOURCES)
def test_a_field_gives_the_labels_of_a_list_column(name, save, tmp_path, expected):
    data = SOURCES[name](save)
    assert sc.inspect(data).suggested == ["--key", "id", "--item", "lines.sku"]
    job = fitted(tmp_path / "job", sc.Source(data, key="id", item="Lines.SKU"))
    assert [*by_key(job.labels()).values()] == expected
    assert by_key(job.model.predict(data)) == by_key(job.model.predict(TABLE))


def test_one_row_is_predicted_from_its_records():
    model = sc.cluster(sc.Source(TABLE, item="lines.sku"), sc.Clope(1.5)).model
    assert [model.predict_one(row) for row in ROWS] == [*by_key(model.predict(TABLE)).values()]
    assert len({model.predict_one(row) for row in ROWS}) > 1
    assert model.predict_one({"lines": None}) == model.predict_one({"lines": [{"qty": 1}]}) == -1


def test_inspect_shows_the_items():
    for source in (TABLE, sc.Source(TABLE, item="lines")):
        found = sc.inspect(source)
        assert found.source.item == "lines.sku"
        assert {*found.rows[0]["items"]} == {line["sku"] for line in ROWS[0]["lines"]}


def test_nulls_and_lists_at_any_depth():
    rows = [
        {"a": {"b": [{"c": [1, 2]}, None, {"c": None}, {"c": [3]}], "id": "x"}},
        {"a": {"b": None, "id": None}},
        {"a": None},
        {"a": {"b": [{"c": [4]}], "id": "y"}},
    ]
    table = pa.Table.from_pylist(rows[-1:] + rows)[1:]
    for data in (table, pd.DataFrame(rows)):
        found = to.read(data, item="a.b.c", attributes="a.id")
        assert found["a.b.c"] == [[1, 2, 3], None, None, [4]]
        assert found["a.id"] == ["x", None, None, "y"]


def test_the_keys_of_a_map():
    baskets = pa.array([[("tea", 2), ("saw", 1)], None], pa.map_(pa.string(), pa.int8()))
    assert to.read(pa.table({"m": baskets}), item="m.key")["m.key"] == [["tea", "saw"], None]


def test_a_field_of_several_types_in_a_data_frame():
    frame = pd.DataFrame({"lines": [[{"sku": 7}, {"sku": "7a"}], float("nan")]})
    assert to.read(frame, item="lines.sku")["lines.sku"] == [["7", "7a"], None]
    assert to.read(frame[:1], item="lines")["lines"] == [["['sku: 7']", "['sku: 7a']"]]


def test_a_column_of_that_very_name_wins():
    table = pa.table({"lines": [[{"sku": "inner"}]], "lines.sku": [["outer"]]})
    model = sc.cluster(sc.Source(table, item="lines.sku"), sc.Clope(1.5)).model
    assert model.cluster(0).occ == {"outer": 1}


def test_a_field_may_be_the_key_and_be_filtered(save, tmp_path):
    rows = [{"order": {"id": row["id"]}, "lines": row["lines"]} for row in ROWS]
    source = sc.Source(
        save(to.json_lines(rows)), key="order.id", item="lines.sku", where='"order".id < 50'
    )
    assert [*by_key(fitted(tmp_path / "job", source).labels())] == [*range(50)]


def test_an_append_is_not_fooled_by_a_compaction(save, tmp_path):
    source = sc.Source(tmp_path / "data", item="lines.sku")
    first = save(to.parquet(TABLE[:100]), "data/1")
    fitted(tmp_path / "job", source)
    first.unlink()
    save(to.parquet(TABLE), "data/2")
    assert fitted(tmp_path / "job", source, append_only=True).status().rows == 200


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"item": "lines"}, "Name one of its fields: 'lines.no', 'lines.qty'"),
        ({"item": "lines.skus"}, "Did you mean 'lines.sku'"),
        ({"exclude": "lines.sku"}, "only whole columns"),
        ({"key": "id"}, "whose fields `item` can name: 'lines.no'"),
    ],
)
def test_messages_name_the_fields(options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.cluster(sc.Source(TABLE, **options))
