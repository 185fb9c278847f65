"""Reading a list of descriptors, one to a line, as people save and mail such a list.

A descriptor may be wrapped over several lines. Comments and a title are skipped, but a line that
may be a damaged descriptor never is.
"""

import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from apnactl.errors import ProtocolError, UserError
from apnactl.runtime import inputs
from apnactl.wire.descriptor import MAX_SIZE, TEXT_PREFIX, Descriptor

MAX_LIST_SIZE = 256 << 20
MAX_LIST_LINES = 2_000_000
MAX_TITLE_LINES = 100

_PREFIX = TEXT_PREFIX.strip()
_STARTS = _PREFIX, "AQE"  # the second is how the base64 begins, if the prefix is left out
_COMMENT = re.compile("[#;].*")
# Spaces, quotes, the marks of files that were joined, and a spreadsheet's empty cells.
_PADDING = re.compile("[\\s\"'`\u2018\u2019\u201c-\u201e\u200b\ufeff,]+")
_CONTINUATION = re.compile("[-A-Za-z0-9+/=]+")
_PART_OF_ONE = re.compile("(?i)apna1|[A-Z0-9+/]{40}")
_WHOLE = "Give the whole output of the peer's `apnactl as descriptor`, and a # before other text"


class Line(NamedTuple):
    number: int  # of the first, if a descriptor is wrapped
    content: Descriptor | UserError


def read(file: BinaryIO, source: str) -> Iterator[Line]:
    """Yields each descriptor, with its signature verified, and an error for each bad line."""
    texts = inputs.decoded(inputs.chunks(file, source, MAX_LIST_SIZE), source)
    lines = inputs.lines(texts, source, MAX_LIST_LINES, "Put each descriptor on a line of its own")
    first, text = 0, ""  # where the latest descriptor began, and its text while it is incomplete
    for number, whole_line in enumerate(lines, 1):
        line = _COMMENT.sub("", whole_line)
        if not (piece := _PADDING.sub("", line)):
            continue
        if text and _continues(text, piece):
            text += piece
        else:
            if text:
                yield Line(first, _parsed(text))
            if not any(piece.startswith(it) or it.startswith(piece) for it in _STARTS):
                if first or _PART_OF_ONE.search(line):
                    yield Line(number, _not_a_descriptor(piece))
                elif number > MAX_TITLE_LINES:
                    cause = f"{source} has no descriptor in its first {MAX_TITLE_LINES} lines"
                    raise UserError(cause, _WHOLE)
                text = ""
                continue
            first, text = number, piece
        if isinstance(content := _parsed(text), Descriptor):
            yield Line(first, content)
            text = ""
    if text:
        yield Line(first, _parsed(text))


def _continues(text: str, piece: str) -> bool:
    has_room = len(text) < 2 * MAX_SIZE
    return has_room and _PREFIX not in piece and bool(_CONTINUATION.fullmatch(piece))


def _parsed(text: str) -> Descriptor | UserError:
    if text.count(_PREFIX) > 1:
        return UserError("this line has several descriptors", "Put each on a line of its own")
    try:
        return Descriptor.from_text(text)
    except ProtocolError as error:
        return UserError(str(error), _WHOLE)


def _not_a_descriptor(piece: str) -> UserError:
    """Returns an error that does not repeat the line, which may be a secret from another file."""
    if _PREFIX in piece:
        return UserError("other text comes before the descriptor", "Move it behind a # at the end")
    return UserError(
        f"this is not a descriptor, which begins with {_PREFIX}",
        "Correct it, or put a # before it",
    )
