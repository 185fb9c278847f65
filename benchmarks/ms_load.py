"""Sends a crowd's requests and gathers the replies, with as little work as possible meanwhile."""

import socket
import struct
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from apnactl.errors import UserError
from apnactl.lab import probes
from apnactl.linux import links
from benchmarks.ms_hosts import Crowd, Request

WINDOW = 256  # open requests that keep the service busy

_TIMEOUT = 5
_NAP = 0.002  # a sleeper would have to be woken for each reply, at the service's cost
_SO_TIMESTAMPNS = 35


class Batch(NamedTuple):
    requests: list[Request]
    sent: list[float]
    replies: list[bytes]
    arrived: list[float]  # by the kernel's stamp


class Load:
    def __init__(self, crowd: Crowd) -> None:
        self._to = str(crowd.router_address), 0
        self._out = probes.socket_on(crowd.node, socket.SOCK_RAW, socket.IPPROTO_RAW)
        self._in = probes.socket_on(crowd.node)
        self._out.setblocking(True)
        self._in.setblocking(False)
        links.enlarge_receive_buffer(self._in, 64 << 20)
        self._in.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._in.bind(("", 0))
        self.port: int = self._in.getsockname()[1]

    def close(self) -> None:
        self._out.close()
        self._in.close()

    def saturate(self, requests: Iterable[Request]) -> Batch:
        """Sends requests as fast as they are answered, and fails unless all of them are."""
        run, left = Batch([], [], [], []), iter(requests)
        while True:
            for request in islice(left, WINDOW - len(run.sent) + len(run.replies)):
                self._send(run, request)
            if len(run.replies) >= len(run.sent):
                return run
            self._await_replies(run)

    def pace(self, requests: list[Request], offsets: list[float], replies: int) -> Batch:
        """Sends each request at its time, whatever has become of the others."""
        run, started = Batch([], [], [], []), time.time()
        for request, offset in zip(requests, offsets, strict=True):
            if (early := started + offset - time.time()) > 0:
                time.sleep(early)
            self._send(run, request)
        while len(run.replies) < replies:
            self._await_replies(run)
        return run

    def replies(self) -> list[bytes]:
        """Returns the replies that have come so far."""
        self._gather(run := Batch([], [], [], []))
        return run.replies

    def _await_replies(self, run: Batch) -> None:
        if time.time() > run.sent[-1] + _TIMEOUT:
            raise UserError("a request for EphIDs got no answer", "Run the tests")
        time.sleep(_NAP)
        self._gather(run)

    def _send(self, run: Batch, request: Request) -> None:
        run.requests.append(request)
        run.sent.append(time.time())
        self._out.sendto(request.datagram, self._to)

    def _gather(self, run: Batch) -> None:
        with suppress(BlockingIOError):
            while True:
                reply, ((_, _, stamp),), _, _ = self._in.recvmsg(2048, 64)
                seconds, nanoseconds = struct.unpack("qq", stamp)
                run.replies.append(reply)
                run.arrived.append(seconds + nanoseconds / 1e9)
