"""A DNS client for UDP and TCP. Messages stay bytes, so that a TSIG survives forwarding."""

import asyncio
import contextlib
import errno
import io
import math
import socket
import time
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.resolver
from dns.message import Message

from apnactl.linux import inbox, links
from apnactl.runtime.retry import request_with_retry

HEADER_SIZE = 12
PLAIN_SIZE = 512  # of a message without EDNS
RESOLV_CONF, BEHIND_RESOLVED = Path("/etc/resolv.conf"), Path("/run/systemd/resolve/resolv.conf")

_TRUNCATED = 0x0200
_ATTEMPTS = 3
_RETRY_INTERVAL = 1.0
_QUICKEST_RETRY = 0.25
_TCP_TIMEOUT = 3.0
_SO_BINDTOIFINDEX = 62

Server = tuple[str, int]


class Egress(NamedTuple):
    """The firewall mark and the interface index with which queries leave. Zero means none."""

    mark: int = 0
    interface: int = 0


DEFAULT_EGRESS = Egress()


class Client(contextlib.AbstractContextManager["Client"]):
    """Queries one server, from one UDP socket. It raises OSError if no answer comes."""

    def __init__(self, server: Server, egress: Egress = DEFAULT_EGRESS) -> None:
        self.has_answered = False
        self._server = server
        self._egress = egress
        self._udp_is_lost = False
        self._round_trip = math.inf  # the shortest so far
        self._socket = self._opened(socket.SOCK_DGRAM)

    def _opened(self, kind: int) -> socket.socket:
        opened = socket.socket(links.family_of(self._server[0]), kind | socket.SOCK_NONBLOCK)
        for option, value in zip((socket.SO_MARK, _SO_BINDTOIFINDEX), self._egress, strict=True):
            if value:
                opened.setsockopt(socket.SOL_SOCKET, option, value)
        return opened

    def _address(self) -> Any:
        """Returns the socket address, with any scope. It resolves no name, which would query us."""
        return socket.getaddrinfo(*self._server, flags=socket.AI_NUMERICHOST)[0][4]

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def ask(self, query: bytes) -> bytes:
        """Returns the complete answer, over TCP if UDP is truncated or gets no reply."""
        if not self._udp_is_lost:
            try:
                answer = await self.exchange(query, attempts=_ATTEMPTS - 1)
            except TimeoutError:
                self._udp_is_lost = True
            else:
                if not int.from_bytes(answer[2:4]) & _TRUNCATED:
                    return answer
        return await self._by_tcp(query)

    async def exchange(
        self, query: bytes, by_tcp: bool = False, attempts: int = _ATTEMPTS
    ) -> bytes:
        """Sends a query and returns the answer as it came, even if it is truncated."""
        if by_tcp:
            return await self._by_tcp(query)
        self._socket.connect(self._address())
        # A look-up is many queries in a row, and has no time to wait a second for each loss.
        copies = max(int(_RETRY_INTERVAL / max(1.5 * self._round_trip, _QUICKEST_RETRY)), 1)
        began = time.monotonic()
        answer = await request_with_retry(
            lambda: self._socket.send(query),
            lambda: self._answer_to(query),
            attempts * copies,
            _RETRY_INTERVAL / copies,
        )
        self._round_trip = min(self._round_trip, time.monotonic() - began)
        self.has_answered = True
        return answer

    async def _answer_to(self, query: bytes) -> bytes:
        while True:
            answer = await inbox.next_datagram(self._socket)
            if _answers(answer, query):
                return answer
            await asyncio.sleep(0)  # a flood must not keep the timeout from firing

    async def _by_tcp(self, query: bytes) -> bytes:
        with self._opened(socket.SOCK_STREAM) as link:
            async with asyncio.timeout(_TCP_TIMEOUT):
                await asyncio.get_running_loop().sock_connect(link, self._address())
                reader, writer = await asyncio.open_connection(sock=link.dup())
                with contextlib.closing(writer):
                    writer.write(framed(query))
                    answer = await read_framed(reader)
        if not _answers(answer, query):
            raise OSError(errno.EBADMSG, "it answers another question")
        self.has_answered = True
        return answer


def _answers(answer: bytes, query: bytes) -> bool:
    """Returns whether a message answers the query. Errors and updates may omit the question."""
    if len(answer) < HEADER_SIZE or answer[:2] != query[:2]:
        return False
    return not any(answer[4:6]) or question_of(answer) == question_of(query)


def question_of(message: bytes) -> tuple[dns.name.Name, bytes] | None:
    """Returns the first question's name, and its type and class as bytes."""
    try:
        name, length = dns.name.from_wire(message, HEADER_SIZE)
    except dns.exception.DNSException:
        return None
    return name, message[HEADER_SIZE + length :][:4]


def response_to(query: Message) -> Message:
    """Returns an empty response with the flags that a resolver must copy from the query."""
    response = dns.message.make_response(query, recursion_available=True)
    response.flags |= query.flags & dns.flags.CD
    response.want_dnssec(bool(query.ednsflags & dns.flags.DO))
    return response


def failure(query: bytes, rcode: int) -> bytes:
    """Returns an error response: with the question and EDNS if possible, or else a bare header."""
    with contextlib.suppress(dns.exception.DNSException):
        # No honest question is longer, and a long message can be made costly to parse.
        parsed = dns.message.from_wire(query[:PLAIN_SIZE], keyring=False)
        if not parsed.had_tsig:  # we cannot sign, and a bare header is how its sender can tell
            response = response_to(parsed)
            response.set_rcode(dns.rcode.Rcode(rcode))
            return response.to_wire()
    return query[:2] + bytes([0x80 | query[2] & 0x79, 0x80 | rcode]) + bytes(8)


def system_resolvers() -> list[Server]:
    """Returns the machine's DNS servers, bypassing systemd-resolved, which may be our client."""
    return nameservers(BEHIND_RESOLVED) or nameservers(RESOLV_CONF)


def nameservers(path: Path) -> list[Server]:
    """Returns the servers that a resolv.conf lists now, or none if it cannot be read."""
    try:
        return list(_parse_nameservers(path.read_text(errors="replace")))
    except OSError:
        return []


@lru_cache(maxsize=4)  # every forwarded query reads the file
def _parse_nameservers(text: str) -> tuple[Server, ...]:
    """Parses line by line, since dnspython refuses a whole file for a line that libc skips."""
    resolver = dns.resolver.Resolver(configure=False)
    servers: list[Server] = []
    for line in text.splitlines():
        with contextlib.suppress(dns.exception.DNSException, ValueError):
            resolver.read_resolv_conf(io.StringIO(line))
            servers.append((str(resolver.nameservers[-1]), resolver.port))
    return tuple(servers)


def framed(message: bytes) -> bytes:
    return len(message).to_bytes(2) + message


async def read_framed(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
    except asyncio.IncompleteReadError:
        raise ConnectionResetError from None
