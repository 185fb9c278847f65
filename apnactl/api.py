"""APNA for asyncio programs. The names in `__all__` are the package's whole public Python API.

It works through the running host agent, and so needs access to that agent's control socket.
"""

import asyncio
import contextlib
import os
from pathlib import Path
from typing import Any, Self

from apnactl.defaults import CONFIG_VARIABLE, HOST_CONFIG
from apnactl.dns.names import canonical
from apnactl.errors import UserError as Error
from apnactl.host import config as host_config
from apnactl.runtime import control_socket
from apnactl.wire.ipv4 import TCP

__all__ = ["Connection", "Error", "Listener", "connect", "listen"]

_BACKLOG = 128


class _Agent:
    def __init__(self, config: str | os.PathLike[str] | None) -> None:
        path = Path(config or os.environ.get(CONFIG_VARIABLE) or HOST_CONFIG)
        self.config = host_config.load(path)

    async def ask(self, command: str, **arguments: object) -> Any:
        return await asyncio.to_thread(
            control_socket.call, self.config.admin_socket, command, **arguments
        )

    async def adopt(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> "Connection":
        address, port = writer.get_extra_info("sockname")
        peer_address, peer_port = writer.get_extra_info("peername")
        try:
            flow = await self.ask(
                "flow", address=address, port=port, peer_address=peer_address, peer_port=peer_port
            )
        except BaseException:
            writer.close()
            raise
        return Connection(self, flow, reader, writer)


class Connection:
    """A reliable stream of bytes. `connect` and `Listener.accept` make one."""

    def __init__(
        self,
        agent: _Agent,
        flow: dict[str, str],
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
    ) -> None:
        self.channel_binding = bytes.fromhex(flow["binding"])
        self.local_ephid = flow["local_ephid"]
        self.peer_aid = flow["peer_aid"]
        self.peer_ephid = flow["peer_ephid"]
        self._agent, self._flow, self._reader, self._writer = agent, flow, reader, writer

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def send(self, data: bytes) -> None:
        self._writer.write(data)
        await self._writer.drain()

    async def receive(self, max_bytes: int = 65536) -> bytes:
        """Returns the bytes that have arrived, or an empty result once the peer has closed."""
        return await self._reader.read(max_bytes)

    async def shut_off(self) -> None:
        """Has the peer's own AS stop the peer, and returns when the shutoff is in force."""
        await self._agent.ask("shutoff", flow_id=self._flow["id"])
        await self.close()

    async def close(self) -> None:
        self._writer.close()
        with contextlib.suppress(ConnectionError):
            await self._writer.wait_closed()


class Listener:
    """A published name and port. `listen` makes one."""

    def __init__(self, agent: _Agent, name: str, port: int) -> None:
        self.certificate = ""
        self._agent, self._name, self._port = agent, canonical(name), port
        self._accepted: asyncio.Queue[Connection | None] = asyncio.Queue(_BACKLOG)
        self._is_closed = False
        self._open = contextlib.AsyncExitStack()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def accept(self) -> Connection:
        """Waits for the next connection. Raises Error once the listener is closed."""
        if connection := await self._accepted.get():
            return connection
        self._accepted.put_nowait(None)  # wakes the next waiter too
        raise Error("the listener is closed", "Listen again")

    async def close(self) -> None:
        """Stops taking connections. The name stays published, and accepted ones stay open."""
        self._is_closed = True
        await self._open.aclose()
        unaccepted = [self._accepted.get_nowait() for _ in range(self._accepted.qsize())]
        self._accepted.put_nowait(None)
        for connection in filter(None, unaccepted):
            await connection.close()

    async def _start(self) -> None:
        own_address = str(self._agent.config.addresses[1])
        async with contextlib.AsyncExitStack() as stack:
            stack.callback((await asyncio.start_server(self._take, own_address, self._port)).close)
            published = await self._agent.ask(
                "admit", name=self._name, protocol=TCP, port=self._port
            )
            self.certificate, self._open = published["certificate"], stack.pop_all()

    async def _take(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(Error):  # it did not come through APNA
            connection = await self._agent.adopt(reader, writer)
            # An answer under another of this host's names would link the two.
            if self._is_closed or self._accepted.full() or connection._flow["name"] != self._name:
                await connection.close()
            else:
                self._accepted.put_nowait(connection)


async def connect(
    name: str, port: int, *, config: str | os.PathLike[str] | None = None
) -> Connection:
    """Connects to a published name.

    Raises Error if the name has no valid record, and OSError if the connection fails.
    """
    agent = _Agent(config)
    address = (await agent.ask("resolve", name=name))["address"]
    return await agent.adopt(*await asyncio.open_connection(address, port))


async def listen(name: str, port: int, *, config: str | os.PathLike[str] | None = None) -> Listener:
    """Publishes the name if need be, adds this TCP port to it, and takes its connections."""
    listener = Listener(_Agent(config), name, port)
    await listener._start()
    return listener
