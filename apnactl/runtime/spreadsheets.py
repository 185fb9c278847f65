"""Tables as billing systems and spreadsheets export them, and as spreadsheets open them safely."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import webencodings

from apnactl.errors import UserError
from apnactl.runtime import inputs

MAX_TABLE = 1 << 30
MAX_LINES = 10_000_000
MAX_LINE = 1 << 20
MAX_HEADER_LINE = 100

_LONGEST_HEADER = 20  # lines

_DELIMITERS = ",;\t"
_SAVE_AS_CSV = 'Save it as "CSV UTF-8"'
_NAME_THE_ENCODING = f"{_SAVE_AS_CSV}, or name its encoding, as in `--encoding windows-1250`"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods, .xls
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
_DELIMITER = re.compile(f"[{_DELIMITERS}]")
_NEEDS_QUOTES = re.compile(f'["\r\n{_DELIMITERS}]')

# A spreadsheet that splits at something other than commas starts cells in the middle of ours.
# Looking past apostrophes guards text that only seems guarded, which keeps the guard reversible.
_CELL_START = r"(?<![^;\t\r\n])"
_FORMULA = r"""(?=['" ]*[-=+@\t\r\uff0d\uff1d\uff0b\uff20])"""
_UNGUARDED = re.compile(_CELL_START + _FORMULA)
_GUARD = re.compile(_CELL_START + "'" + _FORMULA)


class Row(NamedTuple):
    """A row, by its first physical line. With a problem, its cells are not to be trusted."""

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
    """The rows that are not empty, as they are read. Iterating can raise UserError too."""
    if encoding and not webencodings.lookup(encoding):
        raise UserError(f"{encoding!r} is not the name of an encoding", _NAME_THE_ENCODING)
    lines = _lines(file, source, encoding)
    head = list(itertools.islice(lines, MAX_HEADER_LINE + _LONGEST_HEADER))
    header = _find_header(head, source, [required, *optional])
    return _rows(itertools.chain(head[header.end :], lines), header, source)


def write_table(out: BinaryIO, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    out.write(codecs.BOM_UTF8)  # or Excel assumes the local code page
    for row in itertools.chain([columns], rows):
        out.write((",".join(map(_escape, row)) + "\r\n").encode())


def _escape(cell: str) -> str:
    cell = _UNGUARDED.sub("'", cell)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _lines(file: BinaryIO, source: str, encoding: str | None) -> Iterator[str]:
    """An endless table is refused at whichever limit it meets first."""
    chunks = inputs.chunks(file, source, MAX_TABLE)
    if (first := next(chunks, b"")).startswith(_WORKBOOKS):
        raise UserError(f"{source} is a workbook or an archive, not a text table", _SAVE_AS_CSV)
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    count, rest = 0, ""
    too_long = UserError(f"{source} has over {MAX_LINES:,} lines", "Split it")
    for text in inputs.decoded(
        itertools.chain([first], chunks), source, encoding, _NAME_THE_ENCODING
    ):
        *lines, rest = (rest + newlines.decode(text)).split("\n")
        if len(lines[0] if lines else rest) > MAX_LINE:
            raise UserError(f"{source} has a line of over {MAX_LINE >> 20} MiB", _SAVE_AS_CSV)
        if count + len(lines) > MAX_LINES:
            raise too_long
        for line in lines:
            yield _checked(line, count := count + 1, source)
    rest = rest.rstrip("\x1a")  # with which DOS ends a file
    if rest or newlines.decode("", final=True):
        if count == MAX_LINES:
            raise too_long
        yield _checked(rest, count + 1, source)


def _checked(line: str, number: int, source: str) -> str:
    if _CONTROL.search(line):
        raise UserError(f"{source}, line {number}: binary data, not text", _NAME_THE_ENCODING)
    return line + "\n"


def _headers(lines: list[str], wanted: list[str]) -> Iterator[_Header]:
    """Each line that could be the header, split so that it names the most wanted columns."""
    declared = re.match(r'(?i)"?sep=(.)"?[,;\s]*$', lines[0]) if lines else None
    for start in range(min(len(lines), MAX_HEADER_LINE)):
        splits = []
        for delimiter in declared[1] if declared else _DELIMITERS:
            # Starting afresh on each line keeps a stray quote in a title from hiding the header.
            reader = csv.reader(lines[start : start + _LONGEST_HEADER], _dialect(delimiter))
            try:
                cells, end = next(reader), start + reader.line_num
            except csv.Error:
                cells, end = _split_padded(lines[start], delimiter) or [], start + 1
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
            f"Put a line that names the columns above the rows, such as {','.join(wanted)}",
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
        header = rival  # the first was a title, and no row is lost with it
    for column in header.columns:
        if header.names.count(column.casefold()) > 1:
            cause = f'{source}, line {header.start + 1}: more than one column is named "{column}"'
            raise UserError(cause, "Rename or delete all but one")
    return header


def _dialect(delimiter: str) -> csv.Dialect:
    dialect = csv.excel()
    dialect.delimiter, dialect.skipinitialspace, dialect.strict = delimiter, True, True
    return dialect


def _split_padded(line: str, delimiter: str) -> list[str] | None:
    """A line that the csv module refuses, if its only fault is space after a closing quote."""
    line = re.sub(r'("(?:[^"]|"")*+") *', r"\1", line)
    try:
        return next(csv.reader([line], _dialect(delimiter)))
    except csv.Error:
        return None


def _rows(lines: Iterator[str], header: _Header, source: str) -> Iterator[Row]:
    taken: list[str] = []  # the lines of the row at hand
    reader = csv.reader(_recording(lines, taken, source), _dialect(header.delimiter))
    width = max(index for index, name in enumerate(header.names, 1) if name)
    columns, end = list(header.columns.items()), header.end
    while True:
        taken.clear()
        cells: list[str] | None
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            cells = _split_padded(taken[0], header.delimiter)
        start, end = end, header.end + reader.line_num
        if cells is None:
            yield _broken_row(header, start, end, source)
            continue
        if not taken[0].strip(",;\t \n") or not "".join(cells).strip():
            continue
        problem = None
        if len(cells) != width or width == 1 or len(taken) > 1:
            problem = _problem(cells, taken, header, width)
        values = {}
        for column, index in columns:
            cell = cells[index] if index < len(cells) else ""
            values[column] = (_GUARD.sub("", cell.strip()) if "'" in cell else cell).strip()
        yield Row(start + 1, values, problem)


def _recording(lines: Iterator[str], taken: list[str], source: str) -> Iterator[str]:
    size = 0
    for line in lines:
        size = len(line) + (size if taken else 0)
        if size > MAX_LINE + 1:
            raise UserError(f"{source} has a row of over {MAX_LINE >> 20} MiB", _SAVE_AS_CSV)
        taken.append(line)
        yield line


def _broken_row(header: _Header, start: int, end: int, source: str) -> Row:
    if end > start + 1:  # there is no telling where the next row begins
        raise UserError(
            f"{source}, line {start + 1}: a quote is not closed and swallows the rows below it",
            "Close or remove the quote",
        )
    problem = "broken quoting or an oversized cell; quote whole cells and double quotes in them"
    return Row(start + 1, dict.fromkeys(header.columns, ""), problem)


def _problem(cells: list[str], lines: list[str], header: _Header, width: int) -> str | None:
    if len(lines) > 1:
        # A note may span lines, but two stray quotes with rows between them look much the same.
        like_rows = all(line.count(header.delimiter) >= width - 1 for line in lines)
        if like_rows or any("\n" in cells[i] for i in header.columns.values() if i < len(cells)):
            return f"a quoted cell spans {len(lines)} lines; remove the quotes or the line breaks"
    if "".join(cells[width:]).strip():
        return f"more cells than the header has; quote any cell that holds {header.delimiter!r}"
    is_one_cell = len(cells) == 1 or len(header.names) == 1
    if is_one_cell and (found := _DELIMITER.search(lines[0].strip().partition('"')[0])):
        return f"{found[0]!r} may or may not separate cells here; quote the cell or mend the row"
    return None
