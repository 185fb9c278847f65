"""What a new connection and an open one cost the agents, in CPU time and in memory."""

import multiprocessing
import os
import resource
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median

from apnactl.crypto.primitives import ExchangeKey, SignatureKey, verify
from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from benchmarks import traffic
from benchmarks.labs import NAME, meanwhile, require, running
from benchmarks.rows import Row

_CONNECTS = 200  # in each round
_HELD_BY_ONE = 10_000  # process, which its limit on open files must allow
_FIRST_PORT = 9100
_ALLOWED_BYTES = 6000
_FILES, _PROCESSES = 10_000, 1000  # that crowd the client's machine
_LARGE_LAB = {
    "as": f'policy = "{Path(__file__).with_name("many_ephids.toml")}"',
    "host": "config = 'max_flows = 200000'",
}


def accept(lab: Lab, rounds: int) -> Row:
    """Compares the server's CPU time for a short connection with that of its cryptography."""
    turns = [(_cost(lab, "server"), _cryptography()) for _ in range(rounds)]
    return Row("accept", "us", *map(median, zip(*turns, strict=True)))


def at_scale(rounds: int, held: int) -> list[Row]:
    """Compares agents that hold many connections, or run on a crowded machine, with idle ones."""
    with ExitStack() as stack:
        lab = stack.enter_context(running(by_role=_LARGE_LAB))
        stack.enter_context(traffic.answering(lab))

        def cost(node: str) -> float:
            return median(_cost(lab, node) for _ in range(rounds))

        dial, accepted = cost("client"), cost("server")
        with _crowded():
            rows = [Row("dial/crowded", "us", cost("client"), dial)]
        before = _resident_bytes(lab["server"])
        for port, start in enumerate(range(0, held, _HELD_BY_ONE), _FIRST_PORT):
            stack.enter_context(_holding(lab, port, min(held - start, _HELD_BY_ONE)))
        each = (_resident_bytes(lab["server"]) - before) / held
        require(probes.ask(lab["server"], "status")["flows"] >= held, "the server lost flows")
        return [
            *rows,
            Row(f"memory/{held}-open", "bytes", each, _ALLOWED_BYTES),
            Row(f"accept/{held}-open", "us", cost("server"), accepted),
            Row(f"dial/{held}-open", "us", cost("client"), dial),
        ]


def cpu_microseconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(it.read_text().split()[0]) for it in threads) / 1000


def _address(lab: Lab) -> str:
    return str(probes.ask(lab["client"], "resolve", name=NAME)["address"])


def _cost(lab: Lab, node: str) -> float:
    """Returns an agent's CPU time for a connection that is opened, greeted and closed."""
    address, (pid,) = _address(lab), lab[node].pids
    before = cpu_microseconds(pid)
    for _ in range(_CONNECTS):
        traffic.first_byte(lab, address)
    return (cpu_microseconds(pid) - before) / _CONNECTS


def _cryptography() -> float:
    """Returns the CPU time of one X25519 key, four exchanges and one Ed25519 check."""
    peer, signer, message = ExchangeKey.generate().public, SignatureKey.generate(), bytes(128)
    signature = signer.sign("cert", message)
    started = time.thread_time()
    for _ in range(_CONNECTS):
        key = ExchangeKey.generate()
        for _ in range(4):
            key.exchange(peer)
        verify(signer.public, "cert", message, signature)
    return (time.thread_time() - started) * 1e6 / _CONNECTS


def _resident_bytes(node: LabNode) -> int:
    pages = Path(f"/proc/{node.pids[0]}/statm").read_text().split()[1]
    return int(pages) * resource.getpagesize()


def _allow_many_files() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@contextmanager
def _crowded() -> Iterator[None]:
    """Gives the machine many processes, and the calling program many open files."""
    _allow_many_files()
    with ExitStack() as stack:
        for _ in range(_PROCESSES):
            stack.callback(stack.enter_context(subprocess.Popen(["sleep", "600"])).kill)
        for _ in range(_FILES):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        yield


@contextmanager
def _holding(lab: Lab, port: int, count: int) -> Iterator[None]:
    """Keeps so many connections open, each of which has carried a byte."""
    address, (done, report) = _address(lab), multiprocessing.Pipe(duplex=False)

    def serve() -> None:
        callers = []
        while True:
            callers.append(listener.accept()[0])
            callers[-1].sendall(b"x")

    def call() -> None:
        callers = []
        with suppress(OSError), lab["client"].entered():
            for _ in range(count):
                caller = socket.create_connection((address, port), timeout=15)
                caller.recv(1)
                callers.append(caller)
        report.send(len(callers))
        time.sleep(3600)

    _allow_many_files()
    with probes.socket_on(lab["server"], socket.SOCK_STREAM) as listener, done, report:
        listener.settimeout(None)
        listener.bind(("", port))
        listener.listen()
        with meanwhile(serve), meanwhile(call):
            require(done.poll(600) and done.recv() == count, "a connection could not be opened")
            yield
