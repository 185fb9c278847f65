import asyncio
import socket
import tracemalloc
from contextlib import ExitStack

import pytest

from apnactl.linux import inbox

LARGEST = bytes(range(256)) * 255 + bytes(227)  # of UDP in IPv4
READERS = {
    "recv": inbox.recv,
    "recvfrom": lambda link: inbox.recvfrom(link)[0],
    "recvmsg": lambda link: inbox.recvmsg(link)[0],
}


@pytest.fixture
def looped():
    """Makes sockets that receive what they send."""
    with ExitStack() as stack:

        def make():
            link = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            link.bind(("127.0.0.1", 0))
            link.connect(link.getsockname())
            return link

        yield make


@pytest.mark.parametrize("reader", READERS)
def test_a_datagram_comes_whole_and_outlasts_the_next(looped, reader):
    link, sent, received = looped(), [LARGEST, b"short", b""], []
    for datagram in sent:
        link.send(datagram)
        received.append(READERS[reader](link))
    assert received == sent


@pytest.mark.parametrize("reader", READERS)
def test_a_short_datagram_takes_no_large_block(looped, reader):
    link = looped()
    link.send(b"short")
    tracemalloc.start()
    try:
        READERS[reader](link)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 8192


def test_tasks_that_wake_together_each_get_their_own_datagram(looped):
    links = {b"first": looped(), b"second one": looped()}

    async def main():
        for link in links.values():
            link.setblocking(False)
        waiting = asyncio.gather(*map(inbox.next_datagram, links.values()))
        await asyncio.sleep(0)
        for datagram, link in links.items():
            link.send(datagram)
        return await waiting

    assert asyncio.run(main()) == list(links)


def test_a_wait_that_is_given_up_leaves_the_socket_unwatched(looped):
    (link := looped()).setblocking(False)

    async def main():
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0):
                await inbox.next_datagram(link)
        return asyncio.get_running_loop().remove_reader(link.fileno())

    assert not asyncio.run(main())
