"""--where, --query on files, and --skip-null-keys."""

import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.engine.loop import vouches_for
from tests.jobs import Impatient, InBatches, by_key, fitted, keyed_baskets, parquet

pytest_plugins = ["tests.databases"]

SALES = """id,code,sold,back,price,day,Customer ID
1,007,10,9,"2,5",2020-01-05,a
2,7,9,10,$3.5,2021-01-05 10:00,
3,A1,-1,NA,1,2019-01-01,b
"""


@pytest.fixture
def sales(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sales.csv").write_text(SALES)
    (tmp_path / "names.csv").write_text("code;name\n007;bond\n7;seven\n")
    return "sales.csv"


def rows_of(data, columns=None, **options):
    with sc.Source(data, **options).cursor() as cursor:
        return [tuple(r.values()) for b in cursor.read(columns) for r in b.data.to_pylist()]


def notices_of(job):
    return [each for each in job.status().warnings if "--skip-null-keys" in each]


@pytest.mark.parametrize(
    ("where", "codes"),
    [
        ("sold > 0", "007 7"),
        ('WHERE "Customer ID" IS NOT NULL;', "007 A1"),
        ("code = '007' -- exactly", "007"),
        ("code <> 7", "A1"),
        ("code NOT LIKE 'A%' AND code > 1", "007 7"),
        ("sold > back", "007"),
        ("sold * price BETWEEN 26 AND 40", "7"),
        ("coalesce(back, 0) < 10", "007 A1"),
        ("day >= '2020-01-05' AND year(day) < 2021", "007"),
    ],
)
def test_text_is_a_number_only_where_it_is_used_as_one(sales, where, codes):
    assert rows_of(sales, ["code"], where=where) == [(code,) for code in codes.split()]


@pytest.mark.parametrize(
    ("query", "rows"),
    [
        ("SELECT name FROM source JOIN 'names.csv' USING (code)", [("bond",), ("seven",)]),
        ("SELECT code, sold * 2 AS n FROM source WHERE n > 18", [("007", 20)]),
        ("SELECT max(sold), sum(sold) FROM source", [("10", 18)]),
        ("SELECT id FROM source QUALIFY sold = max(sold) OVER ()", [("1",)]),
        ("SELECT id FROM source GROUP BY id HAVING max(sold) > 9", [("1",)]),
        ("SELECT sold FROM source ORDER BY sold DESC LIMIT 1", [("10",)]),
        ("SELECT DISTINCT day[:4] FROM source", [("2019",), ("2020",), ("2021",)]),
        ("SELECT id FROM source WHERE sold < (SELECT avg(sold) FROM source)", [("3",)]),
    ],
)
def test_queries(sales, query, rows):
    assert rows_of(sales, query=query) == rows


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "sld > 0"}, "'sld'.*Did you mean 'sold'"),
        ({"where": "sold >"}, "not valid SQL"),
        ({"where": "code > 1"}, "code is used as a number, but holds 'A1'"),
        ({"where": "sold > 99"}, "No row of sales.csv meets"),
        ({"where": "sold > (SELECT 1 FROM source)"}, "one row at a time"),
        ({"query": "SELECT * FROM sales"}, "the table source"),
        ({"query": "DROP TABLE source"}, "takes one SELECT"),
        ({"query": "SELECT * FROM source, read_text('names.csv')"}, "by its path alone"),
        ({"where": "id = 2", "key": "Customer ID", "skip_null_keys": True}, "leaves none"),
        ({"key": "Customer ID", "item": "code"}, "skip_null_keys=True"),
    ],
)
def test_faults_are_named(sales, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.cluster(sales, sc.Clope(1.5), **options)


def test_a_readers_own_error_comes_through_a_query(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n" + "1,2\n" * 400 + "1,2,3\n")
    with pytest.raises(sc.InputError, match=r"^Line 402"):
        rows_of(tmp_path / "a.csv", query="SELECT * FROM source")


def test_a_fingerprint_covers_joined_files_and_not_the_time(sales, tmp_path):
    source = sc.Source(sales, query="FROM source JOIN read_csv('names.csv') USING (code)")
    with source.cursor() as cursor:
        before = cursor.fingerprint()
        assert vouches_for(source, cursor, before)
        (tmp_path / "names.csv").write_text("code;name\n7;other\n")
        assert not vouches_for(source, cursor, before)
    with sc.Source(sales, where="day < current_date").cursor() as cursor:
        assert cursor.fingerprint() is None


@pytest.mark.parametrize("query", [None, "SELECT * FROM sales"])
def test_a_database_filters_and_keyless_rows_are_counted(database, tmp_path, query):
    lines = {"who": [1, None, 2, None, 3], "what": list("abcd%"), "how many": [1, 1, 0, 0, 1]}
    database.create("sales", pa.table(lines))
    shape = {"query": query, "key": "who", "item": "what", "skip_null_keys": True}
    where = """"how many" > 0 OR what LIKE 'x:y%' -- note"""
    job = fitted(tmp_path / "job", sc.Source(database.data, where=where, **shape))
    assert list(by_key(job.labels())) == [1, 3]
    assert notices_of(job) == ["--skip-null-keys skipped 1 row with no 'who'."]
    with pytest.raises(sc.InputError, match="'how many'"):
        rows_of(database.data, query=query, where="how_many > 0")


def with_gaps(rows, first=0):
    """Every tenth row has no key."""
    table = keyed_baskets(rows, first=first)
    keys = [key if key % 10 else None for key in table["id"].to_pylist()]
    return table.set_column(0, "id", pa.array(keys)).append_column("n", table["id"])


def test_a_filtered_read_resumes_and_keeps_its_count(tmp_path):
    cursor = InBatches(with_gaps(400), 50)
    source = sc.Source(cursor, key="id", item="items", where="n >= 120", skip_null_keys=True)
    job = sc.Job(tmp_path / "job", source, sc.Clope(1.5))
    job._driver.work(Impatient(2))
    assert job.status().progress["stage"] == "read"
    job.run()
    assert list(by_key(job.labels())) == [n for n in range(120, 400) if n % 10]
    assert notices_of(job) == ["--skip-null-keys skipped 28 rows with no 'id'."]


def test_appends_refreshes_and_predictions_count_what_they_skip(tmp_path, caplog):
    parquet(tmp_path / "in/a.parquet", with_gaps(100))
    shape = {"key": "id", "item": "items", "where": "n % 100 < 50"}
    source = sc.Source(tmp_path / "in", skip_null_keys=True, **shape)
    fitted(tmp_path / "job", source)
    parquet(tmp_path / "in/b.parquet", with_gaps(100, first=100))
    job = fitted(tmp_path / "job", source, append_only=True)
    assert len(by_key(job.labels())) == 90
    assert notices_of(job) == ["--skip-null-keys skipped 10 rows with no 'id'."]
    parquet(tmp_path / "in/c.parquet", with_gaps(100, first=200)[:1])
    job = fitted(tmp_path / "job", source)
    assert notices_of(job) == ["--skip-null-keys skipped 11 rows with no 'id'."]
    caplog.clear()
    assert len(by_key(job.model.predict(sc.Source(tmp_path / "in", **shape)))) == 90
    assert "skipped 11 rows" in caplog.text


def test_a_compaction_does_not_double_filtered_rows(tmp_path):
    table = keyed_baskets(100)
    source = sc.Source(tmp_path / "in", item="items", where="id >= 60")
    old = parquet(tmp_path / "in/a.parquet", table)
    fitted(tmp_path / "job", source)
    old.rename(tmp_path / "in/b.parquet")
    job = fitted(tmp_path / "job", source, append_only=True)
    assert list(by_key(job.labels())) == list(range(40))


def test_blank_and_missing_keys_are_skipped_too():
    table = pa.table({"who": ["a", " ", "NA", None], "what": list("wxyz")})
    found = sc.cluster(
        table, sc.Clope(1.5), key="who", item="what", missing="NA", skip_null_keys=True
    )
    assert len(found.labels) == 1


def test_labels_do_not_overwrite_a_joined_file(sales):
    source = sc.Source(sales, query="FROM source JOIN 'names.csv' USING (code)")
    with pytest.raises(sc.InputError, match="source"):
        sc.Job("job", source, sc.Clope(1.5), output="names.csv").run()


def test_other_types_are_left_as_they_are():
    table = pa.table({"day": pa.array([0, 3], pa.date32()), "n": [2**60, 2**60 + 1]})
    query = "SELECT max(day) - min(day), max(n) - min(n) FROM source"
    assert rows_of(table, query=query) == [(3, 1)]
