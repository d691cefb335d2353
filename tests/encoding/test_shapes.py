"""Item columns, lists in cells, matrices and attributes: the same baskets in any shape."""

import csv
import json
import sqlite3
from collections import Counter
from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from streamclust.cli import main
from streamclust.encoding import lists, matrix
from streamclust.encoding.lists import ListForm
from tests.jobs import Impatient, InBatches, by_key, clusters_of, fitted, parquet

GROUPS = [
    ["green tea", "milk", "jam", "scones", "café", "sugar"],
    ["saw", "nails", "glue", "tape", 'ruler 12"', "drill"],
    ["kibble", "lead", "cat's bowl", "litter", "ball", "comb"],
]
PRODUCTS = [name for group in GROUPS for name in group]
_RANDOM = np.random.default_rng(0)
BASKETS = [_RANDOM.permutation(GROUPS[i % 3])[: 2 + i % 4].tolist() for i in range(60)]
COUNTRY = [["UK", "FR", "DE", None][i % 4] for i in range(60)]
SPEND = [10.5 + 40 * (i % 3) + i / 8 for i in range(60)]


def postgres(basket):
    return (
        "{" + ",".join(json.dumps(n, ensure_ascii=False) if " " in n else n for n in basket) + "}"
    )


def shape(name):
    """A table with `id`, `country` and `spend`, and the options that read its baskets."""
    rest = {"id": list(range(60)), "country": COUNTRY, "spend": SPEND}
    spelled = {"json": json.dumps, "python": repr, "postgres": postgres, "commas": ", ".join}
    cells = {"flags": (True, False), "counts": (3, 0), "amounts": (0.25, 0.0), "words": ("Y", "no")}
    if name == "list":
        return pa.table(rest | {"items": BASKETS}), {"item": "items"}
    if name in spelled:
        texts = [spelled[name](basket) for basket in BASKETS]
        return pa.table(rest | {"items": texts}), {"item": "items", "split": "items"}
    if name in cells:
        held = {p: [cells[name][p not in basket] for basket in BASKETS] for p in PRODUCTS}
        return pa.table(rest | held), {"matrix": True, "columns": PRODUCTS}
    if name == "columns":
        slots = {f"i{j}": [[*basket, None, None, None][j] for basket in BASKETS] for j in range(5)}
        return pa.table(rest | slots), {"item": ",".join(slots)}
    lines = [
        {"id": i, "sku": sku} | {n: None if j else rest[n][i] for n in ("country", "spend")}
        for i, basket in enumerate(BASKETS)
        for j, sku in enumerate(basket)
    ]
    return pa.Table.from_pylist(lines).take(np.arange(len(lines))[::-1]), {"item": "sku"}


SHAPES = "json python postgres commas flags counts amounts words columns lines".split()  # noqa: SIM905


def stored(table, kind, folder):
    rows = list(zip(*table.to_pydict().values(), strict=True))
    if kind == "parquet":
        return parquet(folder / "t.parquet", table, row_group_size=17)
    if kind == "csv":
        with (folder / "t.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([table.column_names, *rows])
        return folder / "t.csv"
    names = ", ".join('"' + name.replace('"', '""') + '"' for name in table.column_names)
    with closing(sqlite3.connect(folder / "t.db")) as db, db:
        db.execute(f"CREATE TABLE t ({names})")
        db.executemany(f"INSERT INTO t VALUES ({', '.join('?' * table.num_columns)})", rows)
    return folder / "t.db"


def occurrences(model):
    return sum((Counter(cluster.occ) for cluster in model.clusters), Counter())


def read(table, method=None, **options):
    return sc.cluster(sc.Source(table, **options), method or sc.Clope(1.5))


@pytest.fixture(scope="module")
def reference():
    return read(shape("list")[0], key="id", item="items", attributes="country")


@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_and_source_gives_the_same_labels(tmp_path, reference, name):
    table, options = shape(name)
    for data in [
        InBatches(table, 7),
        *(stored(table, k, tmp_path) for k in ("csv", "parquet", "db")),
    ]:
        found = read(data, key="id", attributes="country", **options)
        assert found.labels.tolist() == reference.labels.tolist()
        assert [list(c.occ.items()) for c in found.model.clusters] == [
            list(c.occ.items()) for c in reference.model.clusters
        ]
    expected = Counter(name for basket in BASKETS for name in basket)
    assert occurrences(read(table, key="id", **options).model) == expected


@pytest.mark.parametrize("name", ["commas", "counts", "columns", "lines"])
def test_predict_takes_the_fitted_shape_or_any_other(name):
    table, options = shape(name)
    model = read(table, key="id", attributes="country", **options).model
    expected = model.predict(table).read_all()
    assert expected["score"].to_numpy().min() > 0
    for other, said in map(shape, ["list", "json", "commas", "flags", "columns", "lines"]):
        assert model.predict(sc.Source(other, **said)).read_all() == expected


def test_numbers_are_attributes_in_every_shape():
    found = [
        read(
            table, sc.MinCEntropy(clusters=3), key="id", attributes=["country", "spend"], **options
        )
        for table, options in map(shape, ["list", "lines", "amounts", "columns"])
    ]
    assert len({tuple(each.labels) for each in found}) == 1
    assert len({each.model.clusters[0].columns[0].mean for each in found}) == 1


def test_a_method_for_categories_takes_numbers_only_in_ranges():
    table, options = shape("lines")
    with pytest.raises(sc.InputError, match=r"attribute 'spend'.*bin"):
        read(table, key="id", attributes="spend", **options)
    model = read(table, key="id", attributes="spend", bin="spend", **options).model
    assert sum(n for item, n in occurrences(model).items() if item.startswith("spend=")) == 60


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0]])
def test_lines_that_disagree(caplog, monkeypatch, order):
    monkeypatch.setattr("streamclust.encoding.outofcore._BATCH_ROWS", 1)
    lines = {
        "id": [1] * 4,
        "sku": list("aaab"),
        "to": ["UK", "UK", "FR", None],
        "n": [0, 9, 2, None],
    }
    table = pa.table(lines).take(order)
    options = {"key": "id", "item": "sku", "attributes": ["to", "n"], "numeric": "n"}
    [cluster] = read(InBatches(table, 1), sc.MinCEntropy(clusters=1), **options).model.clusters
    assert (set(cluster.occ), cluster.columns[0].mean) == ({"a", "b", "to=UK", "to=FR"}, 9)
    assert "disagree on 'to'" in caplog.text
    assert "disagree on 'n'" in caplog.text


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["a;b", " b ; ;c;", None, ""], [["a", "b"], ["b", "c"], [], []]),
        (["Salt, fine|Tea", "Tea|Jam"], [["Salt, fine", "Tea"], ["Tea", "Jam"]]),
        (["a\r\nb", "c"], [["a", "b"], ["c"]]),
        (["a;#b", "b;#a"], [["a", "b"], ["b", "a"]]),
        (["a b", "b a", "a", "b"], [["a", "b"], ["b", "a"], ["a"], ["b"]]),
        (["green tea", "black tea", "oat milk"], [["green tea"], ["black tea"], ["oat milk"]]),
        (["Fruit (figs, pears), Tea", "Tea"], [["Fruit (figs, pears)", "Tea"], ["Tea"]]),
        (['"a, b", "say ""c""", 12" rule'], [["a, b", 'say "c"', '12" rule']]),
        (["'tis, kid's", "[new] a, b"], [["'tis", "kid's"], ["[new] a", "b"]]),
        ([json.dumps(["é😀€", "a,\\b", None, 7]), "[]"], [["é😀€", "a,\\b", "7"], []]),
        (["['a', \"b's\", None]", "('c',)", "set()"], [["a", "b's"], ["c"], []]),
        (['{a b,"c,\\"d",NULL,"NULL"}', "{}"], [["a b", 'c,"d', "NULL"], []]),
        (["['a b' 'c'\n 'd']"], [["a b", "c", "d"]]),
        (['["green tea"]'], [["green tea"]]),
        (['c("a", "b")', "frozenset({'a', 'c'})", "d"], [["a", "b"], ["a", "c"], ["d"]]),
    ],
)
def test_lists_are_read_as_they_are_written(cells, expected):
    text = pa.array(cells)
    starts, values = lists.lists_in(text, "x", lists.detect(text))
    assert pa.LargeListArray.from_arrays(starts, values).to_pylist() == expected


def test_any_text_is_split_within_its_bounds():
    rng, signs = np.random.default_rng(0), list("a\\u0x\"'[]{}(), é")
    text = pa.array(["".join(rng.choice(signs, rng.integers(9))) for _ in range(5_000)])
    for form in (ListForm(",", True), ListForm(" ", True), ListForm("a"), ListForm(", ")):
        (starts, values), _ = lists.split(text, form)
        values.validate(full=True)
        assert starts[-1] == len(values) <= text.nbytes


def test_a_survey_has_several_answers_beside_other_columns(tmp_path):
    table = pa.table({"age": ["young", "old"] * 30, "buys": [";".join(b) for b in BASKETS]})
    job = fitted(tmp_path, sc.Source(table, split="buys"))
    counts = occurrences(job.model)
    assert set(counts) == {"age=young", "age=old", *(f"buys={name}" for name in PRODUCTS)}
    assert all(c.subspace is None for c in job.model.clusters)
    listed = table.set_column(1, "buys", pa.array(BASKETS))
    assert occurrences(read(listed, split="buys").model) == counts
    assert job.model.predict(listed).read_all() == job.model.predict(table).read_all()


def test_the_separator_is_kept_with_the_job(tmp_path):
    path = parquet(tmp_path / "t.parquet", pa.table({"x": ["Salt, fine;Tea", "Tea;Jam"]}))
    source = sc.Source(path, item="x", split="x")
    model = fitted(tmp_path / "job", source).model
    later = pa.table({"x": ["Salt, fine", "Salt, fine"]})
    assert model.predict(later).read_all()["score"].to_numpy().min() > 0
    parquet(path, later)
    job = fitted(tmp_path / "job", source)
    assert occurrences(job.model) == {"Salt, fine": 2}
    assert "no longer seem to be written" in " ".join(job.status().warnings)
    assert set(occurrences(read(later, item="x", split="x", separator="l").model)) == {
        "Sa",
        "t, fine",
    }


def test_a_matrix_cell_is_held_unless_zero_false_or_empty():
    no = [
        "0",
        "0.0",
        "-0",
        "0,00",
        "$0.00",
        "0 €",
        "0e0",
        "FALSE",
        "No",
        " n ",
        "",
        None,
        "NA",
        "-",
    ]
    yes = ["1", "0.01", "-2", "0,5", "$10.00", "1e-9", "TRUE", "yes", "x", "100"]
    text = pa.array(no + yes)
    for cells in (text, text.dictionary_encode(), text.cast(pa.string_view())):
        assert matrix.held(cells).tolist() == [False] * len(no) + [True] * len(yes)
    numbers = pa.array([0, None, float("nan"), 9, -1.5])
    for cells in (numbers, numbers.cast(pa.string())):
        assert matrix.held(cells, ["9"]).tolist() == [False, False, False, False, True]


def test_a_matrix_warns_of_columns_that_are_no_items(caplog):
    read(shape("counts")[0], matrix=True, key="id")
    assert "in 'country'" in caplog.text
    assert "holds 'spend'" in caplog.text
    caplog.clear()
    read(shape("words")[0], matrix=True, key="id", exclude=["country", "spend"])
    assert "matrix" not in caplog.text


def test_a_matrix_gains_products_in_an_append(tmp_path):
    parquet(tmp_path / "t.parquet", pa.table({"id": [1, 2], "a": [1, 1], "b": [0, 1]}))
    source = sc.Source(tmp_path / "t.parquet", key="id", matrix=True)
    fitted(tmp_path / "job", source)
    parquet(tmp_path / "t.parquet", pa.table({"id": [3], "a": [1], "c": [2]}))
    job = fitted(tmp_path / "job", source, append_only=True)
    assert occurrences(job.model) == {"a": 3, "b": 1, "c": 1}


@pytest.mark.parametrize("name", ["python", "lines"])
def test_attributes_last_through_pauses_and_appends(tmp_path, reference, name):
    table, options = shape(name)
    options |= {"key": "id", "attributes": "country"}
    job = sc.Job(tmp_path / "paused", sc.Source(InBatches(table, 25), **options), sc.Clope(1.5))
    while job._run(Impatient()).state == "paused":
        pass
    assert list(by_key(job.labels()).values()) == reference.labels.tolist()
    source = sc.Source(tmp_path / "t.parquet", **options)
    for rows, append in ((20, False), (40, True), (60, False)):
        parquet(tmp_path / "t.parquet", table.filter(table["id"].to_numpy() < rows))
        job = fitted(tmp_path / "job", source, append_only=append)
    assert occurrences(job.model) == occurrences(reference.model)
    assert job.status().runs[-1]["updated"] == 0


def test_item_columns_on_the_command_line(tmp_path):
    path = parquet(
        tmp_path / "t.parquet", pa.table({"a": ["x"], "b": ["y"], "a,b": ["z"], "k": [1]})
    )
    for n, (flags, items) in enumerate(
        [("--item a --item b", "xy"), ("--item b,a", "xy"), ("--item a,b", "z")]
    ):
        job = tmp_path / str(n)
        command = ["fit", str(path), "--job", str(job), "--key", "k", "--method", "clope"]
        assert main([*command, *flags.split()]) == 0
        assert set(occurrences(sc.Job.open(job).model)) == set(items)


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({"attributes": "country"}, None, "beside a basket's items"),
        ({"item": "items", "matrix": True}, None, "cannot go with"),
        ({"item": "items", "key": "id", "attributes": "id"}, None, "one role"),
        ({"item": "items", "key": "id", "split": "country"}, None, "not read as items"),
        ({"separator": ";"}, None, "name the columns of lists"),
        ({"split": "items"}, sc.Subcad(clusters=2), "several values"),
        ({"matrix": True}, sc.Subcad(clusters=2), "baskets have no columns"),
        ({"split": "items"}, sc.MinCEntropy(clusters=2, kernel="gaussian"), "baskets or lists"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, method, message):
    with pytest.raises(sc.InputError, match=message):
        read(shape("json")[0], method, **options)


@pytest.mark.parametrize("cell", ['[{"sku": "a"}]', '{"a": 1}', "{{a,b},{c,d}}", "[('a', 1)]"])
def test_records_are_not_taken_for_lists(cell):
    with pytest.raises(sc.InputError, match="records or lists of lists"):
        read(pa.table({"x": [cell]}), item="x", split="x")


def test_the_limits_hold(monkeypatch):
    monkeypatch.setattr("streamclust.encoding.encoder.MOST_ITEMS_A_BASKET", 4)
    for table, options in map(shape, ["json", "flags", "columns"]):
        with pytest.raises(sc.InputError, match="over 4 distinct items"):
            read(table, **options)
    monkeypatch.setattr("streamclust.encoding.choosing.MOST_COLUMNS", 4)
    for table, options in map(shape, ["flags", "columns"]):
        with pytest.raises(sc.InputError, match="the limit is 4"):
            read(table, **options)


@pytest.mark.parametrize(
    ("cells", "missing"),
    [
        (["0.0", "1.0", "0.00"], "0"),
        ([0, 1, 0], "0.0"),
        ([False, True, False], "False"),
        (["FALSE", "TRUE", "FALSE"], "false"),
    ],
)
def test_missing_matches_a_value_however_it_is_written(caplog, cells, missing):
    assert occurrences(read(pa.table({"x": cells}), missing=missing).model).total() == 1
    assert "No cell" not in caplog.text


def test_a_missing_value_that_no_cell_equals_is_warned_of(caplog):
    table = pa.table({"x": ["a;b", "NAME;?", "No; none"], "y": [1, 2, 99]})
    model = read(InBatches(table, 1), split="x", missing=["NA", "?", "99", "No; none"]).model
    assert set(occurrences(model)) == {"x=a", "x=b", "x=NAME", "y=1", "y=2"}
    assert "'NA', so it had no effect" in caplog.text
    assert "'?'" not in caplog.text


@pytest.mark.parametrize(("own", "telling"), [(0.0, True), (0.5, False)])
def test_neither_many_items_nor_few_attributes_drown_the_other(tmp_path, own, telling):
    rng = np.random.default_rng(1)
    groups, items = rng.integers(3, size=450), rng.integers(600, size=(450, 50))
    items = np.where(rng.random(items.shape) < own, items // 3 * 3 + groups[:, None], items)
    to, spend = (groups, groups) if telling else rng.integers(3, size=(2, 450))
    columns = {"to": np.array(["UK", "FR", "DE"])[to], "spend": 4 * spend + rng.normal(size=450)}
    table = pa.table({"items": items.tolist()} | columns)
    source = sc.Source(table, item="items", attributes=list(columns))
    job = fitted(tmp_path, source, sc.MinCEntropy(clusters=3))
    assert adjusted_rand_score(groups, clusters_of(job)) > 0.9
    assert adjusted_rand_score(groups, job.model.predict(table).read_all()["cluster"]) > 0.9
    source = sc.Source(table[10:], item="items", attributes=list(columns))
    job = fitted(tmp_path, source, sc.MinCEntropy(clusters=3))
    assert adjusted_rand_score(groups[10:], clusters_of(job)) > 0.9


def test_an_array_may_be_a_matrix():
    model = read(np.array([[2, 0, 1], [0, 0, 3]]), matrix=True).model
    assert occurrences(model) == {"c0": 1, "c2": 2}
    assert model.predict(np.array([[0, 0, 5]])).read_all()["score"][0].as_py() == 1
