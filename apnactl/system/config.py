"""Reading the TOML files that users write into typed structures."""

import codecs
import json
import re
import tomllib
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import msgspec

from apnactl.errors import UserError
from apnactl.system import files, mistakes

MAX_FILE_SIZE = 1 << 20
MAX_DEPTH = 32

Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]
InterfaceName = Annotated[str, msgspec.Meta(pattern=r"\A[^\s/:]{1,15}\Z")]

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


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


def quoted(value: object) -> str:
    """As a TOML string, whatever it holds."""
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")


def decode_text(data: bytes) -> str:
    """Text as editors and shells save it, on Windows too."""
    is_utf_16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return re.sub(r"\r\n?", "\n", data.decode("utf-16" if is_utf_16 else "utf-8-sig"))


def read_text(path: Path, if_missing: str = "Check the path") -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
        if len(data) > MAX_FILE_SIZE:
            raise UserError(f"{path} is larger than 1 MiB", "Check that it is the right file")
        return decode_text(data)
    except FileNotFoundError:
        raise UserError(f"{path} does not exist", if_missing) from None
    except UnicodeError:
        raise UserError(f"{path} is not UTF-8 text", "Save it as UTF-8") from None


def write(path: Path, text: str) -> None:
    """Others may read it, since it only names the files that hold secrets."""
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write_atomically(path, text.encode(), 0o644)


def load(path: Path, kind: type[S], if_missing: str = "Check the path") -> S:
    return parse(read_text(path, if_missing), path, kind)


def parse(text: str, path: Path, kind: type[S]) -> S:
    """Relative paths in the text count from the directory of `path`."""

    def from_string(wanted: type, value: object) -> object:
        if not isinstance(value, str):
            raise TypeError(f"Expected a quoted string, got {value!r}")
        if wanted is Path:
            if not value or "\0" in value:
                raise ValueError(f"{value!r} is not a path")
            return path.absolute().parent / value
        return Duration.parse(value) if wanted is Duration else wanted(value)

    convert = partial(msgspec.convert, dec_hook=from_string)
    document = kind.completed(untyped(text, path))
    mistakes.refuse(list(mistakes.find(document, kind, convert)), text, path)
    return msgspec.convert(document, kind, dec_hook=from_string)


def untyped(text: str, path: Path) -> dict[str, Any]:
    """What it returns can be walked and printed, which is not so for all that `tomllib` takes."""
    try:
        document = tomllib.loads(text)
        is_tame = _is_tame(document, MAX_DEPTH)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML: {error}", "Correct that line") from None
    except ValueError:  # Python's own limit on the digits of a number
        is_tame = False
    if not is_tame:
        raise UserError(
            f"{path} has a number of over 64 bits, or is nested more than {MAX_DEPTH} deep",
            "Check that it is the right file",
        )
    return document


def _is_tame(value: object, depth: int) -> bool:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return depth > 0 and all(_is_tame(item, depth - 1) for item in items)
    return not isinstance(value, int) or value.bit_length() <= 64
