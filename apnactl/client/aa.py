"""Sends one request to an AS's accountability agent (AA), over a connection of its own."""

import asyncio
import secrets
from collections.abc import Callable

from apnactl.base import limits
from apnactl.base.clock import Now
from apnactl.errors import UserError
from apnactl.runtime.retry import request_with_retry
from apnactl.transport.connection import CloseReason, Connection
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Call
from apnactl.wire.control import RetryReason, Status
from apnactl.wire.frames import ID_SIZE, Frame, FrameType
from apnactl.wire.packet import dotted
from apnactl.wire.shutoff import AaOp

_ATTEMPTS = 10


class AaRefusedError(UserError):
    """The AA has refused the request, so repeating it will not help."""


class _Exchange:
    def __init__(self) -> None:
        self.id = secrets.token_bytes(ID_SIZE)
        self.reply: asyncio.Future[Frame | None] = asyncio.get_running_loop().create_future()

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        if frame.type == FrameType.REPLY and frame.body[:ID_SIZE] == self.id:
            self._finish(frame)

    def connection_ended(self, connection: Connection, why: CloseReason, now: Now) -> None:
        self._finish(None)

    def _finish(self, reply: Frame | None) -> None:
        if not self.reply.done():
            self.reply.set_result(reply)


async def ask(
    endpoint: Endpoint, call: Call, op: AaOp, data: bytes, now: Callable[[], Now]
) -> bytes:
    """Returns the body of the AA's reply. A shutoff is in force on its routers by then."""
    exchange = _Exchange()
    # Another machine's AA takes over within 2 s of a crash, and a victim should not wait longer.
    connection = endpoint.connect(call._replace(is_urgent=op == AaOp.SHUTOFF), exchange, now())
    try:
        reply = await request_with_retry(
            lambda: connection.send(Frame(FrameType.REQUEST, op, exchange.id + data), now()),
            lambda: asyncio.shield(exchange.reply),
            _ATTEMPTS,
            limits.RETRY_INTERVAL,
        )
    except TimeoutError:
        reply = None
    finally:
        connection.close(now())

    agent = f"the accountability agent of AS {dotted(call.target.address.aid)}"
    if reply is None:
        raise UserError(f"{agent} does not answer", "Try again, or contact that AS's operator")
    if reply.arg == Status.TRY_LATER:
        cause = RetryReason.explain(reply.body[ID_SIZE:])
        raise UserError(f"{agent} cannot take the request now: {cause}", "Try again later")
    if reply.arg != Status.DONE:
        raise AaRefusedError(
            f"{agent} refused the request",
            "Evidence must be under 10 minutes old, and that AS's policy must let you ask",
        )
    return reply.body[ID_SIZE:]
