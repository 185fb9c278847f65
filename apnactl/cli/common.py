"""Options and output that all commands share."""

import io
import itertools
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from apnactl.cli.streams import OutputError
from apnactl.defaults import AP_CONFIG, AS_CONFIG, CONFIG_VARIABLE
from apnactl.errors import UserError

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from apnactl.admin.context import AdminContext, AsAdminContext

Config = Annotated[
    Path, typer.Option(envvar=CONFIG_VARIABLE, metavar="FILE", help="The configuration file.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
StateDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keep keys and state here, not under /var/lib/apnactl."),
]
RunDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Keep sockets and BPF pins here, not under /run/apnactl."),
]

MAX_REASON = 1000

_MEASURED_ROWS = 1000  # of a table, for the widths of its columns


def ipv4_address(text: str) -> IPv4Address:
    try:
        return IPv4Address(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not an IPv4 address") from None


def _ipv6_address(text: str) -> IPv6Address:
    try:
        return IPv6Address(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not an IPv6 address") from None


def any_address(text: str) -> str:
    try:
        return str(ip_address(text))
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not an IP address") from None


def ipv6_option(purpose: str, side: str) -> Any:
    default = f"By default, that of the first {side} port if it has no IPv4 address."
    return typer.Option(parser=_ipv6_address, metavar="IP", help=f"{purpose} {default}")


Ipv4Only = Annotated[
    bool,
    typer.Option("--ipv4", help="Leave out the registry's IPv6 address, as release 0.1.0 needs."),
]


def ephid_of(text: str) -> bytes:
    digits = re.sub(r"[\s:]", "", text)  # as packet analysers write bytes
    if not re.fullmatch(r"[0-9a-fA-F]{32}", digits):
        raise typer.BadParameter(f"{text!r} is not an EphID, which is 32 hex digits")
    return bytes.fromhex(digits)


def _reason(text: str) -> str:
    if not text.strip() or len(text) > MAX_REASON:
        raise typer.BadParameter(f"give a reason of 1 to {MAX_REASON} characters")
    return as_typed(text)


def as_typed(argument: str) -> str:
    """Replaces the bytes of an argument that are not UTF-8, since they cannot be stored or sent."""
    return argument.encode(errors="replace").decode()


Ephid = Annotated[bytes, typer.Argument(parser=ephid_of, metavar="EPHID")]
Reason = Annotated[
    str, typer.Option(parser=_reason, metavar="TEXT", help="The reason to record in the audit log.")
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")]


def admin_context(config: Path) -> "AbstractContextManager[AdminContext]":
    """Opens the store of the AS or the access point that the configuration describes."""
    from apnactl.admin.context import opened
    from apnactl.ap import config as ap_config

    if config == AS_CONFIG and not config.exists() and AP_CONFIG.exists():
        config = AP_CONFIG
    if ap_config.is_at(config):
        return opened(config, ap_config.load(config))
    return as_admin_context(config)


def as_admin_context(config: Path) -> "AbstractContextManager[AsAdminContext]":
    from apnactl.admin.context import opened
    from apnactl.isp.config import load

    return opened(config, load(config))


def group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def opened_input(name: str) -> tuple["AbstractContextManager[BinaryIO]", str]:
    """Opens a file, or standard input for "-", and returns it with its name for messages."""
    from apnactl.runtime import inputs

    if name != "-":
        return inputs.opened(Path(name)), as_typed(name)
    if sys.stdin is None:
        raise UserError("standard input is closed", "Name a file, or pipe one in")
    return nullcontext(sys.stdin.buffer), "standard input"


def text_of_file(name: str) -> str:
    """Returns the text of a file, or of standard input for "-"."""
    from apnactl.runtime import inputs

    if name != "-":
        return inputs.read_text(Path(name))
    opened, source = opened_input(name)
    with opened as file:
        return inputs.as_text(b"".join(inputs.chunks(file, source, inputs.MAX_TEXT)), source)


def text_from(argument: str, prefix: str) -> str:
    """Returns the content of the file that the argument names, or else the argument itself.

    The error does not repeat the argument, which may be a mistyped secret.
    """
    if _names_input(argument):
        return text_of_file(argument)
    if prefix not in "".join(argument.split()).lower():
        raise UserError(
            f"the argument names no file, and is not a text that begins with {prefix}",
            "Check the path, or paste the whole text",
        )
    return argument


def opened_from(argument: str, prefix: str) -> tuple["AbstractContextManager[BinaryIO]", str]:
    """Opens what `text_from` would read, for a text that may be too large to read at once."""
    if _names_input(argument):
        return opened_input(argument)
    return io.BytesIO(text_from(argument, prefix).encode(errors="replace")), "the argument"


def _names_input(argument: str) -> bool:
    return argument == "-" or os.path.lexists(argument)


def note(message: str) -> None:
    """Prints a message to standard error, since standard output is for results."""
    print(message, file=sys.stderr)


def show(result: Any, as_json: bool, text: str | None = None) -> None:
    """Prints a result as JSON, as `text` if that is given, or else as a table.

    Rows from an iterator are printed as they come.
    """
    if as_json and isinstance(result, Iterator):
        _print_json_list(result)
    elif as_json:
        print(json.dumps(result, indent=2))
    elif text is not None:
        print(text)
    elif isinstance(result, Mapping):
        _print_table((_heading(key), _plain(value)) for key, value in result.items())
    elif first := next(rows := iter(result), None):
        cells = ([_plain(it) for it in row.values()] for row in itertools.chain([first], rows))
        _print_table(itertools.chain([[_heading(key).upper() for key in first]], cells))
    else:
        note("None.")
    sys.stdout.flush()


def show_secret(result: Any, as_json: bool, text: str) -> None:
    """Prints an invitation. Even a closed pipe is an error here, since the caller must undo it."""
    try:
        show(result, as_json, text)
    except OutputError as error:
        raise UserError(f"{error.cause}, so no invitation was made", error.remedy) from None


def show_status(status: Mapping[str, object], as_json: bool) -> None:
    show(status, as_json)
    if status["problems"]:
        raise typer.Exit(1)


def _heading(key: str) -> str:
    return key.replace("_", " ")


def _plain(value: object, separator: str = "\n") -> str:
    if isinstance(value, Mapping):
        return separator.join(f"{key}: {_plain(item, ', ')}" for key, item in value.items())
    if isinstance(value, list | tuple):
        between = "\n" if any(" " in str(item) for item in value) else ", "
        return between.join(_plain(item, ", ") for item in value) or "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = "-" if value is None else str(value)
    return text if text.isprintable() else ascii(text)  # no terminal escape codes


def _print_json_list(rows: Iterator[object]) -> None:
    before = "["
    try:
        for row in rows:
            sys.stdout.write(before + f"\n{json.dumps(row, indent=2)}".replace("\n", "\n  "))
            before = ","
    finally:  # the list is valid also if its source has failed
        print("[]" if before == "[" else "\n]")


def _print_table(rows: Iterable[Sequence[str]]) -> None:
    """Prints aligned columns. No cell is truncated, so that an EphID can always be copied."""
    lines = (
        line
        for row in rows
        for line in itertools.zip_longest(*(cell.split("\n") for cell in row), fillvalue="")
    )
    first: list[Sequence[str]] = []
    try:
        first.extend(itertools.islice(lines, _MEASURED_ROWS))
    finally:  # what came before a failure of the source is printed
        widths = [max(map(_width, column)) for column in zip(*first, strict=True)]
        for line in itertools.chain(first, lines):
            padded = (it + " " * (n - _width(it)) for it, n in zip(line, widths, strict=True))
            sys.stdout.write("  ".join(padded).rstrip() + "\n")


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
