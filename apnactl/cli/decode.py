"""`apnactl decode`."""

import json
import sys
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, BinaryIO

import typer

from apnactl.cli.common import Json, note
from apnactl.cli.streams import PipeClosedError
from apnactl.errors import UserError

Description = Mapping[str, object]


def decode(
    file: Annotated[
        str, typer.Argument(metavar="FILE|-", help="A pcap or pcapng file, or standard input.")
    ],
    as_json: Json = False,
) -> None:
    """Print the APNA packets of a capture, field by field."""
    from apnactl.capture.describe import describe
    from apnactl.capture.files import read_frames
    from apnactl.capture.packets import find_apna

    source = "standard input" if file == "-" else file
    with _opened(file) as capture:
        packets = map(describe, find_apna(read_frames(capture, source)))
        try:
            count = _print_json(packets) if as_json else _print_text(packets)
        except PipeClosedError:
            return
    if not count:
        note(f"There is no APNA packet in {source}.")


def _opened(file: str) -> AbstractContextManager[BinaryIO]:
    if file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise UserError(
                "nothing is piped to standard input", "Name a file, or pipe in `tcpdump -U -w -`"
            )
        return nullcontext(sys.stdin.buffer)
    try:
        return Path(file).open("rb")
    except OSError as error:
        raise UserError(
            f"cannot read {file}: {error.strerror}", "Name a capture file that you may read"
        ) from None


def _print_json(packets: Iterable[Description]) -> int:
    count = 0
    try:
        for count, packet in enumerate(packets, 1):
            print("[" if count == 1 else ",", json.dumps(packet), sep="\n  ", end="", flush=True)
    finally:  # the list is valid after a damaged record or Ctrl-C too
        print("\n]" if count else "[]", flush=True)
    return count


def _print_text(packets: Iterable[Description]) -> int:
    count = 0
    for packet in packets:
        print(_text(packet), end="\n\n", flush=True)
        count += 1
    return count


def _text(packet: Description) -> str:
    fields = dict(packet)
    lines = [f"frame {fields.pop('frame')}"]
    if "type" in fields:
        fields["type"] = f"{fields['type']} ({fields.pop('type_name')})"
    for name, value in fields.items():
        if name == "problems" and isinstance(value, list):
            lines += [f"  {'problem':<18}{problem}" for problem in value]
        elif isinstance(value, list):
            lines.append(f"  {name:<18}{', '.join(map(str, value)) or '-'}")
        else:
            lines.append(f"  {name:<18}{'-' if value is None else value}")
    return "\n".join(lines)
