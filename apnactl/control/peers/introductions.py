"""Introductions, by which an AS tells a stranger over TCP that its first packet is about to come.

Without one, the stranger's router drops that packet and its daemon starts a look-up, so the caller
waits for a retransmission. And the AID in a packet can be forged, whereas TCP shows who is asking,
so introductions still get through during a flood. Nothing in one is trusted: it only names an AID
to look up. The stranger closes the connection when it has decided, and does not say how.
"""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Awaitable, Callable, Hashable
from ipaddress import IPv4Address, IPv6Address, ip_network

from apnactl.base.ttl_cache import TtlCache
from apnactl.errors import ProtocolError
from apnactl.linux import links
from apnactl.linux.vrf import VrfSockets
from apnactl.runtime.clock import monotonic
from apnactl.runtime.daemon import aborting_on_exit
from apnactl.wire import introduction
from apnactl.wire.ipv6 import address_text

log = logging.getLogger(__name__)

CONNECT_TIMEOUT = 0.7  # seconds that a firewall which drops introductions adds to a first call
TIMEOUT = 3.0
MAX_CALLERS = 512

_IP_FREEBIND = 15  # a router that holds its AID has that address only while it can forward
_NETWORK_BITS = {4: 24, 6: 48}

LookUp = Callable[[int, Hashable], Awaitable[None]]  # takes an AID, and who asks


async def introduce(own_aid: int, to: int, outside: VrfSockets) -> bool:
    """Introduces this AS at an address, and returns whether the other has come to a decision."""
    address, loop = address_text(to), asyncio.get_running_loop()
    try:
        with socket.socket(links.family_of(address), socket.SOCK_STREAM) as link:
            link.setblocking(False)
            outside.add(link)
            async with asyncio.timeout(CONNECT_TIMEOUT):
                await loop.sock_connect(link, (address, introduction.PORT))
            async with asyncio.timeout(TIMEOUT):
                await loop.sock_sendall(link, introduction.encode(own_aid))
                return await loop.sock_recv(link, 1) == b""
    except OSError:
        return False


class IntroductionListener:
    def __init__(
        self, addresses: list[IPv4Address | IPv6Address], look_up: LookUp, outside: VrfSockets
    ) -> None:
        self.problems: list[str] = []
        self._addresses = addresses
        self._look_up = look_up
        self._outside = outside
        self._servers: dict[IPv4Address | IPv6Address, asyncio.Server] = {}
        self.callers: TtlCache[asyncio.StreamWriter] = TtlCache(
            MAX_CALLERS, TIMEOUT, lambda writer: writer.transport.abort()
        )

    async def open(self) -> None:
        """Listens at each address at which it does not listen yet."""
        problems = []
        for address in self._addresses:
            try:
                if address not in self._servers:
                    self._servers[address] = await self._listen(address)
            except OSError as error:
                place = links.address_and_port(str(address), introduction.PORT)
                problems.append(f"cannot take introductions at {place}: {error.strerror}")
        for problem in set(problems) - set(self.problems):
            log.warning("%s", problem)
        self.problems = problems

    def close(self) -> None:
        self.problems = []
        while self._servers:
            self._servers.popitem()[1].close()

    async def _listen(self, address: IPv4Address | IPv6Address) -> asyncio.Server:
        with contextlib.ExitStack() as on_failure:
            listener = on_failure.enter_context(socket.socket(links.family_of(str(address))))
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)
            self._outside.add(listener)
            listener.bind((str(address), introduction.PORT))
            server = await asyncio.start_server(self._serve, sock=listener, limit=introduction.SIZE)
            on_failure.pop_all()
        return server

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with aborting_on_exit(writer), contextlib.suppress(OSError, EOFError, ProtocolError):
            if (peer := writer.get_extra_info("peername")) is None:
                return
            network = ip_network(peer[0])
            network = network.supernet(new_prefix=_NETWORK_BITS[network.version])
            self.callers.add(writer, writer, monotonic(), network)
            try:
                async with asyncio.timeout(TIMEOUT):
                    aid = introduction.decode(await reader.readexactly(introduction.SIZE))
                    await self._look_up(aid, network)
            finally:
                self.callers.discard(writer)
