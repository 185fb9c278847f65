"""The management service's workers, as real processes that send to a socket on the loopback."""

import asyncio
import os
import signal
import socket
import sys
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

from apnactl.control.ms.orders import Approved, Order, Signer
from apnactl.control.ms.request_queue import TURN
from apnactl.control.ms.worker_pool import HUNG_AFTER, MAX_BATCHES, WorkerPool
from apnactl.crypto.ephid import Contents, EphidCipher, Kind
from apnactl.crypto.mac import has_valid_mac
from apnactl.crypto.primitives import SignatureKey
from apnactl.lab.waiting import eventually
from apnactl.linux import links
from apnactl.router.outlet import Outlet
from apnactl.wire.certificate import issue_each
from apnactl.wire.control import MAX_ISSUE_COUNT, Channel
from apnactl.wire.encapsulation import strip_gre
from apnactl.wire.packet import Address, Packet

K_A, K_HA, SECRET, MAC_KEY = (os.urandom(size) for size in (32, 32, 32, 16))
CONTENTS, KEYS = Contents(Kind.DATA, 5, 1000), (os.urandom(32), os.urandom(32))


class Link:
    """It sends to itself."""

    def __init__(self):
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        links.enlarge_receive_buffer(self.socket)
        self.socket.bind(("127.0.0.1", 0))
        self.outlet = Outlet(self.socket.getsockname())
        self._asked, self._answered = 0, []

    def batch(self):
        """The largest that there can be."""
        ends, batch = [Address(1, bytes([it]) * 16) for it in (1, 2)], []
        for ident in range(self._asked, self._asked + TURN):
            holders = [KEYS] * MAX_ISSUE_COUNT
            order = Order(K_A, 0, ident * MAX_ISSUE_COUNT, CONTENTS, Signer(1, 0, SECRET), holders)
            batch.append(Approved(order, ident, K_HA, *ends, MAC_KEY, time.monotonic()))
        self._asked += TURN
        return batch

    def batches_answered(self):
        with suppress(BlockingIOError):
            while data := strip_gre(self.socket.recv(2048)):
                message = Channel(K_HA, at_host=True).open(Packet.decode(data))
                ephids = [EphidCipher(K_A, 0).seal(CONTENTS, iv) for iv in ivs_of(message.id)]
                subjects = [(ephid, KEYS) for ephid in ephids]
                wanted = issue_each(SignatureKey(SECRET), 0, Kind.DATA, 1, 1000, subjects)
                assert message.body == b"".join(wanted)
                assert has_valid_mac(MAC_KEY, data)
                assert message.id not in self._answered
                self._answered.append(message.id)
        return len(self._answered) / TURN


def ivs_of(ident):
    return EphidCipher(K_A, 0).ivs(range(ident * MAX_ISSUE_COUNT, (ident + 1) * MAX_ISSUE_COUNT))


def ready(workers):
    return [it.process.pid for it in workers._ready]


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110 - there is no event to wait for
            await asyncio.sleep(0.005)


def afflict(pid, how):
    os.kill(pid, how)
    os.waitid(os.P_PID, pid, os.WEXITED | os.WSTOPPED | os.WNOWAIT)


def run(scenario):
    async def main():
        with (link := Link()).socket, closing(WorkerPool(2, link, lambda: None)) as workers:
            await scenario(workers, link)
            return ready(workers)

    pids = asyncio.run(main())
    eventually(lambda: not any(Path(f"/proc/{pid}").exists() for pid in pids))


def fill(workers, link):
    given = 0
    while workers.have_room:
        workers.fulfil(link.batch())
        given += 1
    return given


def test_work_is_shared_and_bounded_and_each_request_gets_its_reply():
    async def scenario(workers, link):
        await until(lambda: len(ready(workers)) == 2)
        assert fill(workers, link) == 2 * MAX_BATCHES
        await until(lambda: link.batches_answered() == 2 * MAX_BATCHES and workers.have_room)
        assert workers.problems == []

    run(scenario)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP])
def test_a_worker_that_dies_or_hangs_is_reported_and_replaced(how):
    async def scenario(workers, link):
        await until(lambda: len(ready(workers)) == 2)
        lost, kept = ready(workers)
        afflict(lost, how)
        fill(workers, link)
        await until(lambda: not workers._ready[-1].owed and link.batches_answered() >= MAX_BATCHES)
        assert link.batches_answered() == MAX_BATCHES
        for _ in range(HUNG_AFTER + 1):
            workers.every_second()
        assert "lacks 1 of its 2 workers" in workers.problems[0]
        await until(lambda: not Path(f"/proc/{lost}").exists())
        await until(lambda: not workers.problems)
        assert ready(workers)[0] == kept
        assert fill(workers, link) == 2 * MAX_BATCHES
        await until(lambda: link.batches_answered() == 3 * MAX_BATCHES)

    run(scenario)


@pytest.mark.parametrize("command", [("/nonexistent",), (sys.executable, "-c", "")])
def test_the_daemon_does_the_work_itself_while_no_worker_starts(monkeypatch, command):
    monkeypatch.setattr("apnactl.control.ms.worker_pool.COMMAND", command)

    async def scenario(workers, link):
        await until(lambda: workers.problems)
        assert "lacks 2 of its 2 workers" in workers.problems[0]
        workers.fulfil(link.batch())
        await until(lambda: link.batches_answered() == 1)

    run(scenario)
