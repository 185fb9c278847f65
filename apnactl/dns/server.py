"""A DNS server for UDP and TCP, which listens at our address or intercepts queries to others."""

import asyncio
import contextlib
import socket
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import AbstractAsyncContextManager
from functools import partial
from struct import Struct
from typing import Any, NamedTuple

from apnactl.dns.transport import HEADER_SIZE, Server, framed, read_framed
from apnactl.errors import UserError
from apnactl.linux import inbox, links
from apnactl.runtime import daemon
from apnactl.runtime.config import ListenAddress
from apnactl.transport.shares import UsageCounter

MAX_QUERIES = 512  # that one server works on at a time
MAX_TCP_CLIENTS = 64

_TCP_IDLE_TIMEOUT = 10.0
_PKTINFO4, _PKTINFO6 = Struct("i4s4s"), Struct("16si")
_PKTINFO_SIZES = {socket.AF_INET: _PKTINFO4.size, socket.AF_INET6: _PKTINFO6.size}
_KEYS_FROM = 0x40000000  # in the firewall's map of servers, above those that it makes itself
_DISCARD_PORT = 9


class _Options(NamedTuple):
    """The socket options of one IP version."""

    level: int
    transparent: int
    want_pktinfo: int
    pktinfo: int
    pktoptions: int  # gives the pktinfo of a TCP connection


_OPTIONS = {
    socket.AF_INET: _Options(socket.IPPROTO_IP, 19, 8, 8, 9),
    socket.AF_INET6: _Options(socket.IPPROTO_IPV6, 75, 49, 50, 6),
}


class QueryInfo(NamedTuple):
    """How a query arrived."""

    by_tcp: bool
    client: Server
    server: str  # the address that the query was sent to
    interface: int


Handler = Callable[[bytes, QueryInfo], Awaitable[bytes | None]]
OwnerOf = Callable[[str], Hashable]  # who is behind a client's address
_Send = Callable[[socket.socket, bytes, str, Any], None]  # a reply, from a server to a client


class _Slots:
    """Bounds concurrent work.

    An owner may hold only fewer slots than are free, so heavy users always leave some for others.
    """

    def __init__(self, size: int, owner_of: OwnerOf | None) -> None:
        self._size = size
        self._owner_of = owner_of
        self._taken = UsageCounter()

    def acquire(self, client: str) -> object | None:
        owners = [self._owner_of(client)] if self._owner_of else []
        if self._taken.held_by(*owners) >= self._size - len(self._taken):
            return None
        slot = object()
        self._taken.add(slot, *owners)
        return slot

    def release(self, slot: object) -> None:
        self._taken.discard(slot)


def serving(
    address: ListenAddress,
    handle: Handler,
    device: str = "",
    *,
    by_tcp: bool = True,
    owner_of: OwnerOf | None = None,
) -> AbstractAsyncContextManager[None]:
    """Serves DNS at an address while the context is open.

    With `device` it receives only on that interface, and with `owner_of` it limits each owner's
    share of the work.
    """
    options = [(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())] if device else []
    return _serving(address.pair, handle, options, by_tcp, _send_from, owner_of)


@contextlib.asynccontextmanager
async def intercepting(
    address: Server, handle: Handler, *, mark: int, answer_mark: int
) -> AsyncIterator[None]:
    """Serves the queries that TPROXY redirects, and answers from the address that was asked.

    Only the firewall writes that source address into a datagram. If we wrote it and the firewall
    were flushed, the datagram could cause an ICMP error that quotes the query to the real server.
    """
    family = links.family_of(address[0])
    level, transparent, *_ = _OPTIONS[family]

    def send(_: socket.socket, reply: bytes, server: str, client: Any) -> None:
        key = _KEYS_FROM + zlib.crc32(server.encode()) % _KEYS_FROM
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, key)
        with contextlib.suppress(PermissionError):  # the firewall notes its source, and drops it
            _send_from(sender, b"", server, (client[0], _DISCARD_PORT, *client[2:]))
        sender.sendto(reply, client)

    with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
        sender.setsockopt(level, transparent, 1)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, answer_mark)
        options = [(level, transparent, 1), (socket.SOL_SOCKET, socket.SO_MARK, mark)]
        async with _serving(address, handle, options, True, send, None):
            yield


@contextlib.asynccontextmanager
async def _serving(
    address: Server,
    handle: Handler,
    options: list[Any],
    by_tcp: bool,
    send: _Send,
    owner_of: OwnerOf | None,
) -> AsyncIterator[None]:
    queries = daemon.Background()
    udp_slots, tcp_slots = _Slots(MAX_QUERIES, owner_of), _Slots(MAX_TCP_CLIENTS, owner_of)
    connections: set[asyncio.Task[Any] | None] = set()
    family = links.family_of(address[0])
    level, *_, pktoptions = _OPTIONS[family]

    async def answer(slot: object, query: bytes, controls: list[bytes], client: Any) -> None:
        server, interface = _destination(controls[0])
        try:
            reply = await handle(query, QueryInfo(False, client[:2], server, interface))
        finally:
            udp_slots.release(slot)
        if reply:
            with contextlib.suppress(OSError):
                send(udp, reply, server, client)

    def received(datagram: tuple[bytes, list[bytes], Any]) -> None:
        query, _, client = datagram
        if len(query) >= HEADER_SIZE and (slot := udp_slots.acquire(client[0])):
            queries.start(answer(slot, *datagram))

    async def serve_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with daemon.aborting_on_exit(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            sock = writer.get_extra_info("socket")
            control = sock.getsockopt(level, pktoptions, socket.CMSG_SPACE(_PKTINFO6.size))
            info = control[socket.CMSG_LEN(0) :][: _PKTINFO_SIZES[family]]
            interface = _destination(info)[1] if info else 0
            query_info = QueryInfo(True, sock.getpeername()[:2], sock.getsockname()[0], interface)
            if slot := tcp_slots.acquire(query_info.client[0]):
                task = asyncio.current_task()
                connections.add(task)
                try:
                    await _answer_tcp_queries(reader, writer, handle, query_info)
                finally:
                    tcp_slots.release(slot)
                    connections.remove(task)

    with contextlib.ExitStack() as stack:
        udp = stack.enter_context(_bound(address, socket.SOCK_DGRAM, options))
        if by_tcp:
            listener = _bound(address, socket.SOCK_STREAM, options)
            stack.callback((await asyncio.start_server(serve_connection, sock=listener)).close)
        stack.enter_context(daemon.reading(udp.fileno(), partial(inbox.recvmsg, udp), received))
        try:
            yield
        finally:  # the next server at this address may have to answer differently
            queries.cancel()
            for task in filter(None, connections):
                task.cancel()


def _destination(pktinfo: bytes) -> tuple[str, int]:
    """Returns the address that a packet was sent to, and the interface that it came in on."""
    if len(pktinfo) == _PKTINFO4.size:
        interface, _, address = _PKTINFO4.unpack(pktinfo)
        return socket.inet_ntop(socket.AF_INET, address), interface
    address, interface = _PKTINFO6.unpack(pktinfo)
    return socket.inet_ntop(socket.AF_INET6, address), interface


def _send_from(sock: socket.socket, datagram: bytes, source: str, client: Any) -> None:
    packed, options = socket.inet_pton(sock.family, source), _OPTIONS[sock.family]
    if sock.family == socket.AF_INET:
        pktinfo = _PKTINFO4.pack(0, packed, packed)
    else:
        pktinfo = _PKTINFO6.pack(packed, client[3])  # the scope of a link-local client
    sock.sendmsg([datagram], [(options.level, options.pktinfo, pktinfo)], 0, client)


async def _answer_tcp_queries(
    reader: asyncio.StreamReader,
    writer: asyncio.StreamWriter,
    handle: Handler,
    query_info: QueryInfo,
) -> None:
    # Pipelined queries take turns, against RFC 7766's advice: that bounds a connection's work.
    while True:
        async with asyncio.timeout(_TCP_IDLE_TIMEOUT):
            query = await read_framed(reader)
        async with asyncio.timeout(_TCP_IDLE_TIMEOUT):  # anew, or a late query would be cut short
            reply = await handle(query, query_info) if len(query) >= HEADER_SIZE else None
            if reply is None:
                return
            writer.write(framed(reply))
            await writer.drain()


def _bound(address: Server, kind: int, options: list[Any]) -> socket.socket:
    family = links.family_of(address[0])
    bound = socket.socket(family, kind | socket.SOCK_NONBLOCK)
    try:
        # For UDP that lets another server of this machine have port 53 of all other addresses.
        may_reuse = kind == socket.SOCK_STREAM or address[1] == 53
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, may_reuse)
        bound.setsockopt(_OPTIONS[family].level, _OPTIONS[family].want_pktinfo, 1)
        for option in options:
            bound.setsockopt(*option)
        bound.bind(address)
    except OSError as error:
        bound.close()
        raise UserError(
            "cannot answer DNS on {}:{}: {}".format(*address, error.strerror),
            "Stop what is using that port, or change `dns` in the configuration",
        ) from None
    return bound
