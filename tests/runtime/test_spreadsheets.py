import csv
import gzip
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apnactl.errors import UserError
from apnactl.runtime.spreadsheets import Row, read_table, write_table

TEXT = "name,class\nZoë,gold\nBob,\n"
CELLS = [{"name": "Zoë", "class": "gold"}, {"name": "Bob", "class": ""}]


def read(data, encoding=None):
    data = data.encode() if isinstance(data, str) else data
    return list(read_table(io.BytesIO(data), "in.csv", "name", ["class", "state"], encoding))


def written(columns, rows):
    out = io.BytesIO()
    write_table(out, columns, rows)
    return out.getvalue()


def cases(names, table):
    return pytest.mark.parametrize(names, table.values(), ids=list(table))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(("delimiter", "newline"), [(",", "\n"), (";", "\r\n"), ("\t", "\r")])
def test_encodings_delimiters_and_line_ends_make_no_difference(encoding, delimiter, newline):
    text = "\ufeff" * (encoding == "utf-16-be") + TEXT.replace(",", delimiter).replace(
        "\n", newline
    )
    assert (
        read(text.encode(encoding))
        == read(f"{text}\x1a".encode(encoding))
        == [Row(2, CELLS[0]), Row(3, CELLS[1])]
    )


@cases(
    ("data", "lines"),
    {
        "sep line": ("sep=|\nname|class\nZoë|gold\nBob|", [3, 4]),
        "case and padding": (' NAME , "Class"\n "Zoë", gold \nBob', [2, 3]),
        "unknown columns": ("a,b;name;class\n1,5;Zoë;gold\n;Bob;;;", [2, 3]),
        "empty rows": ('name,class\n\nZoë,gold\n,,,\n;;\n"",""\nBob,\n\n', [3, 7]),
        "titles": ('"Export, May\nby name\n\n' + TEXT, [5, 6]),
        "title that says name": ("Name,May export\n\n" + TEXT, [4, 5]),
        "empty first column": (",name,class\n,Zoë,gold\n,Bob,", [2, 3]),
        "notes over lines": ('name,"a\nnote",class\nZoë,"b\nc",gold\nBob,,', [3, 5]),
    },
)
def test_untidy_exports_give_the_same_cells(data, lines):
    assert read(data) == [Row(line, cells) for line, cells in zip(lines, CELLS, strict=True)]


@pytest.mark.parametrize("name", ["'t Hooft", "+4912345", "=a", 'a "b" c', "O'Neil", "name"])
def test_ordinary_values_are_read_unchanged(name):
    assert read(f"name\n{name}\n") == [Row(2, {"name": name})]


def test_a_no_break_space_is_read_as_a_space():
    assert read("name\xa0\n\xa0Jo\xa0Doe\u202fJr\n") == [Row(2, {"name": "Jo Doe Jr"})]


@cases(
    ("text", "problem"),
    {
        "extra cell": ("name,class\nDoe, Jo,gold", "more cells than the header has"),
        "cell under no name": ("name,class,\nDoe, Jo,gold", "more cells than the header has"),
        "comma in one column": ("name\nDoe, Jo", "more cells than the header has"),
        "semicolon in one column": ("name\nJo;gold", "';' may or may not separate cells here"),
        "other delimiter": ("name;class\nJo,gold", "',' may or may not separate cells here"),
        "text after a quote": ('name,class\n"Jo" Doe,a', "broken quoting or an oversized cell"),
        "space after a quote": ('name,class\n"Jo" ,a', "broken quoting or an oversized cell"),
        "end of a fence": ("name,class\n```", "this line is decoration, not a row"),
        "name over lines": ('name,class\n"Jo\nDoe",gold', "a quoted cell spans 2 lines"),
        "two stray quotes": ('name,note\nJo,"a\nAl,b\nEd,5"', "a quoted cell spans 3 lines"),
    },
)
def test_a_bad_row_is_named_and_the_next_is_still_read(text, problem):
    bad, good = read(text + "\nBob\n")
    assert (bad.line, bad.problem.partition("; ")[0]) == (2, problem)
    assert (good.cells["name"], good.problem) == ("Bob", None)


NO_HEADER = 'in.csv has no header with a "name" column in lines 1 to 100'
WORKBOOK = "in.csv is a workbook or an archive, not a text table"
NOT_UTF_8 = "in.csv is not UTF-8 text"


@cases(
    ("data", "cause"),
    {
        "empty": ("", NO_HEADER),
        "no header": ("Jo,gold\n", NO_HEADER),
        "column twice": ("\nname,Name\n", 'in.csv, line 2: more than one column is named "name"'),
        "two headers": ("name\nJo\n" + TEXT, "in.csv: line 1 and line 3 look like headers"),
        "xlsx": (b"PK\x03\x04name", WORKBOOK),
        "xls": (b"\xd0\xcf\x11\xe0name", WORKBOOK),
        "NUL": (TEXT + "\0", "in.csv, line 4: binary data, not text"),
        "mixed encodings": (TEXT.encode() + b"Ren\xe9,\n", NOT_UTF_8),
        "cut UTF-16": (TEXT.encode("utf-16")[:-1], NOT_UTF_8),
        "open quote": (
            'name\n"Jo\nAl\n"Ed"\n',
            "in.csv, line 2: a quote is not closed and swallows the rows below it",
        ),
    },
)
def test_a_file_that_could_be_misread_is_refused(data, cause):
    with pytest.raises(UserError) as caught:
        read(data)
    assert caught.value.cause == cause


@pytest.mark.parametrize(("codec", "name"), [("cp1250", "windows-1250"), ("utf-16-le", "UTF-16LE")])
def test_any_other_encoding_must_be_named(codec, name):
    data = "name\nŁukasz\n".encode(codec)
    with pytest.raises(UserError, match="--encoding"):
        read(data)
    assert (
        read(data, name)
        == read("name\nŁukasz\n".encode("utf-8-sig"), name)
        == [Row(2, {"name": "Łukasz"})]
    )
    with pytest.raises(UserError, match="not the name of an encoding"):
        read(data, "rot13")


def test_a_compressed_file_is_refused():
    with pytest.raises(UserError, match=NOT_UTF_8):
        read(gzip.compress(TEXT.encode(), mtime=0))


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        *((c + "1", f"'{c}1") for c in "=+-@\uff1d\uff0b\uff0d\uff20"),
        *((c + "1", f'"\'{c}1"') for c in "\t\r"),
        ("Zoë", "Zoë"),
        ("'t Hooft", "'t Hooft"),
        ("'=1", "''=1"),
        ("a;=1", '"a;\'=1"'),
        ('a;"=1', '"a;\'""=1"'),
    ],
)
def test_only_what_could_run_as_a_formula_is_guarded(cell, text):
    assert written(["name"], [[cell]]) == f"\ufeffname\r\n{text}\r\n".encode()


TEXTS = st.one_of(
    st.text("'\"=+-@,; a\uff1d", max_size=6),
    st.text(st.characters(categories=["L", "M", "N", "P", "S"]), max_size=6),
).map(str.strip)


@settings(deadline=None, max_examples=200)
@given(
    st.lists(st.tuples(TEXTS.filter(lambda it: it and it[0] != "`"), TEXTS, TEXTS), max_size=4),
    st.integers(1, 3),
)
def test_what_is_written_is_harmless_and_reads_back_exactly(rows, width):
    columns, rows = ["name", "class", "state"][:width], [row[:width] for row in rows]
    data = written(columns, rows)
    expected = [dict(zip(columns, row, strict=True)) for row in rows]
    assert read(data) == [Row(line, cells) for line, cells in enumerate(expected, 2)]
    for delimiter in ",;":
        for row in csv.reader(io.StringIO(data.decode(), newline=""), delimiter=delimiter):
            assert not any(cell.lstrip().startswith(tuple("=+-@\uff1d")) for cell in row)
