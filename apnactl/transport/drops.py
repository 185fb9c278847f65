"""How an endpoint reports the drops for which it cannot raise a ProtocolError."""

from collections.abc import Callable
from typing import NamedTuple

from apnactl.errors import Drop

NoteDrops = Callable[[Drop, str, int], None]  # it takes the reason, the cause in words, and a count


def _ignore(reason: Drop, why: str, count: int) -> None:
    pass


class DropObservers(NamedTuple):
    egress: NoteDrops = _ignore
    ingress: NoteDrops = _ignore


NO_OBSERVERS = DropObservers()
