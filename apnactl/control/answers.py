"""Turns the outcome of a request into the status and body of its reply, for every service."""

import logging
import time
from collections.abc import Awaitable

from apnactl.base.rate_limit import RateLimiter
from apnactl.control.metrics import count_answer
from apnactl.errors import ProtocolError, UserError
from apnactl.store.engine import StoreError
from apnactl.wire.control import RetryReason, Status

log = logging.getLogger(__name__)

Answer = tuple[Status, bytes]

_logged = RateLimiter(rate=0.1, burst=1, max_keys=64)  # one fault can fail thousands of requests


class DeclinedError(Exception):
    """A service declines a request with this status."""

    def __init__(self, status: Status) -> None:
        self.answer: Answer = status, b""


class TryLaterError(DeclinedError):
    """A service cannot fulfil a request now, and tells the caller reason."""

    def __init__(self, reason: RetryReason) -> None:
        self.answer = try_later(reason)


class TableFullError(UserError):
    """A table of the router has no room for another entry."""


FAILURES = (DeclinedError, ProtocolError, UserError)


def try_later(reason: RetryReason) -> Answer:
    return Status.TRY_LATER, bytes([reason])


async def answer(service: str, outcome: Awaitable[bytes]) -> Answer:
    """Awaits the body of a reply, turns a failure into its status, and updates the metrics."""
    started = time.monotonic()
    try:
        status, body = Status.DONE, await outcome
    except FAILURES as failure:
        status, body = answer_to(service, failure)
    count_answer(service, status, time.monotonic() - started)
    return status, body


def answer_to(service: str, failure: Exception) -> Answer:
    """Returns the reply to a failed request, and logs the failure if it is the service's own."""
    if isinstance(failure, DeclinedError):
        return failure.answer
    if isinstance(failure, ProtocolError):
        return Status.MALFORMED, b""
    if _logged.take(str(failure), time.monotonic()):
        log.error("%s: %s", service, failure)
    if isinstance(failure, TableFullError):
        return try_later(RetryReason.TABLE_FULL)
    return try_later(RetryReason.STORE if isinstance(failure, StoreError) else RetryReason.FAULT)
