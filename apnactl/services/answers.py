"""How every service turns the outcome of a request into a status."""

import logging
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from apnactl.errors import ProtocolError, UserError
from apnactl.protocol.control import Status
from apnactl.services.metrics import count_answer

log = logging.getLogger(__name__)

T = TypeVar("T")


class DeclinedError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


_FAILURES = (DeclinedError, ProtocolError, UserError)


def answer(service: str, handle: Callable[[], T]) -> tuple[Status, T | None]:
    started = time.monotonic()
    status, result = attempt(service, handle)
    count_answer(service, status, time.monotonic() - started)
    return status, result


def attempt(service: str, handle: Callable[[], T]) -> tuple[Status, T | None]:
    """For a caller that counts the answer itself, when it has given it."""
    try:
        return Status.DONE, handle()
    except _FAILURES as failure:
        return _status_of(service, failure), None


async def answer_later(service: str, outcome: Awaitable[T]) -> tuple[Status, T | None]:
    result, started = None, time.monotonic()
    try:
        status, result = Status.DONE, await outcome
    except _FAILURES as failure:
        status = _status_of(service, failure)
    count_answer(service, status, time.monotonic() - started)
    return status, result


def _status_of(service: str, failure: Exception) -> Status:
    if isinstance(failure, DeclinedError):
        return failure.status
    if isinstance(failure, ProtocolError):
        return Status.MALFORMED
    log.error("%s: %s", service, failure)  # our trouble, such as a full disk
    return Status.TRY_LATER
