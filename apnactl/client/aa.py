"""Asking something of an AS's accountability agent."""

import asyncio
import secrets
from collections.abc import Callable

from apnactl.base import limits
from apnactl.base.clock import Now
from apnactl.errors import UserError
from apnactl.transport.connection import Connection, Ending
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Call
from apnactl.wire.control import Status
from apnactl.wire.frames import ID_SIZE, Frame, FrameType
from apnactl.wire.packet import dotted
from apnactl.wire.shutoff import AaOp

_ATTEMPTS = 10


class _Exchange:
    def __init__(self) -> None:
        self.id = secrets.token_bytes(ID_SIZE)
        self.reply: asyncio.Future[Frame | None] = asyncio.get_running_loop().create_future()

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        if frame.type == FrameType.REPLY and frame.body[:ID_SIZE] == self.id:
            self._conclude(frame)

    def connection_ended(self, connection: Connection, why: Ending, now: Now) -> None:
        self._conclude(None)

    def _conclude(self, reply: Frame | None) -> None:
        if not self.reply.done():
            self.reply.set_result(reply)


async def ask(
    endpoint: Endpoint, call: Call, op: AaOp, data: bytes, now: Callable[[], Now]
) -> bytes:
    """For a shutoff, this returns once the AA says that its routers have the entry."""
    exchange = _Exchange()
    connection = endpoint.connect(call, exchange, now())
    try:
        for _ in range(_ATTEMPTS):
            connection.send(Frame(FrameType.REQUEST, op, exchange.id + data), now())
            if (await asyncio.wait([exchange.reply], timeout=limits.RETRY_INTERVAL))[0]:
                break
    finally:
        connection.close(now())

    agent = f"the accountability agent of AS {dotted(call.target.address.aid)}"
    reply = exchange.reply.result()
    if reply is None:
        raise UserError(f"{agent} does not answer", "Try again, or contact that AS's operator")
    if reply.arg == Status.TRY_LATER:
        raise UserError(f"{agent} cannot take the request now", "Try again later")
    if reply.arg != Status.DONE:
        raise UserError(
            f"{agent} refused the request",
            "Evidence must be under 10 minutes old, and that AS's policy must let you ask",
        )
    return reply.body[ID_SIZE:]
