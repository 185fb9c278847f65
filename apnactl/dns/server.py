"""Serving DNS over UDP and TCP, at an address of ours or in the place of any server."""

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
    by_tcp: bool
    client: Server
    server: str  # the address that the query was sent to
    interface: int


Handler = Callable[[bytes, QueryInfo], Awaitable[bytes | None]]
OwnerOf = Callable[[str], Hashable]  # who is behind a client's address
_Send = Callable[[socket.socket, bytes, str, Any], None]  # a reply, from a server to a client


class _Room:
    """An owner holds fewer places than are free, so that any number of greedy ones leave some."""

    def __init__(self, size: int, owner_of: OwnerOf | None) -> None:
        self._size = size
        self._owner_of = owner_of
        self._places = UsageCounter()

    def enter(self, client: str) -> object | None:
        owners = [self._owner_of(client)] if self._owner_of else []
        if self._places.held_by(*owners) >= self._size - len(self._places):
            return None
        self._places.add(place := object(), *owners)
        return place

    def leave(self, place: object) -> None:
        self._places.discard(place)


def serving(
    address: ListenAddress,
    handle: Handler,
    device: str = "",
    *,
    by_tcp: bool = True,
    owner_of: OwnerOf | None = None,
) -> AbstractAsyncContextManager[None]:
    """With a `device`, it hears only what arrives there. With `owner_of`, clients get shares."""
    options = [(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())] * bool(device)
    return _serving(address.pair, handle, options, by_tcp, _send_from, owner_of)


@contextlib.asynccontextmanager
async def intercepting(
    address: Server, handle: Handler, *, mark: int, answer_mark: int
) -> AsyncIterator[None]:
    """It takes what TPROXY hands it, and answers in the name of the server that was asked.

    A datagram gets that source only from the firewall. If it had it from us and the firewall were
    flushed, the ICMP error that it can cause would quote the question to the real server.
    """
    level, transparent, *_ = _OPTIONS[family := links.family_of(address[0])]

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
    udp_room, tcp_room = _Room(MAX_QUERIES, owner_of), _Room(MAX_TCP_CLIENTS, owner_of)
    conversations: set[asyncio.Task[Any] | None] = set()
    family = links.family_of(address[0])
    level, *_, pktoptions = _OPTIONS[family]

    async def answer(place: object, query: bytes, controls: list[bytes], client: Any) -> None:
        server, interface = _destination(controls[0])
        try:
            reply = await handle(query, QueryInfo(False, client[:2], server, interface))
        finally:
            udp_room.leave(place)
        if reply:
            with contextlib.suppress(OSError):
                send(udp, reply, server, client)

    def received(datagram: tuple[bytes, list[bytes], Any]) -> None:
        if len(datagram[0]) >= HEADER_SIZE and (place := udp_room.enter(datagram[2][0])):
            queries.start(answer(place, *datagram))

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with daemon.aborting_on_exit(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            link = writer.get_extra_info("socket")
            control = link.getsockopt(level, pktoptions, socket.CMSG_SPACE(_PKTINFO6.size))
            info = control[socket.CMSG_LEN(0) :][: _PKTINFO_SIZES[family]]
            interface = _destination(info)[1] if info else 0
            arrival = QueryInfo(True, link.getpeername()[:2], link.getsockname()[0], interface)
            if place := tcp_room.enter(arrival.client[0]):
                conversations.add(task := asyncio.current_task())
                try:
                    await _converse(reader, writer, handle, arrival)
                finally:
                    tcp_room.leave(place)
                    conversations.remove(task)

    with contextlib.ExitStack() as stack:
        udp = stack.enter_context(_bound(address, socket.SOCK_DGRAM, options))
        if by_tcp:
            listener = _bound(address, socket.SOCK_STREAM, options)
            stack.callback((await asyncio.start_server(converse, sock=listener)).close)
        stack.enter_context(daemon.reading(udp.fileno(), partial(inbox.recvmsg, udp), received))
        try:
            yield
        finally:  # what serves next may have to answer differently
            queries.cancel()
            for task in filter(None, conversations):
                task.cancel()


def _destination(pktinfo: bytes) -> tuple[str, int]:
    """The address that a packet was sent to, and the interface that it came by."""
    if len(pktinfo) == _PKTINFO4.size:
        interface, _, address = _PKTINFO4.unpack(pktinfo)
        return socket.inet_ntop(socket.AF_INET, address), interface
    address, interface = _PKTINFO6.unpack(pktinfo)
    return socket.inet_ntop(socket.AF_INET6, address), interface


def _send_from(link: socket.socket, datagram: bytes, source: str, client: Any) -> None:
    packed, options = socket.inet_pton(link.family, source), _OPTIONS[link.family]
    if link.family == socket.AF_INET:
        pktinfo = _PKTINFO4.pack(0, packed, packed)
    else:
        pktinfo = _PKTINFO6.pack(packed, client[3])  # the scope of a link-local client
    link.sendmsg([datagram], [(options.level, options.pktinfo, pktinfo)], 0, client)


async def _converse(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, handle: Handler, arrival: QueryInfo
) -> None:
    # Pipelined queries take turns, against RFC 7766's advice: that bounds a connection's work.
    while True:
        async with asyncio.timeout(_TCP_IDLE_TIMEOUT):
            query = await read_framed(reader)
        async with asyncio.timeout(_TCP_IDLE_TIMEOUT):  # anew, or a late query would be cut short
            reply = await handle(query, arrival) if len(query) >= HEADER_SIZE else None
            if reply is None:
                return
            writer.write(framed(reply))
            await writer.drain()


def _bound(address: Server, kind: int, options: list[Any]) -> socket.socket:
    bound = socket.socket(family := links.family_of(address[0]), kind | socket.SOCK_NONBLOCK)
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
