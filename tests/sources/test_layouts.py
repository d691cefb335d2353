"""Headers of several rows, basket lines in quotes, and arrays that are tables."""

import numpy as np
import pandas as pd
import pytest

import streamclust as sc
from streamclust.store.settings import source_settings
from tests.jobs import fitted

QUALTRICS = 'StartDate,ResponseId,Q1\nStart Date,Response ID,"Cook,\nor not?"\n'
IMPORT_IDS = ",".join(f'"{{""ImportId"":""{name}""}}"' for name in "abc") + "\n"
ANSWERS = "".join(f"2025-03-0{n},R_{n},{'Daily' if n % 2 else 'Never'}\n" for n in range(1, 9))
MONKEY = "Respondent ID,Cook?,Own?,,\n,Response,Kettle,Drill,Dog\n"
TICKS = "".join(f"{n},Daily,Kettle,,\n{n + 1},Never,,Drill,Dog\n" for n in range(0, 8, 2))
OPTIONS = ["Own? - Kettle", "Own? - Drill", "Own? - Dog"]


def read(data, **options):
    with sc.Source(data, **options).cursor() as cursor:
        return cursor.schema.names, [row for batch in cursor for row in batch.data.to_pylist()]


@pytest.fixture
def file(tmp_path):
    def write(text, name="a.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("head", "body", "rows", "names"),
    [
        (QUALTRICS + IMPORT_IDS, ANSWERS, None, ["StartDate", "ResponseId", "Q1"]),
        (QUALTRICS + IMPORT_IDS, ANSWERS, 3, ["StartDate", "ResponseId", "Q1"]),
        (QUALTRICS, ANSWERS, None, ["StartDate", "ResponseId", "Q1"]),
        (MONKEY, TICKS, None, ["Respondent ID", "Cook?", *OPTIONS]),
        (MONKEY, TICKS, 2, ["Respondent ID", "Cook?", *OPTIONS]),
        ("Our survey\n\n" + MONKEY, TICKS, None, ["Respondent ID", "Cook?", *OPTIONS]),
        (MONKEY.upper(), TICKS[1:], None, ["RESPONDENT ID", "COOK?", *map(str.upper, OPTIONS)]),
        ("Our survey\nBy: us\n" + MONKEY, TICKS, None, ["Respondent ID", "Cook?", *OPTIONS]),
        ("No,Cook?,Own?,,\n,,Kettle,Drill,Dog\n", TICKS, None, ["No", "Cook?", *OPTIONS]),
        (
            "Respondent ID,Rate,,,\n,a,b,c,c\n",
            "".join(f"{n},1,2,3,4\n" for n in range(8)),
            None,
            ["Respondent ID", "Rate - a", "Rate - b", "Rate - c", "Rate - c (2)"],
        ),
        ("day,who,how\n(date),(id),(text)\n", ANSWERS, 2, ["day", "who", "how"]),
        (",Answer,\nday,who,how\n", ANSWERS, 2, ["day", "Answer - who", "Answer - how"]),
        ("Our survey\nday,who,how\n", ANSWERS, 2, ["day", "who", "how"]),
    ],
)
def test_headers_of_several_rows(file, head, body, rows, names):
    found, data = read(file(head + body), header_rows=rows)
    assert (found, len(data)) == (names, 8)


def test_each_file_and_each_repeat_loses_its_whole_header(file, tmp_path):
    file(QUALTRICS + IMPORT_IDS + ANSWERS, "a.csv")
    file((QUALTRICS + IMPORT_IDS + ANSWERS) * 2, "b.csv")
    assert len(read(tmp_path)[1]) == 24


@pytest.mark.parametrize(
    "text",
    [
        "id,kind,how\n,Response,Daily\n" + ANSWERS,
        "id,who,\n,R_0,Seldom\n" + ANSWERS,
        "id,cook,own,,\n,Daily,Kettle,Drill,Dog\n" + TICKS,
        "StartDate,ResponseId,Q1\n" + ANSWERS,
    ],
)
def test_an_ordinary_table_keeps_its_first_row(file, text):
    assert len(read(file(text))[1]) == text.count("\n") - 1


@pytest.mark.parametrize("options", [{"header_rows": 0}, {"header_rows": 50}])
def test_impossible_header_rows(file, options):
    with pytest.raises(sc.InputError, match="header_rows"):
        read(file(ANSWERS), **options)


def older_settings(source):
    return {name: value for name, value in source_settings(source).items() if name != "discerning"}


def test_an_older_job_keeps_its_rows_until_a_refit(file, tmp_path, monkeypatch):
    path, folder = file(MONKEY + TICKS), tmp_path / "job"
    with monkeypatch.context() as older:
        older.setattr("streamclust.sources.files.text.header.survey_rows", lambda _: None)
        older.setattr("streamclust.store.settings.source_settings", older_settings)
        fitted(folder, sc.Source(path))
    for _ in range(2):
        job = fitted(folder, sc.Source(path))
        assert job.status().rows == len(job.model.predict(path).read_all()) == 9
    assert fitted(folder, sc.Source(path), refit=True).status().rows == 8


@pytest.mark.parametrize(
    ("text", "baskets"),
    [
        ('"tea,milk"\njam\n"tea, jam"\n', [["tea", "milk"], ["jam"], ["tea", "jam"]]),
        ('"a;b"\n\n"b;""c;d"""\n', [["a", "b"], ["b", "c;d"]]),
        ('"1 2"\n"2 3"\n', [["1", "2"], ["2", "3"]]),
        ('"nuts, salted"\n"beer, dark"\n', [["nuts, salted"], ["beer, dark"]]),
        ('"a,b",c\n"a,d"\n', [["a,b", "c"], ["a,d"]]),
    ],
)
def test_basket_lines_in_quotes(file, text, baskets):
    assert [row["items"] for row in read(file(text), baskets=True)[1]] == baskets


def test_an_array_whose_values_repeat_within_rows_is_a_table():
    frame = pd.DataFrame([list(row) for row in ["yny?", "nyny", "ynyn", "n?ny"] * 5])
    expected = sc.cluster(frame, sc.Clope(2), missing="?").labels.tolist()
    assert len(set(expected)) > 1
    for data in (frame.values, frame.values.astype(str), frame.values.tolist()):
        found = sc.cluster(data, sc.Clope(2), missing="?")
        assert found.labels.tolist() == expected
    assert found.model.predict([list("nyny")]).read_all()["cluster"].to_pylist() == [expected[1]]
    assert read(frame.values, baskets=True)[0] == ["items"]


@pytest.mark.parametrize("filler", [0, None, np.nan])
def test_padded_baskets_are_not_a_table(filler):
    assert read([[1, 2, filler, filler], [3, filler, filler, filler]] * 3)[0] == ["items"]
