"""Reading the TOML files that users write into typed structures."""

import json
import re
import tomllib
import unicodedata
from functools import partial
from ipaddress import IPv4Address, IPv6Address, ip_interface, ip_network
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

import msgspec

from apnactl.errors import UserError
from apnactl.runtime import config_errors, files, inputs

MAX_DEPTH = 32
MAX_ENTRIES = 1024  # of one table or array

Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]
InterfaceName = Annotated[str, msgspec.Meta(pattern=r"\A[^\s/:%]{1,15}\Z")]

_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep"
_TOO_LONG_NUMBER = "has a number of over 64 bits"
_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
# `tomllib` needs time and memory in proportion to the square of a dotted key's length, so a key
# that is too deep must be refused before parsing. A key follows a line break, a brace or a comma.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?m)(?:^[ \t\[]*+|[{{,])(?:{_KEY_PART}\.){{{MAX_DEPTH}}}")


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The base class of every table in a configuration, a policy or a topology."""

    @classmethod
    def completed(cls, document: dict[str, Any]) -> dict[str, Any]:
        """Returns the document with the values filled in that its tables inherit."""
        return document


S = TypeVar("S", bound=Section)


class Duration(int):
    """A number of seconds, written as "90s", "15m", "2h" or "7d"."""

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
        self.host, self.port = self._host_of(host), int(port)

    @staticmethod
    def _host_of(text: str) -> str:
        return str(IPv4Address(text))

    @property
    def pair(self) -> tuple[str, int]:
        return self.host, self.port

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __eq__(self, other: object) -> bool:
        return str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))


class ServerAddress(ListenAddress):
    """Another machine's address and port, written as "192.0.2.53:53" or "[2001:db8::53]:53"."""

    @staticmethod
    def _host_of(text: str) -> str:
        if text.startswith("[") and text.endswith("]"):
            return str(IPv6Address(text[1:-1]))
        if ":" in text:
            raise ValueError('an IPv6 address needs brackets and a port, as in "[2001:db8::53]:53"')
        return str(IPv4Address(text))


class Prefix:
    """An address or a network of either IP version, written as "192.0.2.1" or "2001:db8::/32"."""

    def __init__(self, text: str) -> None:
        self.network = ip_network(text)


class InterfaceAddress:
    """An address of either IP version with its prefix length, written as "2001:db8::1/64"."""

    def __init__(self, text: str) -> None:
        parsed = ip_interface(text)
        self.ip, self.network = parsed.ip, parsed.network

    def __str__(self) -> str:
        return f"{self.ip}/{self.network.prefixlen}"


def quoted(value: object) -> str:
    """Returns the value as a TOML string, with quotes and control characters escaped."""
    return json.dumps(str(value), ensure_ascii=False).replace("\x7f", "\\u007f")


def write(path: Path, text: str) -> None:
    """Writes a configuration that anyone may read, since secrets are kept in other files."""
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write_atomically(path, text.encode(), 0o644)


def load(path: Path, kind: type[S], if_missing: str = "Check the path") -> S:
    return parse(inputs.read_text(path, if_missing), path, kind)


def parse(text: str, path: Path, kind: type[S]) -> S:
    """Parses and validates TOML. Relative paths in it start at the directory of `path`."""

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
    try:
        return msgspec.convert(document, kind, dec_hook=from_string)
    except msgspec.ValidationError:
        raise config_errors.explain(document, kind, convert, text, path) from None


def untyped(text: str, path: Path) -> dict[str, Any]:
    """Parses TOML into plain values, and refuses a document too deep or too large to handle."""
    if _DEEP_KEY.search(text):
        raise _over_limit(path, _TOO_DEEP)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        remedy = _syntax_remedy(error, text)
        raise UserError(f"{path} is not valid TOML: {error}", remedy) from None
    except RecursionError:
        raise _over_limit(path, _TOO_DEEP) from None
    except ValueError:  # Python's own limit on the digits of a number
        raise _over_limit(path, _TOO_LONG_NUMBER) from None
    _check_limits(document, path, MAX_DEPTH)
    return document


def _syntax_remedy(error: Exception, text: str) -> str:
    """Names a look-alike space or quote, such as web pages and word processors put in."""
    if place := re.search(r"line (\d+), column (\d+)\)$", str(error)):
        line, column = int(place[1]), int(place[2])
        character = text.split("\n")[line - 1][column - 1 : column]
        if not character.isascii():
            return f"Replace the {unicodedata.name(character, 'character').lower()} there"
    return "Correct that line"


def _check_limits(value: object, path: Path, depth_left: int) -> None:
    if isinstance(value, dict | list):
        if not depth_left:
            raise _over_limit(path, _TOO_DEEP)
        if len(value) > MAX_ENTRIES:
            raise _over_limit(path, f"has a table or an array of over {MAX_ENTRIES:,} entries")
        for item in value.values() if isinstance(value, dict) else value:
            _check_limits(item, path, depth_left - 1)
    elif isinstance(value, int) and value.bit_length() > 64:
        raise _over_limit(path, _TOO_LONG_NUMBER)


def _over_limit(path: Path, excess: str) -> UserError:
    return UserError(f"{path} {excess}", "Check that it is the right file")
