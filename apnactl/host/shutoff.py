"""Asking the AS that an unwanted flow comes from to stop it."""

import asyncio
import secrets
from collections.abc import Callable

from apnactl.errors import UserError
from apnactl.protocol import limits
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.clock import Now
from apnactl.protocol.connection import Connection, Ending
from apnactl.protocol.control import Status
from apnactl.protocol.endpoint import Endpoint
from apnactl.protocol.frames import ID_SIZE, Frame, FrameType
from apnactl.protocol.identity import Identity
from apnactl.protocol.initiator import Call
from apnactl.protocol.packet import dotted
from apnactl.protocol.shutoff import AaOp, ShutoffRequest

_ATTEMPTS = 10


class _Exchange:
    def __init__(self) -> None:
        self.id = secrets.token_bytes(ID_SIZE)
        self.status: asyncio.Future[int | None] = asyncio.get_running_loop().create_future()

    def frame_received(self, connection: Connection, frame: Frame, now: Now) -> None:
        if frame.type == FrameType.REPLY and frame.body[:ID_SIZE] == self.id:
            self._conclude(frame.arg)

    def connection_ended(self, connection: Connection, why: Ending, now: Now) -> None:
        self._conclude(None)

    def _conclude(self, status: int | None) -> None:
        if not self.status.done():
            self.status.set_result(status)


async def request_shutoff(
    endpoint: Endpoint,
    caller: Identity,
    aa: Certificate,
    request: ShutoffRequest,
    now: Callable[[], Now],
) -> None:
    """Returns once the AA says that its routers have the entry."""
    call = _Exchange()
    frame = Frame(FrameType.REQUEST, AaOp.SHUTOFF, call.id + request.encode())
    connection = endpoint.connect(Call(caller, aa), call, now())
    try:
        for _ in range(_ATTEMPTS):
            connection.send(frame, now())
            if (await asyncio.wait([call.status], timeout=limits.RETRY_INTERVAL))[0]:
                break
    finally:
        connection.close(now())

    agent = f"the accountability agent of AS {dotted(aa.address.aid)}"
    status = call.status.result()
    if status is None:
        raise UserError(f"{agent} does not answer", "Try again, or contact that AS's operator")
    if status == Status.TRY_LATER:
        raise UserError(f"{agent} cannot take the request now", "Try again later")
    if status != Status.DONE:
        raise UserError(
            f"{agent} refused the evidence",
            "It must be under 10 minutes old: try again once the peer has sent another packet",
        )
