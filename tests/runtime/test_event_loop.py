import asyncio
import socket

import pytest

from apnactl.dataplane.tun import Tun
from apnactl.errors import UserError
from apnactl.linux import datagrams
from apnactl.runtime import daemon
from apnactl.runtime.event_loop import EventLoop


def run(scene):
    near, far = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    with near, far, asyncio.Runner(loop_factory=EventLoop) as runner:
        far.send(b"first")
        return runner.run(scene(near, far))


def test_an_endless_stream_starves_neither_timers_nor_other_descriptors():
    async def scene(near, far):
        handled = []

        def handle(item):
            handled.append(far.send(item))
            return True

        with daemon.reading_eagerly(near.fileno(), lambda: near.recv(9), handle):
            while len(handled) < 100:  # noqa: ASYNC110 - these are the timers
                await asyncio.sleep(0.001)
            return await asyncio.to_thread(lambda: "woken through a descriptor")

    assert run(scene) == "woken through a descriptor"


@pytest.mark.parametrize(("size", "reads"), [(100, 64), (15_500, 4)])
def test_the_tun_device_and_a_socket_get_turns_of_about_as_many_packets(size, reads):
    async def scene(near, _):
        batched, single, done = [], [], asyncio.get_running_loop().create_future()

        def take_batch(received, _):
            batched.extend(received)
            if len(batched) == 2 * datagrams.BATCH:
                done.set_result(len(single))

        with socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as link:
            link.bind(("127.0.0.1", 0))
            for _ in range(2 * datagrams.BATCH):
                link.sendto(b"in", link.getsockname())
            with (
                datagrams.reading(link, take_batch),
                daemon.reading_eagerly(
                    near.fileno(), lambda: bytes(size), single.append, Tun.weight
                ),
            ):
                return await done

    assert run(scene) in (reads, 2 * reads)  # whichever comes first in the second turn


def test_work_that_a_packet_starts_is_done_and_a_fault_stops_nothing(caplog):
    async def scene(near, far):
        done = asyncio.get_running_loop().create_future()

        def handle(item):
            if item == b"first":
                far.send(b"second")
                raise RuntimeError("a bug")
            done.set_result(item)

        with daemon.reading_eagerly(near.fileno(), lambda: near.recv(9), handle):
            return await done

    assert run(scene) == b"second"
    assert "a bug" in caplog.text


def test_a_dead_descriptor_ends_the_block():
    def read():
        raise UserError("it is gone", "Start again")

    async def scene(near, _):
        with daemon.reading_eagerly(near.fileno(), read, bool):
            await asyncio.Event().wait()

    with pytest.raises(UserError, match="it is gone"):
        run(scene)
