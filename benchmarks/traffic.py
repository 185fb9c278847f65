"""Ordinary programs on a lab's client and server, which time whatever lies between them."""

import json
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager

from apnactl.errors import UserError
from apnactl.lab import probes
from apnactl.lab.lab import Lab
from benchmarks.labs import meanwhile, program

_PORT = 9000
_BYTE = b"x"


def stream(lab: Lab, address: str, seconds: int, *options: str) -> float:
    """Returns the rate in Mbit/s at which the server received one TCP stream."""
    with lab["server"].entered():
        command = [program("iperf3"), "-s1", "--forceflush"]
        server = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    with server:
        try:
            next(line for line in server.stdout or () if "listening" in line)
            with lab["client"].entered():
                command = [program("iperf3"), "-c", address, "-t", str(seconds), "--json"]
                done = subprocess.run([*command, *options], capture_output=True, timeout=60)
        finally:
            server.kill()
    if "error" in (result := json.loads(done.stdout)):
        raise UserError(f"iperf3 failed: {result['error']}", "See the lab's logs")
    return float(result["end"]["sum_received"]["bits_per_second"]) / 1e6


@contextmanager
def answering(lab: Lab) -> Iterator[None]:
    """Runs a server that greets each caller with one byte, and then echoes."""

    def serve() -> None:
        while True:
            with listener.accept()[0] as caller:
                caller.sendall(_BYTE)
                while data := caller.recv(1):
                    caller.sendall(data)

    with probes.socket_on(lab["server"], socket.SOCK_STREAM) as listener:
        listener.settimeout(None)
        listener.bind(("", _PORT))
        listener.listen()
        with meanwhile(serve):
            yield


def first_byte(lab: Lab, address: str) -> float:
    """Returns the microseconds from the call of `connect` to the server's greeting."""
    with probes.socket_on(lab["client"], socket.SOCK_STREAM) as caller:
        started = time.perf_counter()
        caller.connect((address, _PORT))
        return _until_answer(caller, started)


def round_trips(lab: Lab, address: str, count: int, pause: float = 0) -> list[float]:
    """Returns the round trips in microseconds of single bytes on an open connection."""
    with probes.socket_on(lab["client"], socket.SOCK_STREAM) as caller:
        caller.connect((address, _PORT))
        caller.recv(1)
        times = []
        for _ in range(count):
            started = time.perf_counter()
            caller.send(_BYTE)
            times.append(_until_answer(caller, started))
            if pause:
                time.sleep(pause)
        return times


def _until_answer(caller: socket.socket, started: float) -> float:
    if caller.recv(1) != _BYTE:
        raise UserError("the server did not answer", "See the lab's logs")
    return (time.perf_counter() - started) * 1e6
