import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamclust as sc
from streamclust.sources.files.text import json_lines
from tests.sources.formats import writers as to

pytestmark = pytest.mark.usefixtures("small_blocks")
#: Enough lines for several blocks.
MANY = 600


@pytest.mark.parametrize(
    ("early", "late", "expected"),
    [
        (1, 2.5, [1, 2.5]),
        (1, "007", ["1", "007"]),
        ("a", 7.0, ["a", "7"]),
        (True, 1, ["true", "1"]),
        (None, 3, [None, 3]),
        (2**53 + 1, 2, [2**53 + 1, 2]),
        (0.5, 2**53 + 1, ["0.5", "9007199254740993"]),
        (1, 2**64, ["1", "18446744073709551616"]),
        ("2024-01-01T10:00:00+02:00", "2024-01-02", ["2024-01-01T10:00:00+02:00", "2024-01-02"]),
        ("tea", ["tea", 1], [["tea"], ["tea", "1"]]),
        ([], [1], [[], [1]]),
        ([None, None], None, [[None, None], None]),
        ({"a": 1}, {"b": "x"}, [{"a": 1, "b": None}, {"a": None, "b": "x"}]),
        ({"a": 1}, [{"a": "x"}], [[{"a": "1"}], [{"a": "x"}]]),
        ({"b": 1, "a": 2}, "none", ['{"a": 2, "b": 1}', "none"]),
    ],
    ids=repr,
)
def test_a_late_type_changes_no_value(save, early, late, expected):
    values = to.read(save(to.json_lines([{"v": early}] * MANY + [{"v": late}])))["v"]
    assert values == [expected[0]] * MANY + [expected[1]]


def test_a_large_integer_after_floats_is_not_rounded(save):
    rows = [{"v": [{"n": n}]} for n in [1] * MANY + [2**53 + 1] + [1] * MANY + [0.5]]
    assert to.read(save(to.json_lines(rows)))["v"][MANY] == [{"n": "9007199254740993"}]


@pytest.mark.parametrize(
    "document",
    [
        {"a": {"0": 1, "1": 2}, "b": {"0": "x", "1": "y"}},
        {"columns": ["a"], "data": [[1], [2]]},
        {"results": [{"a": 1}, {"a": 2}]},
    ],
)
def test_a_table_on_one_line_is_not_taken_for_a_row(save, document):
    with pytest.raises(sc.InputError, match="is one JSON document"):
        to.read(save(json.dumps(document), "table.json"))
    assert to.read(save(json.dumps(document), "row.jsonl")) == {k: [v] for k, v in document.items()}


def test_mixed_types_are_told_of(save, caplog):
    to.read(save('{"a": {"b": 1}, "c": 1}\n{"a": {"b": "1"}, "c": 1.5}'))
    assert "values of 'a.b' have several types" in caplog.text


def test_keys_may_come_late_or_in_another_file(save, tmp_path):
    save(to.json_lines([{"a": 1}] * MANY + [{"b": "x"}]), "data/1")
    save("", "data/2")
    save('{"c": true, "a": 0.5}', "data/3")
    found = to.read(tmp_path / "data")
    last = {name: values[-3:] for name, values in found.items()}
    assert last == {"a": [1, None, 0.5], "b": [None, "x", None], "c": [None, None, True]}


def test_lines_of_lists_are_baskets(save):
    path = save('["tea", "milk"]\r\n\r\n[]\r\n[7]')
    assert sc.Source(path).cursor().basket_column == "items"
    assert to.read(path, baskets=True) == {"items": [["tea", "milk"], [], ["7"]]}


def test_an_object_of_endless_keys_is_not_a_column_for_each(save):
    found = to.read(save(to.json_lines({"v": {f"k{at}": 1}} for at in range(1_100))))
    assert found["v"][-1] == '{"k1099": 1}'


@pytest.mark.parametrize("first", [1, MANY])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"v": 1', "not a whole JSON value"),
        ('{"v":\n1}', "not a whole JSON value.*jq -c"),
        ('{"v": 1} {"v": 2}', "Extra data"),
        ('{"v": 1} null', "Extra data"),
        ("null", "not a JSON object"),
        ("[1]", "not a JSON object"),
        ('{"v": 1, "v": 2}', "the key 'v' twice"),
        ('{"v": "\\ud83d"}', "half of a character"),
        ('{"v": ' + "[" * 60 + "]" * 60 + "}", "nested more than 50 deep"),
        ('{"v": ' + "[" * 5_000, "nested more than 50 deep"),
    ],
    ids=lambda text: text[:18],
)
def test_a_bad_line_is_named(save, first, line, message):
    with pytest.raises(sc.InputError, match=f"Line {first + 1} of .*{message}"):
        to.read(save('{"v": 1}\n' * first + line + "\n"))


def test_endless_keys_are_refused(save):
    with pytest.raises(sc.InputError, match=r"Line 1 .* limit of 10,000 columns"):
        to.read(save(json.dumps(dict.fromkeys(range(10_001)))))


def test_a_file_of_that_name_is_not_taken_for_a_table(save):
    with pytest.raises(sc.InputError, match=r"Line 1 .* not a whole JSON value"):
        to.read(save('# export\n{"a": 1}\n', "rows.jsonl"))


def test_empty_brackets_alone_are_no_sign(save):
    assert to.read(save("{}\n{tea}\n"), no_header=True) == {"c0": ["{}", "{tea}"]}
    assert to.read(save('{}\n{"a": 1}\n')) == {"a": [None, 1]}


def test_takes_no_options_of_delimited_text(save):
    with pytest.raises(sc.InputError, match=r"is JSON Lines.*use `item`"):
        to.read(save('{"v": ["a"]}'), baskets=True)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text("a7\n")
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=2) | st.fixed_dictionaries({}, optional={"x": inner}),
    max_leaves=4,
)


@settings(max_examples=40)
@given(st.lists(VALUES, min_size=1, max_size=4))
def test_arrow_reads_as_python_does(save, monkeypatch, values):
    path = save(to.json_lines({"v": value} for value in values))
    with monkeypatch.context() as patch:
        patch.setattr("streamclust.sources.files.text.lines._BLOCK_CELLS", 1)
        json_lines._surveyed.cache_clear()
        fast = to.read(path)
        patch.setattr(json_lines, "_by_arrow", lambda *_: None)
        json_lines._surveyed.cache_clear()
        assert fast == to.read(path)
