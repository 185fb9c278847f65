"""Finding every mistake in a TOML document, and the line that each is on."""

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
_ENOUGH = 1000  # mistakes, of which most may be inherited
_LONGEST_KEY = 1000  # characters, for which a line is sought
_LONGEST_QUOTED = 30  # characters; keys, tokens and invitations have more
_ABOUT_SECRETS = {"radius", "etcd", "zones"}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\"""")
_STATEMENT = re.compile(r"\s*+(?:(\[\[?)([^]=#]+)\]|([^=#]+)=)")

Key = tuple[str | int, ...]
Convert = Callable[[Any, Any], Any]


class Mistake(NamedTuple):
    key: Key
    cause: str
    remedy: str = "Correct it"


def find(value: Any, kind: Any, convert: Convert, key: Key = ()) -> Iterator[Mistake]:
    """A table is judged as a whole only once each of its parts is right."""
    inner = _in_parts(value, kind, convert, key)
    if first := next(inner, None):
        yield first
        yield from inner
        return
    try:
        convert(value, kind)
    except msgspec.ValidationError as error:
        problem = _discreet(str(error).partition(" - at `")[0], value, key)
        named = [
            word
            for word in re.findall(r"\w+", problem)
            if isinstance(value, dict) and word in value
        ]
        yield Mistake((*key, *named[:1]), f"{_dotted(key)}: {problem}" if key else problem)


def refuse(mistakes: Iterator[Mistake], text: str, path: Path) -> None:
    if not (found := list(islice(mistakes, _ENOUGH))):
        return
    lines, faulty = _lines_of_keys(text), {it.key for it in found}

    def is_inherited(key: Key) -> bool:
        return key not in lines and any(key[n:] in faulty for n in range(1, len(key)))

    def line_of(key: Key) -> int:
        return next((lines[key[:n]] for n in range(len(key), 0, -1) if key[:n] in lines), 0)

    own = list(islice((it for it in found if not is_inherited(it.key)), _MAX_LISTED))
    *others, (cause, remedy) = (
        (f"{path}{f', line {line}' if line else ''}: {it.cause}", it.remedy)
        for line, _, it in sorted((line_of(it.key), n, it) for n, it in enumerate(own))
    )
    raise UserError("\n".join([*(str(UserError(*it)) for it in others), cause]), remedy)


def _in_parts(value: Any, kind: Any, convert: Convert, key: Key) -> Iterator[Mistake]:
    while get_origin(kind) in (Annotated, Union, UnionType):  # the unions are all `X | None`
        kind = get_args(kind)[0]
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Literal and value not in arguments:
        choices = ", ".join(map(repr, arguments))
        shown = _discreet(repr(value), value, key) if isinstance(value, str) else "that"
        yield Mistake(key, f"{_dotted(key)} cannot be {shown}", f"Use one of {choices}")
    elif origin is tuple and isinstance(value, list):
        for index, item in enumerate(value):
            yield from find(item, arguments[0], convert, (*key, index))
    elif origin is dict and isinstance(value, dict):
        for name, item in value.items():
            yield from find(item, arguments[1], convert, (*key, name))
    elif isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, msgspec.Struct):
        yield from _in_table(value, kind, convert, key)


def _in_table(table: dict[str, Any], kind: Any, convert: Convert, key: Key) -> Iterator[Mistake]:
    fields = {field.encode_name: field for field in msgspec.structs.fields(kind)}
    missing = [name for name, field in fields.items() if field.required and name not in table]
    for name, item in table.items():
        if name in fields:
            yield from find(item, fields[name].type, convert, (*key, name))
            continue
        missing.clear()  # it is likely to be one of those, misspelt
        nearest = difflib.get_close_matches(name.lower(), fields, n=1, cutoff=0)[0]
        remedy = f"The nearest known key is {_dotted((*key, nearest))!r}"
        yield Mistake((*key, name), f"unknown key {_dotted((*key, name))!r}", remedy)
    for name in missing[:1]:
        remedy = "Add it, or check that this is the right file"
        yield Mistake((*key, name), f"the key {_dotted((*key, name))!r} is missing", remedy)


def _discreet(problem: str, value: object, key: Key) -> str:
    """Without the value or any piece of it, if that may be a secret in the wrong place."""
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
    """`tomllib` tells no positions. What is inside an inline table has the line of that table."""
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
                table, key = (key, key) if match[1] else (table, (*table, *key))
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
