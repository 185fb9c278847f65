"""Reading the CSV that billing systems export, and writing CSV that a spreadsheet opens safely."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import webencodings

from apnactl.errors import UserError
from apnactl.runtime import inputs

MAX_TABLE = 1 << 30
MAX_LINES = 10_000_000
MAX_HEADER_LINE = 100

_LONGEST_HEADER = 20  # lines

_DELIMITERS = ",;\t"
_SAVE_AS_CSV = 'Save it as "CSV UTF-8"'
_NAME_THE_ENCODING = f"{_SAVE_AS_CSV}, or name its encoding, as in `--encoding windows-1250`"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods, .xls
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
_DELIMITER = re.compile(f"[{_DELIMITERS}]")
_RULE = re.compile(r"[-=`]{3,}")
_NO_BREAK_SPACE = re.compile("[\xa0\u2007\u202f]")

# An apostrophe before a cell keeps a spreadsheet from running it as a formula. One is also put
# after each other separator, in case the spreadsheet splits there. Text that already starts with
# apostrophes gets one more, so that removing one on import always restores the original.
_CELL_START = r"(?<![^;\t\r\n])"
_FORMULA = r"""(?=['" ]*[-=+@\t\r\uff0d\uff1d\uff0b\uff20])"""
_UNGUARDED = re.compile(_CELL_START + _FORMULA)
_GUARD = re.compile(_CELL_START + "'" + _FORMULA)


class Row(NamedTuple):
    """A row and the line on which it starts. If `problem` is set, the cells are unreliable."""

    line: int
    cells: dict[str, str]
    problem: str | None = None


class _Header(NamedTuple):
    start: int
    end: int
    delimiter: str
    names: list[str]
    columns: dict[str, int]


def read_table(
    file: BinaryIO,
    source: str,
    required: str,
    optional: Sequence[str] = (),
    encoding: str | None = None,
) -> Iterator[Row]:
    """Finds the header and returns an iterator over the non-empty rows below it.

    Rows are read on demand, so iterating can raise UserError too.
    """
    if encoding and not webencodings.lookup(encoding):
        raise UserError(f"{encoding!r} is not the name of an encoding", _NAME_THE_ENCODING)
    lines = _lines(file, source, encoding)
    head = list(itertools.islice(lines, MAX_HEADER_LINE + _LONGEST_HEADER))
    header = _find_header(head, source, [required, *optional])
    return _rows(itertools.chain(head[header.end :], lines), header, source)


def write_table(out: BinaryIO, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Writes the rows one at a time, with every cell guarded against running as a formula."""
    text = codecs.getwriter("utf-8-sig")(out)  # without the mark, Excel assumes a local code page
    plain, quoted = csv.writer(text), csv.writer(text, quoting=csv.QUOTE_ALL)
    for row in itertools.chain([columns], rows):
        # `csv` quotes for its own delimiter only, and the reader may split at another.
        writer = quoted if any(";" in cell or "\t" in cell for cell in row) else plain
        writer.writerow(_UNGUARDED.sub("'", cell) for cell in row)


def _lines(file: BinaryIO, source: str, encoding: str | None) -> Iterator[str]:
    """Yields the decoded lines, and raises UserError at the first size limit that is passed."""
    chunks = inputs.chunks(file, source, MAX_TABLE)
    if (first := next(chunks, b"")).startswith(_WORKBOOKS):
        raise UserError(f"{source} is a workbook or an archive, not a text table", _SAVE_AS_CSV)
    texts = inputs.decoded(itertools.chain([first], chunks), source, encoding, _NAME_THE_ENCODING)
    for number, line in enumerate(inputs.lines(texts, source, MAX_LINES, _SAVE_AS_CSV), 1):
        yield _checked(line, number, source)


def _checked(line: str, number: int, source: str) -> str:
    if _CONTROL.search(line):
        raise UserError(f"{source}, line {number}: binary data, not text", _NAME_THE_ENCODING)
    return line + "\n"


def _headers(lines: list[str], wanted: list[str]) -> Iterator[_Header]:
    """Yields each line that could be the header, split at the delimiter that fits it best."""
    declared = re.match(r'(?i)"?sep=(.)"?[,;\s]*$', lines[0]) if lines else None
    for start in range(min(len(lines), MAX_HEADER_LINE)):
        splits = []
        for delimiter in declared[1] if declared else _DELIMITERS:
            # Starting afresh on each line keeps a stray quote in a title from hiding the header.
            reader = csv.reader(lines[start : start + _LONGEST_HEADER], _dialect(delimiter))
            try:
                cells, end = next(reader), start + reader.line_num
            except csv.Error:
                continue
            names = [cell.strip().casefold() for cell in cells]
            columns = {c: names.index(c.casefold()) for c in wanted if c.casefold() in names}
            if wanted[0] in columns:
                splits.append(_Header(start, end, delimiter, names, columns))
        if splits:
            yield max(splits, key=lambda header: (len(header.columns), len(header.names)))


def _find_header(lines: list[str], source: str, wanted: list[str]) -> _Header:
    candidates = _headers(lines, wanted)
    header = next(candidates, None)
    if header is None:
        raise UserError(
            f'{source} has no header with a "{wanted[0]}" column in lines 1 to {MAX_HEADER_LINE}',
            f"Put a line that names the columns above the rows, such as {','.join(wanted)}, "
            "with no space after a closing quote",
        )
    for rival in candidates:
        gain = len(rival.columns) - len(header.columns)
        if gain < 0 or rival.names == header.names or len(header.columns) == len(wanted):
            continue
        if gain == 0 or "".join(lines[header.end : rival.start]).strip(_DELIMITERS + " \n"):
            raise UserError(
                f"{source}: line {header.start + 1} and line {rival.start + 1} look like headers",
                "Delete the one that is not the header",
            )
        header = rival  # the earlier line was a title, and no row lies between the two
    for column in header.columns:
        if header.names.count(column.casefold()) > 1:
            cause = f'{source}, line {header.start + 1}: more than one column is named "{column}"'
            raise UserError(cause, "Rename or delete all but one")
    return header


def _dialect(delimiter: str) -> csv.Dialect:
    dialect = csv.excel()
    dialect.delimiter, dialect.skipinitialspace, dialect.strict = delimiter, True, True
    return dialect


def _rows(lines: Iterator[str], header: _Header, source: str) -> Iterator[Row]:
    taken: list[str] = []  # the lines of the current row
    reader = csv.reader(_recording(lines, taken, source), _dialect(header.delimiter))
    width = max(index for index, name in enumerate(header.names, 1) if name)
    columns = list(header.columns.items())
    while True:
        taken.clear()
        start = header.end + reader.line_num
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            yield _broken_row(header, start, header.end + reader.line_num, source)
            continue
        if not taken[0].strip(",;\t \n") or not "".join(cells).strip():
            continue
        problem = None
        if len(cells) != width or width == 1 or len(taken) > 1:
            problem = _problem(cells, taken, header, width)
        values = {name: _cleaned(cells[i]) if i < len(cells) else "" for name, i in columns}
        yield Row(start + 1, values, problem)


def _cleaned(cell: str) -> str:
    """Removes padding and the guard against formulas, and makes no-break spaces ordinary."""
    if not cell.isascii():
        cell = _NO_BREAK_SPACE.sub(" ", cell)
    if "'" in cell:
        cell = _GUARD.sub("", cell.strip())
    return cell.strip()


def _recording(lines: Iterator[str], taken: list[str], source: str) -> Iterator[str]:
    size = 0
    for line in lines:
        size = len(line) + (size if taken else 0)
        if size > inputs.MAX_LINE + 1:
            raise UserError(f"{source} has a row of over {inputs.MAX_LINE >> 20} MiB", _SAVE_AS_CSV)
        taken.append(line)
        yield line


def _broken_row(header: _Header, start: int, end: int, source: str) -> Row:
    if end > start + 1:  # there is no telling where the next row begins
        raise UserError(
            f"{source}, line {start + 1}: a quote is not closed and swallows the rows below it",
            "Close or remove the quote",
        )
    problem = (
        "broken quoting or an oversized cell; "
        "put nothing after a closing quote, not even a space, and double any quote inside a cell"
    )
    return Row(start + 1, dict.fromkeys(header.columns, ""), problem)


def _problem(cells: list[str], lines: list[str], header: _Header, width: int) -> str | None:
    if len(lines) > 1:
        # A note may span lines, but two stray quotes with rows between them look much the same.
        like_rows = all(line.count(header.delimiter) >= width - 1 for line in lines)
        if like_rows or any("\n" in cells[i] for i in header.columns.values() if i < len(cells)):
            return f"a quoted cell spans {len(lines)} lines; remove the quotes or the line breaks"
    if _RULE.fullmatch(lines[0].strip()):
        return "this line is decoration, not a row; remove it"
    if "".join(cells[width:]).strip():
        return f"more cells than the header has; quote any cell that holds {header.delimiter!r}"
    is_one_cell = len(cells) == 1 or len(header.names) == 1
    if is_one_cell and (found := _DELIMITER.search(lines[0].strip().partition('"')[0])):
        return f"{found[0]!r} may or may not separate cells here; quote the cell or correct the row"
    return None
