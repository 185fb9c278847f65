"""A host's side of a bootstrap, with no agent behind it."""

import socket
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from apnactl.base.limits import RETRY_INTERVAL
from apnactl.errors import ProtocolError, UserError
from apnactl.wire.bootstrap import Grant, HostSide, Request
from benchmarks.labs import require

_ATTEMPTS = 15  # of each step

T = TypeVar("T")


def bootstrap(link: socket.socket, side: HostSide, request: Request) -> None:
    """Runs one bootstrap over a socket that is connected to the registry."""
    link.settimeout(RETRY_INTERVAL)
    step3 = _exchange(link, side.step1, lambda step2: side.step3(step2, request))
    require(isinstance(_exchange(link, step3, side.finish), Grant), "a bootstrap was not granted")


def _exchange(link: socket.socket, datagram: bytes, read: Callable[[bytes], T]) -> T:
    for _ in range(_ATTEMPTS):
        link.send(datagram)
        with suppress(TimeoutError):
            while True:
                with suppress(ProtocolError):  # the answer to a repeat of the step before
                    return read(link.recv(2048))
    raise UserError("the registry does not answer", "See its log")
