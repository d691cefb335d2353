import codecs
import csv
import gzip
import io
import json
import logging
import re
import unicodedata

import pyarrow as pa
import pyarrow.csv
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamclust.errors import InputError, StreamclustError
from streamclust.sources.files import open_files
from streamclust.sources.files.fileset import File
from streamclust.sources.files.text import blocks
from streamclust.sources.files.text.options import TextOptions
from streamclust.sources.source import Source
from tests.sources.contract import CursorContract, rows_of

NAMES = ["id", "name", "city", "size"]
KINDS = [("Zoë", "Köln", "007"), ("Lee, Bo", None, "7"), ('5" nail', "NA", "12")]
ROWS = [(str(n), *KINDS[n % 3]) for n in range(12)]
BASKETS = [["whole milk", "crème"], ["eggs"], ["007", "7", "eggs", "NA"], ["a, b", "eggs"]] * 4


def written(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def with_line(text, at, line):
    lines = text.splitlines(keepends=True)
    return "".join([*lines[:at], line + "\n", *lines[at:]])


TABLE = written([NAMES, *ROWS])
LONG = "id,name\n" + "1,plain\n" * 20_000


def opened(location, **options):
    return open_files(location, TextOptions(**options))


@pytest.fixture
def save(tmp_path):
    def store(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return store


@pytest.fixture
def read(save):
    return lambda content, **options: rows_of(opened(save(content), **options))


@pytest.fixture
def baskets(read):
    return lambda content, **options: [row[0] for row in read(content, baskets=True, **options)]


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 1 << 14)


class TestCsv(CursorContract):
    all_text = True
    lists = False
    many = 6_000
    pack = staticmethod(bytes)

    @pytest.fixture
    def load(self, save, small_blocks):
        def store(table):
            data = io.BytesIO()
            pyarrow.csv.write_csv(table, data)
            path = save(self.pack(data.getvalue()))
            return lambda: opened(path)

        return store

    def test_a_column_may_start_with_nulls(self, load):
        self.many = 20_000
        super().test_a_column_may_start_with_nulls(load)


class TestGzippedUtf16(TestCsv):
    pack = staticmethod(lambda data: gzip.compress(data.decode().encode("utf-16"), 1))


# Each takes rows and gives a file that must read as the clean one does, without a warning.
FORMS = {
    "clean": written,
    "mark": lambda rows: written(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: written(rows).encode("utf-16"),
    "utf-16-be": lambda rows: codecs.BOM_UTF16_BE + written(rows).encode("utf-16-be"),
    "utf-16 unmarked": lambda rows: written(rows).encode("utf-16-le"),
    "utf-32": lambda rows: written(rows).encode("utf-32"),
    "decomposed": lambda rows: unicodedata.normalize("NFD", written(rows)),
    "no-break spaces": lambda rows: written(rows).replace(" ", "\xa0"),
    "gzip": lambda rows: gzip.compress(written(rows).encode()),
    "crlf": lambda rows: written(rows, lineterminator="\r\n"),
    "cr": lambda rows: written(rows, lineterminator="\r"),
    "mixed ends": lambda rows: written(rows).replace("\n", "\r\n", 3),
    "no last end": lambda rows: written(rows).rstrip(),
    "dos end": lambda rows: written(rows) + "\x1a",
    "semicolons": lambda rows: written(rows, delimiter=";", quoting=csv.QUOTE_ALL),
    "tabs": lambda rows: written(rows, delimiter="\t", quoting=csv.QUOTE_ALL),
    "pipes": lambda rows: written(rows, delimiter="|", quoting=csv.QUOTE_ALL),
    "sep line": lambda rows: "sep=:\n" + written(rows, delimiter=":"),
    "blank lines": lambda rows: "\n" + with_line(written(rows), 3, "") + "\n\n",
    "line of spaces": lambda rows: with_line(written(rows), 2, " \t "),
    "bare delimiters": lambda rows: with_line(written(rows), 2, ",,,") + ",,\n, ,,,,\n",
    "padding": lambda rows: written([[f" {cell or ''}\xa0" for cell in row] for row in rows]),
    "spaces around quotes": lambda rows: re.sub(r'(^|,)"', r'\1 "', written(rows), flags=re.M),
    "bare quote": lambda rows: written(rows).replace('"5"" nail"', '5" nail'),
    "last delimiter": lambda rows: written(rows).replace("\n", ",\n"),
    "last delimiter on line 1": lambda rows: written(rows).replace("\n", ",\n", 1),
    "last delimiter below": lambda rows: written(rows[:1]) + written(rows[1:]).replace("\n", ",\n"),
}
TITLES = ["Sales report\n\n", "Sales report,,,\n,,,\n", "# Exported: today\n# By: us, them\n"]


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_in_every_form(save, form, caplog):
    cursor = opened(save(FORMS[form]([NAMES, *ROWS])))
    assert cursor.schema == pa.schema(dict.fromkeys(NAMES, pa.string()))
    assert rows_of(cursor) == ROWS
    assert warnings(caplog) == []


@pytest.mark.parametrize("form", FORMS)
def test_baskets_read_the_same_in_every_form(baskets, form, caplog):
    assert baskets(FORMS[form](BASKETS)) == BASKETS
    assert warnings(caplog) == []


@pytest.mark.parametrize("title", [*TITLES, "Sales\n", "Made,today\n\n", "Who,,Where,\n"])
def test_skips_a_title_and_says_so(read, title, caplog):
    assert read(title + TABLE) == ROWS
    assert re.search("Skipped lines? 1.* as a title", caplog.text)


@pytest.mark.parametrize("title", TITLES)
def test_skips_a_title_above_baskets_unless_told_not_to(baskets, title, caplog):
    assert baskets(title + written(BASKETS)) == BASKETS
    assert "as a title" in caplog.text
    assert len(baskets(title + written(BASKETS), no_header=True)) > len(BASKETS)


@pytest.mark.parametrize(
    ("text", "options", "rows"),
    [
        ("a;b\n1,5;2,5\n3,5;4\n", {}, [("1,5", "2,5"), ("3,5", "4")]),
        ("a\tb, c\n1\tx, y\n", {}, [("1", "x, y")]),
        ("a,\tb\n1,\tx\n", {}, [("1", "x")]),
        ("a,b\n#1,t\n2,f\n", {}, [("#1", "t"), ("2", "f")]),
        ('a,b\n"x\r\ny",""\n"Big" one,z\n', {}, [("x\ny", None), ('"Big" one', "z")]),
        ("name\nAnn Lee\n\nBo\nCy\n", {}, [("Ann Lee",), ("Bo",), ("Cy",)]),
        ("a  b\n1 2\n 3   4 \n", {}, [("1", "2"), ("3", "4")]),
        ('a b\n"x y" ""\n', {"delimiter": "space"}, [("x y", None)]),
        ("a;b,c\n1;2,3\n", {"delimiter": ";"}, [("1", "2,3")]),
        ("a\tb\n1\t2\n", {"delimiter": "\\t"}, [("1", "2")]),
        ("x,,\ny,1,2\n", {"no_header": True}, [("x", None, None), ("y", "1", "2")]),
        ("a,b\n", {}, []),
    ],
)
def test_reads_what_is_there(read, text, options, rows, caplog):
    assert read(text, **options) == rows
    assert warnings(caplog) == []


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",a\n1,x\n2,y\n", ["c0", "a"]),
        (",,a\n1,1,x\n1,2,y\n", ["c0", "c1", "a"]),
        ("c1,,a\nx,y,z\n", ["c1", "c1_", "a"]),
        ("a,,b\nx,,z\n", ["a", "b"]),
    ],
)
def test_names_unnamed_columns_that_have_values(save, text, names):
    assert opened(save(text)).schema.names == names


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (with_line(TABLE, 4, "1,2"), {}, "Line 5 of .* has 2 values, but the table has 4"),
        (TABLE + "1,2,3,4,\n", {}, "Line 14 of .* has 5 values"),
        (
            "a,b\n1,2,3\n4,5,6\n",
            {},
            "Line 2 of .* has 3 values, .* has 2. .* a name for each column",
        ),
        ("a\n1,2\n3,4\n", {}, "Line 2 of .* has 2 values, but the table has 1"),
        ('a,b\n"x\ny",1\n\n' + LONG[8:] + "oops\n", {}, "Line 20005 of .* has 1 value,"),
        (written(BASKETS), {}, "add `baskets=True`"),
        ("1 2 3\n4 5\n6\n7 8 9 1\n", {}, "add `baskets=True`"),
        ("y,n,y\nn,n,y\n", {}, "more than one column 'y'.*no_header=True"),
        ("a;b,c\n1;2,3\n", {}, "by ',' or by ';'.*`delimiter`"),
        ("full name\nAnn Lee\n", {}, "one column, or several"),
        (TABLE + written([NAMES[::-1]]), {}, "Line 14 .* another order"),
        ('a,b\n1,"x\n2,y\n', {}, "quote that opens on line 2"),
        ('"a,b\n1,2\n', {}, "quote that opens on line 1"),
        (LONG + '1,"x\n2,"y"\n', {}, "quote that opens on line 20002"),
        ("", {}, "is empty"),
        ("\n \n,,\n", {}, "is empty"),
        ("a,b\n1,Москва\n".encode("cp1251"), {}, r"not UTF-8 \(byte 0xCC on line 2\).*`encoding`"),
        ("a,b\n1,カタカナ\n".encode("cp932"), {}, "not UTF-8"),
        (b"a,b\n1,\xc3\xa9\n2,\xe9\n", {}, r"mixes UTF-8.*line 3"),
        (b"a,b\n1,\xc3\xa9\n" + LONG[8:].encode() + b"2,\xe9\n", {}, r"mixes UTF-8.*line 20003"),
        (b"a,b\n1,\xe9\n" + LONG[8:].encode() + b"2,\xc3\xa9\n", {}, r"mixes UTF-8.*line 20003"),
        (LONG.encode() + b"2,\xe9\n", {"encoding": "UTF8"}, "Line 20002 .* not valid utf-8"),
        (LONG.encode("utf-16") + b"x", {}, "Line 20002 .* not valid utf-16"),
        (TABLE, {"encoding": "utf-16"}, "not utf-16"),
        (TABLE, {"encoding": "klingon"}, "no encoding 'klingon'"),
        (TABLE, {"encoding": "hex"}, "no encoding 'hex'"),
        (TABLE, {"delimiter": "::"}, "cannot be the delimiter"),
        (gzip.compress(LONG.encode(), mtime=0)[:-30], {}, "is truncated"),
        (gzip.compress(LONG.encode(), mtime=0)[:-8] + bytes(8), {}, "is corrupt"),
        ('[{"a": 1, "b": 2}]\n'.encode("utf-16"), {}, "is one JSON document"),
        (bytes(range(256)) * 4, {}, "neither Parquet nor text"),
        (written([range(10_001)]), {}, "limit of 10,000 columns"),
        ("a,b;c\nd;e,f\n", {"baskets": True}, "by ',' or by ';'"),
        ("1 2\n" * 20_000 + "3,4\n", {"baskets": True}, "Line 20001 .* holds ','"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_refuses_and_names_the_cause(read, small_blocks, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "options", "count", "message"),
    [
        (TABLE + "\ufeff" + TABLE, {}, 24, "repeat its header, such as line 14"),
        ("a,b\nb,a\na,a\na,b\nb,b\n", {}, 4, "looks like data"),
        (written(ROWS), {}, 11, "read as the header, but looks like data"),
        (TABLE, {"no_header": True}, 13, "looks like a header"),
        (TABLE, {"baskets": True}, 13, "may be a header"),
        (with_line(TABLE, 1, ",,,cm"), {}, 13, "Line 2 .* looks like units"),
        ("a,b\n--,---\nx,y\n", {}, 2, "Line 2 .* more header"),
        ('"a,b"\n"x,y"\n"x,z"\n', {}, 2, "each line is in quotes"),
        ("a\x01b\nx\x01y\n", {}, 1, r"many of its lines hold '\\x01'"),
        ("a, b;c\nc;a, b\nc;d\n", {"baskets": True}, 3, "split at ';'"),
        (written([n, "tea"] for n in range(30)), {"baskets": True}, 30, "value of its own"),
        (TABLE + "Total,,,99\n", {}, 13, "Line 14 .* looks like a total"),
        ("a;b\n1;2\n", {"delimiter": ","}, 1, "one column, though many of its lines hold ';'"),
        ("milk\neggs jam\ntea jam ham\n", {}, 2, "add --baskets"),
        ('a,b\n1,"x\n2,y\n3,5"\n', {}, 1, "starts on line 2 .* runs over"),
        ('a,b\n"x\ny"\n', {"baskets": True}, 2, "starts on line 2 .* runs over"),
        (LONG.replace("\n", ",\n") + "1,Lee, Bo\n", {}, 20_001, "line 20002 has a value"),
        ("whole milk\nmilk\n", {"baskets": True}, 2, "split at spaces"),
        ("a,b\nb\n", {"baskets": True, "delimiter": ";"}, 2, "Check --delimiter"),
        (TABLE, {"encoding": "cp1252"}, 12, "looks like UTF-8"),
        (TABLE.encode("utf-16"), {"encoding": "cp1252"}, 12, "marked as utf-16"),
    ],
    ids=lambda value: ascii(value)[:24],
)
def test_warns_of_what_it_doubts(read, caplog, text, options, count, message):
    assert len(read(text, **options)) == count
    assert re.search(message, "\n".join(warnings(caplog)))


def test_a_doubt_is_told_once_for_each_read(save, caplog):
    source = Source(save("Sales\n" + TABLE))
    for reads in (1, 2):
        source.cursor().close()
        assert rows_of(source.cursor()) == ROWS
        assert len(warnings(caplog)) == reads


def test_says_that_blank_rows_are_not_numbered(read, caplog):
    caplog.set_level(logging.INFO)
    read(TABLE + "\n\n")
    assert caplog.text == ""
    read(with_line(TABLE, 3, ",,,"))
    assert "such as line 4" in caplog.text


def test_reads_western_code_page_bytes_at_any_depth(read, small_blocks, caplog):
    assert read(TABLE.encode("cp1252")) == ROWS
    assert read((LONG + "2,café €5\n").encode("cp1252"))[-1] == ("2", "café €5")
    assert "cp1252, in which line 20002 holds '2,café €5'" in caplog.text


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Москва"), ("cp932", "ポ表"), ("gbk", "北京")]
)
def test_reads_a_named_encoding(read, encoding, word):
    assert read(f"a|b\n{word}|x\n".encode(encoding), encoding=encoding) == [(word, "x")]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_way_back_to_a_position_goes_in_steps(save, small_blocks, monkeypatch, encoding):
    monkeypatch.setattr("streamclust.sources.files.text.charsets._SKIP_BYTES", 999)
    rows = [(str(n), "北京") for n in range(4_000)]
    cursor = opened(save(gzip.compress(written([["a", "b"], *rows]).encode(encoding))))
    first, second, *_ = cursor
    done = len(first.data) + len(second.data)
    assert rows_of(cursor.read(position=second.position)) == rows[done:]
    monkeypatch.setattr(File, "check_unchanged", lambda _: cursor.interrupt())
    with pytest.raises(StreamclustError, match="interrupted"):
        next(cursor.read(position=second.position))


def test_keys_keep_their_spelling(save):
    cursor = opened(save("a,b\ne\u0301,e\u0301\n"))
    assert rows_of(cursor.read(key=["a"])) == [("e\u0301", "é")]


@pytest.mark.parametrize("start", ["", LONG, LONG + '1,"\n'], ids=["first", "deep", "quoted"])
def test_refuses_an_endless_line(read, start):
    with pytest.raises(InputError, match=r"limit of 16 MiB|quote that opens on line 20002"):
        read(start + "x" * (blocks.LONGEST_RECORD + 10))


def test_reads_a_basket_longer_than_a_block(baskets):
    long = [str(n) for n in range(300_000)]
    assert baskets(f"{' '.join(long)}\n1  2 \n") == [long, ["1", "2"]]


def test_matches_the_columns_of_several_files_by_name(save, tmp_path, caplog):
    save("id,Name\n1,x\n", "day=01/a.csv")
    save(gzip.compress(b"NAME;id\ny;2\n", mtime=0), "day=02/b.csv.gz")
    save("", "day=02/c.csv")
    cursor = opened(tmp_path)
    assert cursor.schema.names == ["id", "Name", "day"]
    batches = list(cursor)
    assert rows_of(batches) == [("1", "x", "01"), ("2", "y", "02")]
    assert rows_of(opened(tmp_path).read(position=batches[0].position)) == [("2", "y", "02")]
    assert rows_of(cursor.read(["day"])) == [("01",), ("02",)]
    assert "c.csv" in caplog.text

    save("id,Name\n3,z\n", "day=01/a.csv")
    with pytest.raises(InputError, match="have changed"):
        rows_of(opened(tmp_path).read(position=batches[0].position))
    save("id,other\n3,z\n", "day=03/d.csv")
    with pytest.raises(InputError, match=r"d\.csv disagree.*lacks 'Name' and adds 'other'"):
        opened(tmp_path)


def test_files_that_start_alike_are_each_read_on_their_own_terms(save, tmp_path):
    forms = ["clean", "utf-16", "crlf", "last delimiter below", "clean", "semicolons", "semicolons"]
    for at, form in enumerate(forms):
        save(FORMS[form]([NAMES, *ROWS]), f"{at}.csv")
    assert rows_of(opened(tmp_path)) == ROWS * len(forms)


def test_a_basket_file_of_single_items_is_split_like_its_neighbours(save, tmp_path):
    save("whole milk\n", "a.txt")
    save("whole milk,eggs\n", "b.txt")
    cursor = opened(tmp_path, baskets=True)
    assert cursor.basket_column == "items"
    assert rows_of(cursor) == [(["whole milk"],), (["whole milk", "eggs"],)]


@given(
    rows=st.lists(st.lists(st.text('ab",; \né', max_size=5), min_size=3, max_size=3), max_size=12),
    size=st.integers(1, 40),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-16"]),
    is_padded=st.booleans(),
    is_baskets=st.booleans(),
)
def test_reads_back_what_the_csv_module_writes_from_any_position(
    save, monkeypatch, rows, size, end, encoding, is_padded, is_baskets
):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", size)
    rows = [["x", "y", "z"], *rows]
    if is_padded:
        cells = ([written([[cell]], quoting=csv.QUOTE_ALL)[:-1] for cell in row] for row in rows)
        text = "".join(" , ".join(row) + "\n" for row in cells)
    else:
        text = written(rows)
    path = save(text.replace("\n", end).encode(encoding))
    wanted = [tuple(cell.strip() or None for cell in row) for row in rows]
    wanted = [([*filter(None, row)],) if is_baskets else row for row in wanted if any(row)]
    cursor = opened(path, baskets=is_baskets, no_header=True, delimiter=",")
    batches = list(cursor)
    assert rows_of(batches) == wanted
    for at, batch in enumerate(batches, 1):
        position = json.loads(json.dumps(batch.position))
        assert rows_of(cursor.read(position=position)) == rows_of(batches[at:])


@pytest.mark.parametrize(
    ("name", "rows", "items"), [("groceries.csv", 9_835, 169), ("retail.dat", 88_162, 16_470)]
)
def test_public_basket_files(public_data, name, rows, items, caplog):
    found = pa.chunked_array([b.data["items"] for b in opened(public_data / name, baskets=True)])
    assert (len(found), len(found.combine_chunks().flatten().unique())) == (rows, items)
    assert warnings(caplog) == []


def test_public_tables(public_data, caplog):
    batches = opened(public_data / "online_retail.csv.gz").read(["InvoiceNo"])
    invoices = pa.chunked_array([batch.data[0] for batch in batches])
    assert (len(invoices), len(invoices.unique())) == (541_909, 25_900)
    wages = opened(public_data / "CPS1985.csv")
    assert (wages.schema.names[:2], len(rows_of(wages))) == (["c0", "wage"], 534)
    assert len(rows_of(opened(public_data / "house-votes-84.data", no_header=True))) == 435
    assert warnings(caplog) == []
