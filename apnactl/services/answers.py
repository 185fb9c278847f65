"""How every service turns the outcome of a request into a status."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from apnactl.errors import ProtocolError, UserError
from apnactl.protocol.control import Status
from apnactl.services.metrics import count_answer

log = logging.getLogger(__name__)

T = TypeVar("T")


class DeclinedError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


def answer(service: str, handle: Callable[[], T]) -> tuple[Status, T | None]:
    result, started = None, time.monotonic()
    try:
        status, result = Status.DONE, handle()
    except DeclinedError as declined:
        status = declined.status
    except ProtocolError:
        status = Status.MALFORMED
    except UserError as error:  # our trouble, such as a full disk, and not the requester's
        log.error("%s: %s", service, error)
        status = Status.TRY_LATER
    count_answer(service, status, time.monotonic() - started)
    return status, result
