import datetime as dt
import io
import sys

import openpyxl
import pytest
import xlwt

import streamclust as sc
from tests.jobs import by_key, fitted
from tests.sources.formats import writers as to

DAY, MOMENT = dt.date(2024, 1, 2), dt.datetime(2024, 1, 2, 3, 4, 5)


def by_openpyxl(rows, change=lambda book: None):
    book = openpyxl.Workbook()
    change(book)
    for row in rows:
        book.active.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


CELLS = {
    "whole": ([7.0, 4006381333931.0], [7, 4006381333931], "int64"),
    "fractions": ([1, 1.234], [1, 1.234], "double"),
    "flags": ([True, False], [True, False], "bool"),
    "days": ([DAY, None], [DAY, None], "date32[day]"),
    "moments": ([DAY, MOMENT], [dt.datetime(2024, 1, 2), MOMENT], "timestamp[us]"),
    "times": ([dt.time(3, 4), dt.time(23, 0, 1)], ["03:04:00", "23:00:01"], "string"),
    "lengths": ([dt.timedelta(hours=30), dt.timedelta(minutes=1)], [108_000, 60], "int64"),
    "codes": (["007", "7"], ["007", "7"], "string"),
    "mixed": ([85123.0, "85123A"], ["85123", "85123A"], "string"),
    "flag and one": ([True, 1], ["true", "1"], "string"),
    "day and word": ([DAY, "never"], ["2024-01-02", "never"], "string"),
    "spaces": ([3, " "], [3, None], "int64"),
    "lines": (['a,\n"b"', " c "], ['a,\n"b"', "c"], "string"),
}


@pytest.mark.parametrize("repeats", [1, 170])
def test_cells_keep_their_values_and_types(save, repeats):
    body = [*zip(*(cells for cells, _, _ in CELLS.values()), strict=True)] * repeats
    path = save(by_openpyxl([[*CELLS], *body]))
    assert to.read(path) == {name: each[1] * repeats for name, each in CELLS.items()}
    assert [*map(str, sc.Source(path).cursor().schema.types)] == [c[2] for c in CELLS.values()]


def test_a_late_word_makes_its_column_text(save):
    found = to.read(save(to.workbook([["a", "b"], *[[1, 2]] * 400, ["x", 2]])))
    assert (found["a"][-2:], found["b"][-1]) == (["1", "x"], 2)


def test_dates_that_count_from_1904(save):
    def mac(book):
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904

    assert to.read(save(by_openpyxl([["day"], [DAY]], mac))) == {"day": [DAY]}


def test_titles_and_margins_are_skipped(save, caplog):
    table = [["id", "shop", 2024], [1, "a", 0.5], [], [2, "b", 1.5], ["Total", None, 2]]
    top = [[], ["Sales by\nshop"], ["Made", DAY], []]
    path = save(to.workbook([[None, None, *row] for row in [*top, *table[:-1]]]))
    assert to.read(path) == {"id": [1, 2], "shop": ["a", "b"], "2024": [0.5, 1.5]}
    assert "rows[Rows] as a title" in caplog.text
    to.read(save(to.workbook(table)))
    assert "looks like a total" in caplog.text


def test_the_options_of_text_apply(save):
    path = save(to.workbook([["tea", 1], ["saw", None], ["tea", 2]]))
    assert to.read(path, no_header=True) == {"c0": ["tea", "saw", "tea"], "c1": [1, None, 2]}
    assert to.read(path, baskets=True) == {"items": [["tea", "1"], ["saw"], ["tea", "2"]]}
    path = save(to.workbook([["id", "Own", None], [None, "Kettle", "Saw"], [1, "y", "n"]]))
    assert [*to.read(path, header_rows=2)] == ["id", "Own - Kettle", "Own - Saw"]
    path = save(to.workbook([["tea;milk"], ["saw;tea"]]))
    assert to.read(path, baskets=True, delimiter=";")["items"] == [["tea", "milk"], ["saw", "tea"]]


def test_a_cell_merged_down_is_the_value_of_each_row(save):
    def merge(book):
        book.worksheets()[0].merge_range("B2:B3", 7)

    rows = [[None, "order", "item"], *([None, None, item] for item in "abc")]
    assert to.read(save(to.workbook(rows, change=merge)))["order"] == [7, 7, None]


@pytest.mark.parametrize(
    ("values", "expected", "warning"),
    [
        ((2, 0), [2, 0], None),
        (("tea", "milk"), ["tea", "milk"], None),
        ((2, "#N/A"), [2, None], "show an error, such as B3"),
        ((0, 0), [0, 0], "such as B2, have never been computed"),
    ],
)
def test_a_formula_is_its_saved_value(save, caplog, values, expected, warning):
    def formulas(book):
        for at, value in enumerate(values, 1):
            book.worksheets()[0].write_formula(at, 1, "=A2+1", None, value)

    assert to.read(save(to.workbook([["a", "b"], ["x"], ["y"]], change=formulas)))["b"] == expected
    assert warning in caplog.text if warning else not caplog.text


def test_a_formula_without_a_value_is_told_of(save, caplog):
    assert to.read(save(by_openpyxl([["a", "b"], ["x", "=1+1"]])))["b"] == [None]
    assert "such as B2, have never been computed" in caplog.text


def test_sheets(save):
    sheets = {"Blank": [], "Orders": [["v"], ["a"]], "Old & new": [["v"], ["b"]]}
    path = save(to.workbook(**sheets))
    with pytest.raises(sc.InputError, match=r"'Orders', 'Old & new'\. Choose one with `table`"):
        to.read(path)
    assert to.read(path, table="old & new") == {"v": ["b"]}
    with pytest.raises(sc.InputError, match="Did you mean 'Orders'"):
        to.read(path, table="Order")
    with pytest.raises(sc.InputError, match="no cells in 'Blank'"):
        to.read(path, table="Blank")
    hidden = save(to.workbook(**sheets, change=lambda book: book.worksheets()[2].hide()))
    assert (to.read(hidden), to.read(hidden, table="Old & new")) == ({"v": ["a"]}, {"v": ["b"]})


def test_the_workbooks_of_a_folder_share_their_types(save, tmp_path):
    save(to.workbook([["a", "b", "c"], [1, 1, None]]), "data/1.xlsx")
    save(to.workbook([["a", "b", "c"], [0.5, "x", 3]]), "data/2.xlsx")
    assert to.read(tmp_path / "data") == {"a": [1, 0.5], "b": ["1", "x"], "c": [None, 3]}


def test_the_old_binary_format(save):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Rows")
    for at, (name, value) in enumerate({"n": 7, "word": "thé", "day": DAY}.items()):
        sheet.write(0, at, name)
        sheet.write(1, at, value, xlwt.easyxf(num_format_str="YYYY-MM-DD" if at == 2 else "0"))
    book.save(data := io.BytesIO())
    assert to.read(save(data.getvalue())) == {"n": [7], "word": ["thé"], "day": [DAY]}
    with pytest.raises(sc.InputError, match="truncated or corrupt"):
        to.read(save(data.getvalue()[:1_500]))


def test_a_sheet_that_cannot_fit_is_refused_unread(save, tmp_path, monkeypatch):
    def far(book):
        book.worksheets()[0].write("XFD1048576", 1)

    with pytest.raises(sc.InputError, match="spans too many cells"):
        to.read(save(to.workbook([["a"], [1]], change=far)))
    monkeypatch.setattr("streamclust.sources.files.xlsx._BYTES_HELD", 100_000)
    path = save(to.workbook([["a"], [1]]))
    with pytest.raises(sc.MemoryBudgetError, match="held whole"):
        sc.Job(tmp_path / "job", path, memory="128MB").run()


def test_a_missing_extra_is_named_and_harms_no_result(save, tmp_path, monkeypatch, cli):
    rows = [["a", "b"], *[["x", "y"], ["z", "w"]] * 3]
    job = fitted(tmp_path / "job", path := save(to.workbook(rows)))
    before = by_key(job.labels())
    save(to.workbook(rows[:-1]))
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    failed = cli("fit", path, "-r", 1.5, "--job", job.path)
    assert (failed.status, "pip install 'streamclust[excel]'" in failed.err) == (2, True)
    assert by_key(sc.Job.open(job.path).labels()) == before
