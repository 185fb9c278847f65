"""Explaining why msgspec refused a TOML document: every mistake, with its line and a remedy.

msgspec stops at the first mistake, and its path leaves out the names in a table such as
`classes`. So a document that it has refused is converted again, one value at a time.
"""

import difflib
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

import msgspec

from apnactl.errors import UserError

_MAX_LISTED = 50
_MAX_FOUND = 1000  # more than are listed, since every class inherits a mistake of the defaults
_LONGEST_KEY = 1000  # characters of a line that are searched for its key
_LONGEST_QUOTED = 30  # characters; a longer value may be a key, a token or an invitation
_ABOUT_SECRETS = {"radius", "etcd", "zones"}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\"""")
_STATEMENT = re.compile(r"\s*+(?:(\[\[?)([^]=#]+)\]|([^=#]+)=)")

Key = tuple[str | int, ...]
Convert = Callable[[Any, Any], Any]


class Mistake(NamedTuple):
    key: Key
    cause: str
    remedy: str = "Correct it"


def explain(document: Any, kind: Any, convert: Convert, text: str, path: Path) -> UserError:
    """Returns one error that lists the mistakes in `document`, in the order of their lines."""
    found = list(islice(_find(document, kind, convert, ()), _MAX_FOUND))
    lines, faulty = _lines_of_keys(text), {it.key for it in found}

    def is_inherited(key: Key) -> bool:
        return key not in lines and any(key[n:] in faulty for n in range(1, len(key)))

    def line_of(mistake: Mistake) -> int:
        prefixes = (mistake.key[:n] for n in range(len(mistake.key), 0, -1))
        return next((lines[key] for key in prefixes if key in lines), 0)

    errors = []
    listed = [it for it in found if not is_inherited(it.key)][:_MAX_LISTED]
    for mistake in sorted(listed, key=line_of):
        line = line_of(mistake)
        place = f"{path}, line {line}" if line else path
        errors.append(UserError(f"{place}: {mistake.cause}", mistake.remedy))
    *earlier, last = errors
    return UserError("\n".join([*map(str, earlier), last.cause]), last.remedy)


def _find(value: Any, kind: Any, convert: Convert, key: Key) -> Iterator[Mistake]:
    """Yields the mistakes in the parts of a value or, if they have none, in the whole of it."""
    inner = _in_parts(value, kind, convert, key)
    if first := next(inner, None):
        yield first
        yield from inner
        return
    try:
        convert(value, kind)
    except msgspec.ValidationError as error:
        problem = _redacted(str(error).partition(" - at `")[0], value, key)
        # A table's own check names the keys that it is about, and the first gives the line.
        words = re.findall(r"\w+", problem) if isinstance(value, dict) else []
        named = [word for word in words if word in value]
        yield Mistake((*key, *named[:1]), f"{_dotted(key)}: {problem}" if key else problem)


def _in_parts(value: Any, kind: Any, convert: Convert, key: Key) -> Iterator[Mistake]:
    while get_origin(kind) in (Annotated, Union, UnionType):  # the unions are all `X | None`
        kind = get_args(kind)[0]
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Literal and value not in arguments:
        choices = ", ".join(map(repr, arguments))
        shown = _redacted(repr(value), value, key) if isinstance(value, str) else "that"
        yield Mistake(key, f"{_dotted(key)} cannot be {shown}", f"Use one of {choices}")
    elif origin is tuple and isinstance(value, list):
        for index, item in enumerate(value):
            yield from _find(item, arguments[0], convert, (*key, index))
    elif origin is dict and isinstance(value, dict):
        for name, item in value.items():
            yield from _find(item, arguments[1], convert, (*key, name))
    elif isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        yield from _in_table(value, kind, convert, key)


def _in_table(table: dict[str, Any], kind: Any, convert: Convert, key: Key) -> Iterator[Mistake]:
    fields = {field.encode_name: field for field in msgspec.structs.fields(kind)}
    missing = [name for name, field in fields.items() if field.required and name not in table]
    for name, item in table.items():
        if name in fields:
            yield from _find(item, fields[name].type, convert, (*key, name))
            continue
        missing.clear()  # the unknown key is probably a missing one, misspelt
        nearest = difflib.get_close_matches(name.lower(), fields, n=1, cutoff=0)[0]
        remedy = f"The nearest known key is {_dotted((*key, nearest))!r}"
        yield Mistake((*key, name), f"unknown key {_dotted((*key, name))!r}", remedy)
    for name in missing[:1]:
        remedy = "Add it, or check that this is the right file"
        yield Mistake((*key, name), f"the key {_dotted((*key, name))!r} is missing", remedy)


def _redacted(problem: str, value: object, key: Key) -> str:
    """Removes the value from a message if it may be a secret that was put in the wrong place."""
    is_long = isinstance(value, str) and len(value) > _LONGEST_QUOTED
    if not is_long and _ABOUT_SECRETS.isdisjoint(key):
        return problem
    held = repr(value).replace("\\", "")  # a piece may be escaped differently
    return _QUOTED.sub(
        lambda it: "'...'" if it[0][1:-1].replace("\\", "") in held else it[0], problem
    )


def _dotted(key: Key) -> str:
    names = (part for part in key if isinstance(part, str))
    return ".".join(name if name.isprintable() else ascii(name) for name in names)


def _lines_of_keys(text: str) -> dict[Key, int]:
    """Maps keys to lines, which `tomllib` does not report. An inline table counts as one key."""
    lines: dict[Key, int] = {}
    table: Key = ()
    elements: Counter[Key] = Counter()
    for number, line in enumerate(text.split("\n"), 1):
        if match := _STATEMENT.match(line[:_LONGEST_KEY]):
            with suppress(tomllib.TOMLDecodeError, RecursionError):
                key = _parts_of(match[2] or match[3])
                if match[1] == "[[":
                    elements[key] += 1
                    key = (*key, elements[key] - 1)
                if match[1]:
                    table = key
                else:
                    key = (*table, *key)
                for length in range(1, len(key) + 1):
                    lines.setdefault(key[:length], number)
    return lines


def _parts_of(written: str) -> Key:
    parts: list[str] = []
    nested = tomllib.loads(f"{written} = 0")
    while nested:
        ((name, nested),) = nested.items()
        parts.append(name)
    return tuple(parts)
