"""Carrying DNS messages over UDP and TCP. They stay bytes, so that a TSIG survives a relay."""

import asyncio
import contextlib
import errno
import math
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from pathlib import Path

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
from dns.message import Message

from apnactl.errors import UserError
from apnactl.system import daemon, inbox
from apnactl.system.config import ListenAddress

HEADER_SIZE = 12
MAX_QUERIES = 512  # that one server works on at a time
MAX_TCP_CLIENTS = 64

_TRUNCATED = 0x0200
_PLAIN_SIZE = 512  # of a message without EDNS
_ATTEMPTS = 3
_RETRY_INTERVAL = 1.0
_QUICKEST_RETRY = 0.25
_TCP_TIMEOUT = 3.0
_TCP_IDLE_TIMEOUT = 10.0
_RESOLVER_LISTS = (Path("/run/systemd/resolve/resolv.conf"), Path("/etc/resolv.conf"))

Server = tuple[str, int]
Handler = Callable[[bytes, bool], Awaitable[bytes | None]]  # is told whether it came by TCP


class Client(contextlib.AbstractContextManager["Client"]):
    """All that it asks by UDP is one flow. It raises OSError if no answer comes."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._udp_is_lost = False
        self._round_trip = math.inf  # the shortest so far
        family = socket.AF_INET6 if ":" in server[0] else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def ask(self, query: bytes) -> bytes:
        """The whole answer. The last attempt is by TCP, as a path may lose long datagrams."""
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
        if by_tcp:
            return await self._by_tcp(query)
        self._socket.connect(self._server)
        # A look-up is many queries in a row, and has no time to wait a second for each loss.
        copies = max(int(_RETRY_INTERVAL / max(1.5 * self._round_trip, _QUICKEST_RETRY)), 1)
        began = time.monotonic()
        for _ in range(attempts * copies):
            self._socket.send(query)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_INTERVAL / copies):
                    answer = await self._answer_to(query)
                self._round_trip = min(self._round_trip, time.monotonic() - began)
                return answer
        raise TimeoutError

    async def _answer_to(self, query: bytes) -> bytes:
        while True:
            answer = await inbox.next_datagram(self._socket)
            if _answers(answer, query):
                return answer
            await asyncio.sleep(0)  # a flood must not keep the timeout from firing

    async def _by_tcp(self, query: bytes) -> bytes:
        async with asyncio.timeout(_TCP_TIMEOUT):
            reader, writer = await asyncio.open_connection(*self._server)
            with contextlib.closing(writer):
                writer.write(_framed(query))
                answer = await _read_framed(reader)
        if not _answers(answer, query):
            raise OSError(errno.EBADMSG, "it answers another question")
        return answer


def _answers(answer: bytes, query: bytes) -> bool:
    """A failure may leave the question out, and so may the answer to an update."""
    if len(answer) < HEADER_SIZE or answer[:2] != query[:2]:
        return False
    return not any(answer[4:6]) or _question(answer) == _question(query)


def _question(message: bytes) -> tuple[dns.name.Name, bytes] | None:
    """The first one's name, and its type and class."""
    try:
        name, length = dns.name.from_wire(message, HEADER_SIZE)
    except dns.exception.DNSException:
        return None
    return name, message[HEADER_SIZE + length :][:4]


async def relay(query: bytes, by_tcp: bool, servers: list[Server]) -> bytes | None:
    """The first answer. No server is asked again before the others have been."""
    rounds = 1 if by_tcp or len(servers) == 1 else _ATTEMPTS
    clients: dict[Server, Client] = {}  # kept, so that a late answer is there in the next round
    with contextlib.ExitStack() as stack:
        for server in servers * rounds:
            with contextlib.suppress(OSError):
                if server not in clients:
                    clients[server] = stack.enter_context(Client(server))
                return await clients[server].exchange(query, by_tcp, _ATTEMPTS // rounds)
    return None


def response_to(query: Message) -> Message:
    """An empty one, with the flags that a resolver must copy."""
    response = dns.message.make_response(query, recursion_available=True)
    response.flags |= query.flags & dns.flags.CD
    response.want_dnssec(bool(query.ednsflags & dns.flags.DO))
    return response


def failure(query: bytes, rcode: int) -> bytes:
    """With the question and EDNS if it can be, or else a bare header."""
    with contextlib.suppress(dns.exception.DNSException):
        # No honest question is longer, and a long message can be made costly to parse.
        parsed = dns.message.from_wire(query[:_PLAIN_SIZE], keyring=False)
        if not parsed.had_tsig:  # we cannot sign, and a bare header is how its sender can tell
            response = response_to(parsed)
            response.set_rcode(dns.rcode.Rcode(rcode))
            return response.to_wire()
    return query[:2] + bytes([0x80 | query[2] & 0x79, 0x80 | rcode]) + bytes(8)


def system_resolvers() -> list[Server]:
    """Those behind systemd-resolved if it runs, since it may be the one that asks us."""
    for path in _RESOLVER_LISTS:
        with contextlib.suppress(OSError):
            lines = map(str.split, path.read_text(errors="replace").splitlines())
            return [(words[1], 53) for words in lines if words[:1] == ["nameserver"] and words[1:]]
    return []


@contextlib.asynccontextmanager
async def serving(address: ListenAddress, handle: Handler, device: str = "") -> AsyncIterator[None]:
    """With a `device`, it hears only what arrives there."""
    queries, room = daemon.Background(), asyncio.Semaphore(MAX_TCP_CLIENTS)

    async def answer(query: bytes, client: Server) -> None:
        if reply := await handle(query, False):
            with contextlib.suppress(OSError):
                udp.sendto(reply, client)

    def received(datagram: tuple[bytes, Server]) -> None:
        if len(queries) < MAX_QUERIES and len(datagram[0]) >= HEADER_SIZE:
            queries.start(answer(*datagram))

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with daemon.hanging_up(writer), contextlib.suppress(OSError):
            if not room.locked():
                async with room:
                    await _converse(reader, writer, handle)

    with _bound(address, socket.SOCK_DGRAM, device) as udp:
        tcp = await asyncio.start_server(converse, sock=_bound(address, socket.SOCK_STREAM, device))
        with (
            contextlib.closing(tcp),
            daemon.reading(udp.fileno(), partial(inbox.recvfrom, udp), received),
        ):
            yield


async def _converse(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, handle: Handler
) -> None:
    # Pipelined queries take turns, against RFC 7766's advice: that bounds a connection's work.
    while True:
        async with asyncio.timeout(_TCP_IDLE_TIMEOUT):
            query = await _read_framed(reader)
        async with asyncio.timeout(_TCP_IDLE_TIMEOUT):  # anew, or a late query would be cut short
            reply = await handle(query, True) if len(query) >= HEADER_SIZE else None
            if reply is None:
                return
            writer.write(_framed(reply))
            await writer.drain()


def _bound(address: ListenAddress, kind: int, device: str) -> socket.socket:
    bound = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK)
    try:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, kind == socket.SOCK_STREAM)
        if device:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        bound.bind((address.host, address.port))
    except OSError as error:
        bound.close()
        raise UserError(
            f"cannot answer DNS on {address}: {error.strerror}",
            "Stop what is using that port, or change `dns` in the configuration",
        ) from None
    return bound


def _framed(message: bytes) -> bytes:
    return len(message).to_bytes(2) + message


async def _read_framed(reader: asyncio.StreamReader) -> bytes:
    try:
        return await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
    except asyncio.IncompleteReadError:
        raise ConnectionResetError from None
