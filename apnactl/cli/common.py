"""Options and output that all commands share."""

import json
import os
import re
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from ipaddress import IPv4Address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO

import typer

from apnactl.defaults import AP_CONFIG, AS_CONFIG, CONFIG_VARIABLE
from apnactl.errors import UserError

if TYPE_CHECKING:
    from contextlib import AbstractContextManager

    from apnactl.isp.operator.desk import AsDesk, Desk

Config = Annotated[
    Path, typer.Option(envvar=CONFIG_VARIABLE, metavar="FILE", help="The configuration.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
StateDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="For keys and state, in place of one under /var/lib/apnactl."),
]
RunDir = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="For sockets and pins, in place of one under /run/apnactl."),
]

MAX_REASON = 1000

_PLAIN_TABLE_FROM = 1000  # rows; Rich takes a millisecond for each


def ipv4_address(text: str) -> IPv4Address:
    try:
        return IPv4Address(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not an IPv4 address") from None


def ephid_of(text: str) -> bytes:
    digits = re.sub(r"[\s:]", "", text)  # as packet analysers write bytes
    if not re.fullmatch(r"[0-9a-fA-F]{32}", digits):
        raise typer.BadParameter(f"{text!r} is not an EphID, which is 32 hex digits")
    return bytes.fromhex(digits)


def _reason(text: str) -> str:
    if not text.strip() or len(text) > MAX_REASON:
        raise typer.BadParameter(f"give a reason of 1 to {MAX_REASON} characters")
    return text.encode(errors="replace").decode()


Ephid = Annotated[bytes, typer.Argument(parser=ephid_of, metavar="EPHID")]
Reason = Annotated[str, typer.Option(parser=_reason, metavar="TEXT", help="For the audit log.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")]


def desk_at(config: Path) -> "AbstractContextManager[Desk]":
    """Of an AS or an access point."""
    from apnactl.ap import config as ap_config
    from apnactl.isp.operator.desk import opened

    if config == AS_CONFIG and not config.exists() and AP_CONFIG.exists():
        config = AP_CONFIG
    if ap_config.is_at(config):
        return opened(config, ap_config.load(config))
    return as_desk_at(config)


def as_desk_at(config: Path) -> "AbstractContextManager[AsDesk]":
    from apnactl.isp.config import load
    from apnactl.isp.operator.desk import opened

    return opened(config, load(config))


def group(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )


def opened_input(name: str) -> tuple["AbstractContextManager[BinaryIO]", str]:
    """A file, or standard input for "-", and what messages call it."""
    from apnactl.system import inputs

    if name != "-":
        return inputs.opened(Path(name)), name.encode(errors="replace").decode()
    if sys.stdin is None:
        raise UserError("standard input is closed", "Name a file, or pipe one in")
    return nullcontext(sys.stdin.buffer), "standard input"


def text_of_file(name: str) -> str:
    """Or of standard input, for "-"."""
    from apnactl.system import inputs

    if name != "-":
        return inputs.read_text(Path(name))
    opened, source = opened_input(name)
    with opened as file:
        return inputs.as_text(b"".join(inputs.chunks(file, source, inputs.MAX_TEXT)), source)


def text_from(argument: str, prefix: str) -> str:
    """The argument itself, or the file that it names, or standard input for "-"."""
    # What may be a mistyped secret is not taken for a path, which an error would repeat.
    is_like_path = re.fullmatch(r"-|.*\..*|[^+=]*/[^+=]*", argument)
    is_like_secret = argument.startswith(prefix) or re.search(r"[A-Za-z2-7]{40}", argument)
    is_path = os.path.lexists(argument) or (is_like_path and not is_like_secret)
    return text_of_file(argument) if is_path else argument


def note(message: str) -> None:
    """For people. Standard output is for results."""
    print(message, file=sys.stderr)


def show(result: Any, as_json: bool, text: str | None = None) -> None:
    """A list as a table and an object as lines, unless there is a `text` that says it better."""
    if as_json:
        print(json.dumps(result, indent=2))
    elif text is not None:
        print(text)
    elif isinstance(result, Mapping):
        _print_table([(_heading(key), _plain(value)) for key, value in result.items()])
    elif result:
        rows = [[_plain(value) for value in row.values()] for row in result]
        _print_table(rows, [_heading(key).upper() for key in result[0]])
    else:
        note("None.")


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
    return text if text.isprintable() else ascii(text)  # it must not steer the terminal


def _print_table(rows: Sequence[Sequence[str]], headings: Sequence[str] = ()) -> None:
    if len(rows) >= _PLAIN_TABLE_FROM:
        widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
        for row in (headings, *rows):
            print("  ".join(map(str.ljust, row, widths)).rstrip())
        return

    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*headings, box=None, pad_edge=False, show_header=bool(headings))
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console(width=1 << 16)  # an EphID that is cut to fit cannot be copied
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
