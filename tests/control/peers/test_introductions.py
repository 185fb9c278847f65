import asyncio
import secrets
import socket
from contextlib import ExitStack, asynccontextmanager
from ipaddress import IPv4Address, IPv4Network

from apnactl.control.peers import introductions
from apnactl.control.peers.introductions import IntroductionListener, introduce
from apnactl.linux.vrf import VrfSockets
from apnactl.wire import introduction


def free_address():
    return IPv4Address("127.200.0.1") + 256 * secrets.randbelow(5000)


@asynccontextmanager
async def listening():
    address, asked = free_address(), []

    async def look_up(aid, network):
        await asyncio.sleep(0.01)
        asked.append((aid, network))

    listener = IntroductionListener([address], look_up, VrfSockets())
    await listener.open()
    try:
        yield address, asked
    finally:
        listener.close()


async def calling(address, source):
    return await asyncio.open_connection(str(address), introduction.PORT, local_addr=(source, 0))


async def is_closed(reader):
    try:
        return await reader.read() == b""
    except ConnectionResetError:
        return True


def test_an_introduction_returns_once_the_other_as_has_decided():
    async def run():
        async with listening() as (address, asked):
            assert await introduce(7, int(address), VrfSockets())
            assert asked == [(7, IPv4Network("127.0.0.0/24"))]
        assert not await introduce(7, int(address), VrfSockets())

    asyncio.run(run())


def test_anything_else_starts_no_look_up():
    async def run():
        async with listening() as (address, asked):
            for message in (b"GET / HTTP/1.1\r\n\r\n" * 1000, introduction.encode(7)[:-1], b""):
                reader, writer = await calling(address, "127.0.0.1")
                writer.write(message)
                writer.write_eof()
                assert await is_closed(reader)
                writer.close()
            assert asked == []

    asyncio.run(run())


def test_a_network_that_holds_connections_open_loses_only_its_own(monkeypatch):
    monkeypatch.setattr(introductions, "MAX_CALLERS", 8)
    monkeypatch.setattr(introductions, "TIMEOUT", 60)

    async def run():
        async with listening() as (address, asked):
            reader, writer = await calling(address, "127.0.1.1")
            held = [await calling(address, f"127.0.2.{1 + number}") for number in range(20)]
            assert all([await is_closed(it) for it, _ in held[:13]])
            writer.write(introduction.encode(7))
            assert await is_closed(reader)
            assert asked == [(7, IPv4Network("127.0.1.0/24"))]
            for _, each in (*held, (reader, writer)):
                each.close()

    asyncio.run(run())


def test_a_port_that_is_taken_is_named_until_it_is_free():
    async def run():
        listener = IntroductionListener([address := free_address()], None, VrfSockets())
        with ExitStack() as stack:
            stack.enter_context(socket.create_server((str(address), introduction.PORT)))
            await listener.open()
            assert listener.problems == [
                f"cannot take introductions at {address}:4754: Address already in use"
            ]
        await listener.open()
        assert listener.problems == []
        listener.close()

    asyncio.run(run())
