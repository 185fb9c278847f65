"""Bootstrapping: the handshake with the registry (RS), which admits a host to its AS."""

import asyncio
import contextlib
import errno
import socket
import time
from collections.abc import Callable
from ipaddress import ip_address
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from apnactl._speedups import NATIVE
from apnactl.base.limits import RETRY_INTERVAL
from apnactl.client.registry_contact import RegistryContact
from apnactl.crypto.mac import MacAlgorithm
from apnactl.crypto.primitives import ExchangeKey
from apnactl.errors import ProtocolError, UserError
from apnactl.linux import datagrams, links
from apnactl.runtime.clock import monotonic
from apnactl.runtime.retry import request_with_retry
from apnactl.wire.bootstrap import COOKIE, Grant, HostSide, Method, Request, step_of
from apnactl.wire.control import RetryReason, Status

if TYPE_CHECKING:  # its imports would double the time of `host join`
    from apnactl.dataplane.underlay import Underlay

ATTEMPTS = 4  # while the registry has given no sign of life
ATTEMPTS_ONCE_ANSWERED = 12  # the registry may be waiting for its queue, its store or RADIUS
MAX_CLOCK_DELAY = 1.0  # an answer that took longer does not tell the time well enough

# Without the C extension, UMAC is many times slower than SipHash.
_OFFERED_MACS = tuple(MacAlgorithm) if NATIVE else (MacAlgorithm.SIPHASH,)

T = TypeVar("T")


class RefusedError(UserError):
    """The registry has refused this host, so trying again will not help."""


class UnreachableError(UserError):
    """The registry gives no answer at this address, though it may at another."""


class Admission(NamedTuple):
    registry: RegistryContact
    grant: Grant
    clock_offset: float  # the AS's time minus our monotonic clock


def clock_offset(unix: float, sent: float, received: float) -> float:
    """Estimates the AS's time minus our monotonic clock, from the middle of a round trip."""
    return unix - (sent + received) / 2


async def bootstrap(
    registry: RegistryContact,
    host_key: ExchangeKey,
    token: bytes = b"",
    underlay: "Underlay | None" = None,
) -> Admission:
    """Authenticates by password, by invitation `token` or by enrolled key, in that preference."""
    if registry.login:
        method = Method.PASSWORD
    elif token:
        method = Method.INVITATION
    else:
        method = Method.ENROLLED_KEY
    udp_port = underlay.port if underlay and underlay.prefers_udp else 0
    request = Request(method, registry.login or token, udp_port, _OFFERED_MACS)
    grant, sent, received = await _ask(registry, host_key, request, underlay)
    return Admission(registry.updated_from(grant), grant, _first_offset(grant.unix, sent, received))


async def bootstrap_with_failover(
    host_key: ExchangeKey, underlay: "Underlay", registry: RegistryContact
) -> Admission:
    """Bootstraps at the first of the AS's registries that can take this host."""
    failures = []
    for candidate in registry.candidates():
        try:
            await underlay.find_device(candidate.address)
            return await bootstrap(candidate, host_key, underlay=underlay)
        except RefusedError:
            raise
        except UserError as error:
            failures.append(error)
    raise failures[0]


def _first_offset(unix: float, sent: float, received: float) -> float:
    """Estimates the clock offset from a grant, even a slow one, which only bounds the AS's time.

    The first reply of the MS then corrects the estimate.
    """
    if received - sent <= MAX_CLOCK_DELAY:
        return clock_offset(unix, sent, received)
    own = time.time() - monotonic()
    # The registry reads its clock last, so the delay lies before that unless a datagram was lost.
    return own if unix - received <= own <= unix - sent else unix - received


async def _ask(
    registry: RegistryContact, host_key: ExchangeKey, request: Request, underlay: "Underlay | None"
) -> tuple[Grant, float, float]:
    where = f"the registry at {links.address_and_port(registry.address, registry.port)}"
    side = HostSide(host_key, registry.key)
    with contextlib.ExitStack() as stack:
        try:
            link = stack.enter_context(datagrams.open_socket(links.family_of(registry.address)))
            if underlay:  # from its port, so that the registry sees what a NAT makes of that
                link.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, underlay.device.encode())
                link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
                link.bind(("", underlay.port))
            link.connect((registry.address, registry.port))
            if ":" in (own := link.getsockname()[0]) and ip_address(own).is_link_local:
                raise OSError(errno.EADDRNOTAVAIL, "this machine has only a link-local address")
            sent, outcome = await handshake(link, side, request)
        except OSError as error:
            raise UnreachableError(
                f"{where} is unreachable: {error.strerror or 'it does not answer'}",
                "Check that this machine is on the network of the AS that invited it, and that "
                "`apnactl as run` is running there",
            ) from None
    if isinstance(outcome, Grant):
        return outcome, sent, monotonic()
    if outcome == Status.TRY_LATER:
        raise UserError(
            f"{where} cannot take this host now: {RetryReason.explain(side.detail)}",
            "Try later, or ask the AS's operator",
        )
    if outcome == Status.OWN_ADDRESS:
        raise RefusedError(
            f"{where} sees this host at an address of the AS's own services",
            "Run the host on another machine, or in a network namespace of its own",
        )
    if registry.login:
        remedy = "Join again with the right user name and password, or ask the AS's operator"
        raise RefusedError(f"{where} refused the user name and password", remedy)
    raise RefusedError(
        f"{where} refused the invitation: it is wrong, has expired, or was already used"
        if request.credential
        else f"{where} does not know this host's key, or its subscriber is suspended",
        "Ask the AS's operator, and pass a new invitation to `apnactl host join`",
    )


async def handshake(
    link: socket.socket, side: HostSide, request: Request
) -> tuple[float, Grant | int]:
    """Runs the handshake on a socket that is connected to the registry.

    Returns when the request was sent, and the grant or else the status of the refusal.
    """
    request = request._replace(address=int(ip_address(link.getsockname()[0])))
    step3 = await _begin(link, side, request)
    return monotonic(), await _exchange(link, step3, side.finish, ATTEMPTS_ONCE_ANSWERED)


async def _begin(link: socket.socket, side: HostSide, request: Request) -> bytes:
    """Runs steps 1 and 2, and returns step 3. A busy registry first demands a cookie."""

    def first_answer(reply: bytes) -> bytes:
        return side.with_cookie(reply) if step_of(reply) == COOKIE else side.step3(reply, request)

    next_step = await _exchange(link, side.step1, first_answer, ATTEMPTS)
    if step_of(next_step) == 3:
        return next_step
    return await _exchange(
        link, next_step, lambda it: side.step3(it, request), ATTEMPTS_ONCE_ANSWERED
    )


async def _exchange(
    link: socket.socket, datagram: bytes, read: Callable[[bytes], T], attempts: int
) -> T:
    loop = asyncio.get_running_loop()

    async def receive() -> T:
        while True:
            with contextlib.suppress(ProtocolError):  # a duplicate, or a forgery
                return read(await loop.sock_recv(link, 2048))
            await asyncio.sleep(0)  # a flood must not keep the timeout from firing

    return await request_with_retry(
        lambda: link.send(datagram), receive, attempts, RETRY_INTERVAL, jitter=0.2
    )
