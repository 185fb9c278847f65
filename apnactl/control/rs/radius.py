"""Checks a password with an ISP's RADIUS servers (RFC 2865, PAP)."""

import asyncio
import contextlib
import io
import logging
import socket
from collections.abc import Awaitable, Callable, Sequence
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import NamedTuple

from apnactl.errors import UserError
from apnactl.runtime.config import ServerAddress
from apnactl.runtime.inputs import read_secret
from apnactl.runtime.retry import request_with_retry

try:
    from pyrad import dictionary, packet
except ImportError:
    packet = None

log = logging.getLogger(__name__)

MAX_PASSWORD = 128

# Attributes go by number and as bytes: by name, pyrad would take "0x41" for hexadecimal.
_USER_NAME = 1
_USER_PASSWORD = 2
_SERVICE_TYPE = 6
_FILTER_ID = 11
_CALLING_STATION_ID = 31
_NAS_IDENTIFIER = 32
_DICTIONARY = "ATTRIBUTE Message-Authenticator 80 octets"  # which pyrad 2.5 looks up by name

# Login, Framed and Authenticate Only. The rest are for callbacks, or for managing devices.
_SERVICES = {number.to_bytes(4) for number in (1, 2, 8)}

_HEADER_SIZE = 20
_MAX_TEXT = 253
_MAX_PACKET = 4096

Server = tuple[str, int]


class Accepted(NamedTuple):
    filter_ids: tuple[str, ...]


# It takes the user name, the password and the address of the host.
CheckPassword = Callable[[str, bytes, str], Awaitable[Accepted | None]]


class Radius:
    """A RADIUS client that gives each server `attempts` tries of `timeout` seconds."""

    def __init__(
        self,
        servers: Sequence[tuple[str, int]],
        secret: bytes,
        nas_identifier: str,
        timeout: float = 1.0,
        attempts: int = 2,
    ) -> None:
        if packet is None:
            raise UserError(
                "RADIUS needs pyrad, which is not installed",
                "Install apnactl with the extra `radius`",
            )
        if not (servers and secret and _text(nas_identifier)):
            raise UserError(
                "the RADIUS settings are unusable",
                f"Give a server, a secret and a NAS identifier of 1 to {_MAX_TEXT} bytes",
            )
        self._servers, self._secret, self._nas = tuple(servers), secret, _text(nas_identifier)
        self._timeout, self._attempts = timeout, attempts
        self._last_to_answer = servers[0]
        self._dictionary = dictionary.Dictionary(io.StringIO(_DICTIONARY))

    async def check(self, user: str, password: bytes, calling_address: str) -> Accepted | None:
        """Returns None if the password is refused, and raises UserError if no server answers."""
        name, caller = _text(user), _text(calling_address)
        # A final NUL would be taken for padding, and so a different password would be checked.
        if not (name and caller and 0 < len(password) <= MAX_PASSWORD and password[-1]):
            return None
        request = self._request(name, password, caller)
        for server in sorted(self._servers, key=lambda server: server != self._last_to_answer):
            with contextlib.suppress(OSError, UnicodeError):  # the latter is a malformed host name
                reply = await self._exchange(request, server)
                self._last_to_answer = server
                return _verdict(reply)
        asked = ", ".join(f"{host} port {port}" for host, port in self._servers)
        raise UserError(
            f"no RADIUS server gave a valid answer ({asked})",
            "Check that one is running, has the same secret and sends Message-Authenticator",
        )

    def _request(self, name: bytes, password: bytes, caller: bytes) -> "packet.AuthPacket":
        request = packet.AuthPacket(secret=self._secret, dict=self._dictionary)
        request.add_message_authenticator()
        request[_USER_NAME] = [name]
        request[_USER_PASSWORD] = [request.PwCrypt(password)]
        request[_NAS_IDENTIFIER] = [self._nas]
        request[_CALLING_STATION_ID] = [caller]
        return request

    async def _exchange(self, request: "packet.AuthPacket", server: Server) -> "packet.Packet":
        """Asks one server, from a new socket so that concurrent checks do not share 256 ids."""
        datagram = request.RequestPacket()
        family = socket.AF_INET6 if ":" in server[0] else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as udp:
            async with asyncio.timeout(self._attempts * self._timeout):  # it may resolve a name
                await asyncio.get_running_loop().sock_connect(udp, server)
            return await request_with_retry(
                lambda: udp.send(datagram),
                lambda: _reply_to(request, udp),
                self._attempts,
                self._timeout,
            )


async def _reply_to(request: "packet.AuthPacket", udp: socket.socket) -> "packet.Packet":
    loop = asyncio.get_running_loop()
    codes = packet.AccessAccept, packet.AccessReject, packet.AccessChallenge
    while True:
        datagram = await loop.sock_recv(udp, _MAX_PACKET)
        with contextlib.suppress(packet.PacketError):
            reply = request.CreateReply(packet=datagram)
            if reply.code in codes and _is_whole(reply.raw_packet) and _authentic(request, reply):
                return reply
        await asyncio.sleep(0)  # a flood must not keep the timeout from firing


def _is_whole(reply: bytes) -> bool:
    """Returns whether the last attribute ends with the packet, which pyrad does not check."""
    end = _HEADER_SIZE
    while end < len(reply):
        end += reply[end + 1]
    return end == len(reply)


def _authentic(request: "packet.AuthPacket", reply: "packet.Packet") -> bool:
    """Verifies both authenticators of a reply.

    The Response Authenticator alone can be forged (Blast-RADIUS, CVE-2024-3596).
    """
    # Not by `enforce_ma`, with which pyrad 2.5 verifies the request in place of the reply.
    return bool(
        request.VerifyReply(reply, reply.raw_packet)
        and reply.message_authenticator
        and reply.verify_message_authenticator(original_authenticator=request.authenticator)
    )


def _verdict(reply: "packet.Packet") -> Accepted | None:
    """Returns the acceptance in a reply, or None.

    An acceptance for a service that we do not give is a refusal (RFC 2865, section 5.6).
    """
    if reply.code != packet.AccessAccept or not _SERVICES.issuperset(reply.get(_SERVICE_TYPE, ())):
        return None
    return Accepted(tuple(it.decode(errors="replace") for it in reply.get(_FILTER_ID, ())))


def _text(text: str) -> bytes:
    """Encodes text for an attribute, or returns empty bytes if no attribute can hold it."""
    try:
        encoded = text.encode()
    except UnicodeEncodeError:
        return b""
    return encoded if len(encoded) <= _MAX_TEXT else b""


def password_check(
    servers: Sequence[ServerAddress],
    secret_file: Path | None,
    nas_identifier: IPv4Address | IPv6Address,
) -> CheckPassword | None:
    """Returns the function that checks passwords, or None if RADIUS is not configured."""
    if not (servers and secret_file):
        return None
    text = read_secret(secret_file, "`radius.secret_file`")
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) != 1:
        raise UserError(
            f"{secret_file} has {len(lines)} lines of text", "Put the secret there, alone"
        )
    secret = lines[0].encode()
    if secret != secret.strip():
        log.warning(
            "the secret in %s begins or ends with a space, which is part of it", secret_file
        )
    return Radius([server.pair for server in servers], secret, str(nas_identifier)).check
