"""Reading the TOML files that users write into typed structures."""

import json
import re
import tomllib
import unicodedata
from functools import partial
from ipaddress import IPv4Address, ip_network
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import msgspec

from apnactl.errors import UserError
from apnactl.runtime import config_errors, files, inputs

MAX_DEPTH = 32
MAX_ENTRIES = 1024  # of one table or array

Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]
InterfaceName = Annotated[str, msgspec.Meta(pattern=r"\A[^\s/:%]{1,15}\Z")]

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
# Each alternative matches even if it is not closed, which keeps the search linear.
_STRING_OR_COMMENT = re.compile(
    r'(?s)"{3}(?:\\.?|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*+"?'
    r"|'{3}.*?(?:'{3,5}|\Z)|'[^'\n]*+'?|#[^\n]*"
)
_DEEP_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_DEPTH}}}")


class Section(msgspec.Struct, frozen=True, kw_only=True):
    """The base of every table in such a file."""

    @classmethod
    def completed(cls, document: dict[str, Any]) -> dict[str, Any]:
        """The file with whatever its tables inherit from each other."""
        return document


S = TypeVar("S", bound=Section)


class Duration(int):
    """Seconds, written as "90s", "15m", "2h" or "7d"."""

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"([0-9]{1,9}) ?([dhms])", text)
        seconds = int(match[1]) * _UNITS[match[2]] if match else 0
        if not 0 < seconds <= 3650 * _UNITS["d"]:
            raise ValueError(f'{text!r} is not a duration from 1s to 3650d, such as "15m" or "2h"')
        return cls(seconds)

    def __str__(self) -> str:
        return next(f"{self // size}{unit}" for unit, size in _UNITS.items() if not self % size)


class ListenAddress:
    """An IPv4 address and a port, written as "127.0.0.1:9754"."""

    def __init__(self, text: str) -> None:
        host, _, port = text.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 65536):
            raise ValueError(f'{text!r} is not an address and port, such as "127.0.0.1:9754"')
        self.host, self.port = str(IPv4Address(host)), int(port)

    @property
    def pair(self) -> tuple[str, int]:
        return self.host, self.port

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def __eq__(self, other: object) -> bool:
        return str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))


class Prefix:
    """An address or a network of either IP version, written as "192.0.2.1" or "2001:db8::/32"."""

    def __init__(self, text: str) -> None:
        self.network = ip_network(text)


def quoted(value: object) -> str:
    """As a TOML string, whatever it holds."""
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")


def write(path: Path, text: str) -> None:
    """Others may read it, since it only names the files that hold secrets."""
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write_atomically(path, text.encode(), 0o644)


def load(path: Path, kind: type[S], if_missing: str = "Check the path") -> S:
    return parse(inputs.read_text(path, if_missing), path, kind)


def parse(text: str, path: Path, kind: type[S]) -> S:
    """Relative paths in the text count from the directory of `path`."""

    def from_string(wanted: type, value: object) -> object:
        if not isinstance(value, str):
            raise TypeError("Expected a quoted string")
        if wanted is Path:
            if not value or "\0" in value:
                raise ValueError(f"{value!r} is not a path")
            return path.absolute().parent / value
        return Duration.parse(value) if wanted is Duration else wanted(value)

    convert = partial(msgspec.convert, dec_hook=from_string)
    document = kind.completed(untyped(text, path))
    config_errors.refuse(config_errors.find(document, kind, convert), text, path)
    return msgspec.convert(document, kind, dec_hook=from_string)


def untyped(text: str, path: Path) -> dict[str, Any]:
    """What it returns can be walked and printed, which is not so for all that `tomllib` takes."""
    try:
        # `tomllib` takes time and memory by the square of a dotted key's length.
        if _DEEP_KEY.search(_STRING_OR_COMMENT.sub("", text)):
            raise RecursionError
        document = tomllib.loads(text)
        _require_tame(document, MAX_DEPTH)
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}", _mend(error, text)) from None
    except RecursionError:
        excess = f"is nested more than {MAX_DEPTH} deep"
    except OverflowError:
        excess = f"has a table or an array of over {MAX_ENTRIES:,} entries"
    except ValueError:  # also Python's own limit on the digits of a number
        excess = "has a number of over 64 bits"
    else:
        return document
    raise UserError(f"{path} {excess}", "Check that it is the right file")


def _mend(error: Exception, text: str) -> str:
    """Web pages and word processors put in spaces and quotes that look like the right ones."""
    if place := re.search(r"line (\d+), column (\d+)\)$", str(error)):
        found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1]
        if not found.isascii():
            return f"Replace the {unicodedata.name(found, 'character').lower()} there"
    return "Correct that line"


def _require_tame(value: object, depth: int) -> None:
    if isinstance(value, dict | list):
        if not depth:
            raise RecursionError
        if len(value) > MAX_ENTRIES:
            raise OverflowError
        for item in value.values() if isinstance(value, dict) else value:
            _require_tame(item, depth - 1)
    elif isinstance(value, int) and value.bit_length() > 64:
        raise ValueError
