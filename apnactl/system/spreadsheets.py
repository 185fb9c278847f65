"""Tables as billing systems and spreadsheets export them, and as spreadsheets open them safely."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

from apnactl.errors import UserError
from apnactl.system import inputs

MAX_TABLE = 1 << 30
MAX_LINES = 10_000_000
MAX_LINE = 1 << 20
MAX_HEADER_LINE = 100

_DELIMITERS = ",;\t"
_SAVE_AS_CSV = 'Save it as "CSV UTF-8"'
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


def take(file: BinaryIO, source: str) -> bytes:
    """All of a table. An endless one is refused at whichever limit it meets first."""
    taken, feeds, returns, unbroken = io.BytesIO(), 0, 0, 0
    for chunk in inputs.chunks(file, source, MAX_TABLE):
        feeds, returns = feeds + chunk.count(b"\n"), returns + chunk.count(b"\r")
        if max(feeds, returns) > MAX_LINES:
            raise UserError(f"{source} has over {MAX_LINES:,} lines", "Split it")
        if unbroken + len(chunk.partition(b"\n")[0].partition(b"\r")[0]) > MAX_LINE:
            raise UserError(f"{source} has a line of over {MAX_LINE >> 20} MiB", _SAVE_AS_CSV)
        last_break = max(chunk.rfind(b"\n"), chunk.rfind(b"\r"))
        unbroken = len(chunk) - last_break - 1 + (unbroken if last_break < 0 else 0)
        taken.write(chunk)
    return taken.getvalue()


def read_table(
    data: bytes, source: str, required: str, optional: Sequence[str] = ()
) -> Iterator[Row]:
    """The rows that are not empty. Iterating can raise UserError too."""
    lines = re.findall(r".*\n|.+", re.sub(r"\r\n?", "\n", _decode(data, source)))
    if lines and lines[0].startswith("```") and lines[-1].strip() == "```":
        lines.pop()  # pasted from Markdown; the opening fence passes for a title
    return _rows(lines, _find_header(lines, source, [required, *optional]), source)


def write_table(out: BinaryIO, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    out.write(codecs.BOM_UTF8)  # or Excel assumes the local code page
    for row in itertools.chain([columns], rows):
        out.write((",".join(map(_escape, row)) + "\r\n").encode())


def _escape(cell: str) -> str:
    cell = _UNGUARDED.sub("'", cell)
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def _encoding(data: bytes) -> str:
    if utf_16 := inputs.utf_16_of(data):
        return utf_16
    # A single UTF-8 sequence rules out Windows-1252, which would accept it and garble it.
    return "cp1252" if data.decode(errors="ignore").isascii() else "utf-8"


def _decode(data: bytes, source: str) -> str:
    if data.startswith(_WORKBOOKS):
        raise UserError(f"{source} is a workbook or an archive, not a text table", _SAVE_AS_CSV)
    encoding = _encoding(data)
    if encoding.startswith("utf-16") and len(data) % 2:
        data = data.removesuffix(b"\x1a")
    try:
        text = data.decode(encoding).removeprefix("\ufeff").rstrip("\x1a\r\n")
    except UnicodeDecodeError as error:
        line = _last_line(data[: error.start].decode(encoding, "replace"))
        cause = f"{source}, line {line}: binary data or a mix of text encodings"
        raise UserError(cause, _SAVE_AS_CSV) from None
    if control := _CONTROL.search(text):
        line = _last_line(text[: control.start()])
        raise UserError(f"{source}, line {line}: binary data, not text", _SAVE_AS_CSV)
    return text


def _last_line(text: str) -> int:
    return 1 + text.count("\n") + text.count("\r") - text.count("\r\n")


def _headers(lines: list[str], wanted: list[str]) -> Iterator[_Header]:
    """Each line that could be the header, split so that it names the most wanted columns."""
    declared = re.match(r'(?i)"?sep=(.)"?[,;\s]*$', lines[0]) if lines else None
    for start in range(min(len(lines), MAX_HEADER_LINE)):
        splits = []
        for delimiter in declared[1] if declared else _DELIMITERS:
            # Starting afresh on each line keeps a stray quote in a title from hiding the header.
            reader = csv.reader(lines[start : start + 20], _dialect(delimiter))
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


def _rows(lines: list[str], header: _Header, source: str) -> Iterator[Row]:
    reader = csv.reader(itertools.islice(lines, header.end, None), _dialect(header.delimiter))
    width = max(index for index, name in enumerate(header.names, 1) if name)
    columns, end = list(header.columns.items()), header.end
    while end < len(lines):
        start = end
        cells: list[str] | None
        try:
            cells = next(reader)
        except csv.Error:
            cells = _split_padded(lines[start], header.delimiter)
        end = header.end + reader.line_num
        if cells is None:
            yield _broken_row(header, start, end, source)
            continue
        if not lines[start].strip(",;\t \n") or not "".join(cells).strip():
            continue
        problem = None
        if len(cells) != width or width == 1 or end > start + 1:
            problem = _problem(cells, lines[start:end], header, width)
        values = {}
        for column, index in columns:
            cell = cells[index] if index < len(cells) else ""
            values[column] = (_GUARD.sub("", cell.strip()) if "'" in cell else cell).strip()
        yield Row(start + 1, values, problem)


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
