"""Talking to the registry."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from ipaddress import IPv4Address
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from apnactl.errors import ProtocolError, UserError
from apnactl.host.state import RegistryContact
from apnactl.protocol.bootstrap import Grant, HostSide, Method, Request
from apnactl.protocol.control import Status
from apnactl.protocol.crypto import ExchangeKey
from apnactl.protocol.limits import RETRY_INTERVAL
from apnactl.protocol.tags import MacAlgorithm
from apnactl.system.clock import monotonic

if TYPE_CHECKING:  # its imports would double the time of `host join`
    from apnactl.host.uplink import Uplink

ATTEMPTS = 4  # of each step
PASSWORD_ATTEMPTS = 12  # the registry may have to try several RADIUS servers
MAX_CLOCK_DELAY = 1.0  # an answer that took longer does not tell the time well enough
_RESTARTS = 3

T = TypeVar("T")


class RefusedError(UserError):
    pass


class Admission(NamedTuple):
    registry: RegistryContact
    grant: Grant
    clock_offset: float  # the AS's time less our monotonic clock


def clock_offset(unix: float, sent: float, received: float) -> float:
    return unix - (sent + received) / 2


async def bootstrap(
    registry: RegistryContact,
    host_key: ExchangeKey,
    token: bytes = b"",
    uplink: "Uplink | None" = None,
) -> Admission:
    method = (
        Method.PASSWORD if registry.login else Method.INVITATION if token else Method.ENROLLED_KEY
    )
    udp_port = uplink.port if uplink and uplink.prefers_udp else 0
    request = Request(method, registry.login or token, udp_port, tuple(MacAlgorithm))
    for _ in range(1 + _RESTARTS):
        grant, sent, received = await _converse(registry, host_key, request, uplink)
        if received - sent <= MAX_CLOCK_DELAY:
            break
    return Admission(registry.knowing(grant), grant, clock_offset(grant.unix, sent, received))


async def _converse(
    registry: RegistryContact, host_key: ExchangeKey, request: Request, uplink: "Uplink | None"
) -> tuple[Grant, float, float]:
    where = f"the registry at {registry.address}:{registry.port}"
    side = HostSide(host_key, registry.key)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link:
        try:
            if uplink:  # from its port, so that the registry sees what a NAT makes of that
                link.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, uplink.device.encode())
                link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
                link.bind(("", uplink.port))
            link.connect((registry.address, registry.port))
            request = request._replace(address=int(IPv4Address(link.getsockname()[0])))
            step3 = await _exchange(link, side.step1, lambda step2: side.step3(step2, request))
            sent = monotonic()
            attempts = PASSWORD_ATTEMPTS if registry.login else ATTEMPTS
            outcome = await _exchange(link, step3, side.finish, attempts)
        except OSError as error:
            raise UserError(
                f"{where} is unreachable: {error.strerror or 'it does not answer'}",
                "Check that this machine is on the network of the AS that invited it, and that "
                "`apnactl as run` is running there",
            ) from None
    if isinstance(outcome, Grant):
        return outcome, sent, monotonic()
    if outcome == Status.TRY_LATER:
        raise UserError(f"{where} cannot take this host now", "Try later, or ask the AS's operator")
    if outcome == Status.OWN_ADDRESS:
        raise RefusedError(
            f"{where} sees this host at an address of the AS's own services",
            "Run the host on another machine, or in a network namespace of its own",
        )
    if registry.login:
        remedy = "Join again with the right ones, or ask the AS's operator"
        raise RefusedError(f"{where} refused the user name and password", remedy)
    raise RefusedError(
        f"{where} refused the invitation: it is wrong, has expired, or was already used"
        if request.credential
        else f"{where} does not know this host's key, or its subscriber is suspended",
        "Ask the AS's operator, and pass a new invitation to `apnactl host join`",
    )


async def _exchange(
    link: socket.socket, datagram: bytes, read: Callable[[bytes], T], attempts: int = ATTEMPTS
) -> T:
    loop = asyncio.get_running_loop()
    for _ in range(attempts):
        link.send(datagram)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(RETRY_INTERVAL):
                while True:
                    with contextlib.suppress(ProtocolError):  # a duplicate, or a forgery
                        return read(await loop.sock_recv(link, 2048))
                    await asyncio.sleep(0)  # a flood must not keep the timeout from firing
    raise TimeoutError
