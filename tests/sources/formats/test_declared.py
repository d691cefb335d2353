"""ARFF and SPMF, whose files declare their columns or their items."""

import datetime as dt

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamclust as sc
from streamclust.sources.files.text.arff import ArffCursor
from tests.jobs import fitted
from tests.sources.formats import writers as to

HEADER = """\
% A title, 'with a quote
@RELATION 'the weather'

@attribute outlook { sunny, 'light rain', "a,b", over cast } % a remark
@Attribute\t'wind speed'\tREAL [0, 99]
@attribute days integer
@attribute note string
@attribute seen date 'yyyy-MM-dd HH:mm'
@DATA
"""
SEEN = dt.datetime(2024, 1, 2, 3, 4)


def rows(path, **options):
    return list(zip(*to.read(path, **options).values(), strict=True))


def test_declared_names_and_types(save):
    schema = sc.Source(save(HEADER)).cursor().schema
    assert schema.names == ["outlook", "wind speed", "days", "note", "seen"]
    assert [*map(str, schema.types)] == ["string", "double", "int64", "string", "timestamp[s]"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("sunny,1.5,2,007,'2024-01-02 03:04'", ("sunny", 1.5, 2, "007", SEEN)),
        ("'light rain' , +1e1 , 2.0 , '?' , ?", ("light rain", 10, 2, "?", None)),
        ("?,?,?,?,?", (None,) * 5),
        ("over cast,1,2,it's,?", ("over cast", 1, 2, "it's", None)),
        ("sunny,1,2,'x,y',?", ("sunny", 1, 2, "x,y", None)),
        (r""" "a,b",1,2,'it\'s\n50\%',? % remark""", ("a,b", 1, 2, "it's\n50%", None)),
        ("sunny\t1\t2\tx\t?", ("sunny", 1, 2, "x", None)),
        ("sunny 1  2 'x, y' ?", ("sunny", 1, 2, "x, y", None)),
        ("sunny,1,2,x,?, {0.5}", ("sunny", 1, 2, "x", None)),
        ("{}", ("sunny", 0, 0, None, None)),
        ("{0 'a,b', 2 ?, 3 'x}'}", ("a,b", 0, None, "x}", None)),
        ("{ 4 '2024-01-02 03:04',1 7 }, {2}", ("sunny", 7, 0, None, SEEN)),
    ],
)
def test_arff_rows(save, line, expected):
    assert rows(save(f"{HEADER}{line}\n%\n\n{line}")) == [expected] * 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sunny,1,2,x", "has 4 values, but the file declares 5"),
        ("sunny,,2,x,?", "cannot be read from"),
        ("sunny,1,2,'x,?", "cannot be read from"),
        ("Sunny,1,2,x,?", "gives 'outlook' the value 'Sunny', which is not among those declared"),
        ("sunny,NA,2,x,?", "gives 'wind speed' the value 'NA', which is not a number"),
        ("sunny,1,2.5,x,?", "not a whole number"),
        ("sunny,1,2,x,2024", "not a date"),
        ("{5 1}", "from 0 to 4"),
        ("{1 1, 1 2}", "each value once"),
        ("{1 1, 2", "cannot be read from"),
        ("{1 1, 2 2,", "cannot be read from"),
    ],
)
def test_a_bad_arff_row_is_named(save, small_blocks, line, message):
    good = "sunny,1,2,x,?\n" * 300
    with pytest.raises(sc.InputError, match=f"Line 310 of .* {message}"):
        rows(save(f"{HEADER}{good}{line}\n{good}"))


@given(st.lists(st.text("a ,'\"\\?%{}\tn", min_size=1, max_size=4), min_size=2, max_size=2))
def test_the_fast_way_reads_as_the_careful_one(save, monkeypatch, cells):
    def outcome():
        try:
            return rows(path)
        except sc.InputError as error:
            return str(error)

    head = "@relation r\n@attribute a string\n@attribute b string\n@data\n"
    for line in (",".join(cells), "'{}',{}".format(*cells)):
        path = save(head + line)
        fast = outcome()
        with monkeypatch.context() as patch:
            patch.setattr(ArffCursor, "_regular", lambda *_: None)
            assert outcome() == fast


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("@DATA\n", "", "truncated"),
        ("string", "relational", "Line 7 .* declares 'note' as 'relational'"),
        ("note", "days", "More than one column"),
        ("@attribute days", "@atribute days", "Line 6 .* neither"),
    ],
)
def test_a_bad_declaration_is_named(save, old, new, message):
    with pytest.raises(sc.InputError, match=message):
        rows(save(HEADER.replace(old, new)))


def test_nominal_numbers_are_categories(save):
    head = f"@relation r\n@attribute a {set(range(20))}\n@attribute b numeric\n@data\n"
    path = save(
        "% licence\n" * 900 + head + "".join(f"{n * 7 % 20},{n * 7 % 20}\n" for n in range(99))
    )
    assert [column["role"] for column in sc.inspect(path).columns] == ["category", "number"]
    told = sc.inspect(sc.Source(path, numeric="a"))
    assert [column["role"] for column in told.columns] == ["number", "number"]


NAMED = "@CONVERTED_FROM_TEXT\n@ITEM=1=green tea\n@ITEM=2=a=b\n1 2 \n% note\n\n2\t3\n@ITEM=3=saw\n"


@pytest.mark.parametrize("baskets", [True, False])
def test_spmf_names_its_items_wherever_the_names_stand(save, baskets):
    assert to.read(save(NAMED), baskets=baskets) == {
        "items": [["green tea", "a=b"], ["a=b", "saw"]]
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("@ITEM=1=tea\n@ITEM=2=tea\n1 2 3", ["tea (1)", "tea (2)", "3"]),
        ("% numbers only\n1 2 3", ["1", "2", "3"]),
        ("1 2 -1 3 -1 -2\n", ["1", "2", "3"]),
        ("@ITEM=-1=|\n@ITEM=1=tea\n<0> 1 -1 <5> 12 -1 -2\n", ["tea", "12"]),
        ("1 2 3:30:5 10 15\n", ["1", "2", "3"]),
        ("1 10:30:15 7\n", ["1", "10:30:15", "7"]),
        ("@bob,@eve\n", ["@bob", "@eve"]),
    ],
)
def test_spmf_dialects(save, text, expected):
    assert to.read(save(text), baskets=True) == {"items": [expected]}


@pytest.mark.parametrize(
    ("line", "message"), [("1,2", "holds '1,2'"), ("@ITEM=1=saw", "'green tea' already")]
)
def test_a_bad_spmf_line_is_named(save, line, message):
    with pytest.raises(sc.InputError, match=f"Line 9 of .*{message}"):
        to.read(save(NAMED + line))


def test_an_older_job_does_not_change_its_way_for_a_bad_file(save):
    with pytest.raises(sc.InputError, match="could be separated by"):
        to.read(save("@ITEM=1=a,b\n@ITEM=2=c;d\n1 2\n"), baskets=True, _discerning=0)
    assert to.read(save(to.arff(pa.table({"a": [1], "b": [2]}))), _discerning=0)["a"] == [1]


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("text", [NAMED, "@relation r\n@attribute a {x}\n@data\nx\nx\n"])
def test_an_older_job_keeps_its_items_until_it_is_refitted(
    tmp_path, save, monkeypatch, level, text
):
    def job(**options):
        source = sc.Source(path, baskets=True, delimiter="space")
        return fitted(tmp_path / "job", source, **options)

    def has_declarations(job):
        return any("@" in item for cluster in job.model.clusters for item in cluster.occ)

    path = save(text)
    with monkeypatch.context() as patch:
        patch.setattr(sc.Source, "_discerning", level)
        rows = job().status().rows
    assert job().status().rows == rows > 2
    assert has_declarations(sc.Job.open(tmp_path / "job"))
    assert len(job().model.predict(path).read_all()) == rows
    assert job(refit=True).status().rows == 2
    assert not has_declarations(sc.Job.open(tmp_path / "job"))
