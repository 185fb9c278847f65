"""What a fuzzing target is."""

from collections.abc import Callable
from contextlib import contextmanager, suppress
from typing import NamedTuple

from apnactl.errors import ProtocolError, UserError

REFUSALS = (ProtocolError, UserError)

_SEPARATOR = b"\xa5|\x5a"  # unlike a length, it survives a mutation of what it separates


class Target(NamedTuple):
    check: Callable[[bytes], object]  # it may refuse its input; any other exception is a finding
    seeds: tuple[bytes, ...]  # which it must accept

    def run(self, data):
        with suppress(*REFUSALS):
            self.check(data)


def target(*seeds):
    return lambda check: Target(check, seeds)


@contextmanager
def no_refusal():
    """Around the reading of what our own code wrote."""
    try:
        yield
    except REFUSALS as error:
        raise AssertionError("our own output was refused") from error


def joined(*pieces):
    return _SEPARATOR.join(pieces)


def pieces_of(data):
    return data.split(_SEPARATOR)


def as_argument(data):
    """As Python decodes a command line."""
    return data.decode(errors="surrogateescape")
