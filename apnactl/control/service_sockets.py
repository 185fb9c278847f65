"""The sockets at which the services listen."""

import contextlib
from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address

from apnactl.control.dispatch import Dispatcher
from apnactl.control.metrics import DROPPED
from apnactl.control.rs.listener import listening
from apnactl.errors import ProtocolError
from apnactl.linux import inbox
from apnactl.router.outlet import Outlet
from apnactl.router.service_link import ServiceSocket
from apnactl.runtime import daemon
from apnactl.runtime.clock import system_now
from apnactl.wire import encapsulation, ipv4
from apnactl.wire.packet import dotted

# In seconds. A socket that overflows loses everyone's packets, and the MS's own queue only those
# of the greedy, so reading comes before answering.
_DRAIN_FOR = 0.005
_PROTOCOL, _GRE = slice(9, 10), bytes([ipv4.GRE])  # in the IP header
_IN_GRE = ipv4.HEADER_SIZE + len(encapsulation.GRE_HEADER)


def serving_apna(
    link: ServiceSocket, dispatcher: Dispatcher
) -> contextlib.AbstractContextManager[None]:
    def handle(data: bytes) -> None:
        start = _IN_GRE if data[_PROTOCOL] == _GRE else encapsulation.MAX_OVERHEAD
        _dispatch(dispatcher, data, start, _out_of_ip)

    return daemon.reading(link.fileno(), link.receive, handle, min_duration=_DRAIN_FOR)


def _out_of_ip(data: bytes) -> bytes:
    return encapsulation.decapsulate(ipv4.Datagram.decode(data))


def _dispatch(
    dispatcher: Dispatcher, data: bytes, start: int, unwrap: Callable[[bytes], bytes]
) -> None:
    """The APNA packet begins at `start`. It is unwrapped only if it may find room."""
    if dispatcher.request_queue.turns_away(data, start):
        DROPPED.inc()
        return
    try:
        dispatcher.receive(unwrap(data), system_now())
    except ProtocolError:
        DROPPED.inc()


class ServicePort:
    """Between the services and the routers of other machines."""

    def __init__(self, address: IPv4Address, port: int) -> None:
        self.router = 0
        self.socket = listening(address, port)

    def close(self) -> None:
        self.socket.close()

    @property
    def outlet(self) -> Outlet | None:
        return Outlet((dotted(self.router), encapsulation.GRE_IN_UDP_PORT)) if self.router else None

    def send(self, packet: bytes) -> None:
        if outlet := self.outlet:
            outlet.send(self.socket, packet)

    def serving(self, dispatcher: Dispatcher) -> contextlib.AbstractContextManager[None]:
        def handle(received: bytes) -> None:
            _dispatch(dispatcher, received, len(encapsulation.GRE_HEADER), encapsulation.strip_gre)

        receive = partial(inbox.recv, self.socket)
        return daemon.reading(self.socket.fileno(), receive, handle, min_duration=_DRAIN_FOR)
