"""Reading the TOML files that users write into typed structures."""

import codecs
import difflib
import json
import re
import tomllib
import typing
from ipaddress import IPv4Address, IPv4Interface, IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import msgspec

from apnactl.errors import UserError

MAX_FILE_SIZE = 1 << 20

Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]
InterfaceName = Annotated[str, msgspec.Meta(pattern=r"\A[^\s/:]{1,15}\Z")]

_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


class Section(msgspec.Struct, frozen=True, kw_only=True):
    """The base of every table in such a file."""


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


def load(path: Path, kind: type[S], if_missing: str = "Check the path") -> S:
    return parse(read_text(path, if_missing), path, kind)


def parse(text: str, path: Path, kind: type[S]) -> S:
    """Relative paths in the text count from the directory of `path`."""

    def convert(wanted: type, value: object) -> object:
        if not isinstance(value, str):
            raise TypeError(f"Expected a quoted string, got {value!r}")
        if wanted is Path:
            if not value or "\0" in value:
                raise ValueError(f"{value!r} is not a path")
            return path.absolute().parent / value
        if wanted in (IPv4Address, IPv4Interface, IPv4Network, IPv6Network, ListenAddress):
            return wanted(value)
        return Duration.parse(value)

    try:
        document = tomllib.loads(text)
        _check_keys(document, kind, path, "")
        return msgspec.convert(document, kind, dec_hook=convert)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML: {error}", "Correct that line") from None
    except msgspec.ValidationError as error:
        problem, _, key = str(error).partition(" - at `$.")
        where = f"{path}: {key.rstrip('`')}" if key else path
        raise UserError(f"{where}: {problem}", "Correct it") from None


def _check_keys(value: Any, kind: Any, path: Path, prefix: str) -> None:
    """The mistakes for which we can say more than the library does."""
    if typing.get_origin(kind) is Literal and value not in typing.get_args(kind):
        choices = ", ".join(map(repr, typing.get_args(kind)))
        raise UserError(f"{path}: {prefix[:-1]} cannot be {value!r}", f"Use one of {choices}")
    if isinstance(value, list):
        for item in value:
            _check_keys(item, kind, path, prefix)
    elif isinstance(value, dict) and isinstance(kind, type) and issubclass(kind, Section):
        _check_section(value, kind, path, prefix)
    elif isinstance(value, dict) and typing.get_origin(kind) is dict:
        for key, item in value.items():
            _check_keys(item, typing.get_args(kind)[1], path, f"{prefix}{key}.")
    else:  # a list, union or annotation may wrap a section
        for inner in typing.get_args(kind):
            _check_keys(value, inner, path, prefix)


def _check_section(table: dict[str, Any], kind: type[Section], path: Path, prefix: str) -> None:
    fields = {field.encode_name: field for field in msgspec.structs.fields(kind)}
    for key, item in table.items():
        if key not in fields:
            nearest = difflib.get_close_matches(key.lower(), fields, n=1, cutoff=0)[0]
            raise UserError(
                f"{path}: unknown key {prefix + key!r}",
                f"The nearest known key is {prefix + nearest!r}",
            )
        _check_keys(item, fields[key].type, path, f"{prefix}{key}.")
    for key, field in fields.items():
        if field.required and key not in table:
            remedy = "Add it, or check that this is the right file"
            raise UserError(f"{path}: the key {prefix + key!r} is missing", remedy)
