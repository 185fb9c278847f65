"""The sockets at which the services listen."""

import contextlib
import socket
from collections.abc import Callable, Iterator
from functools import partial

from apnactl.errors import ProtocolError, UserError
from apnactl.isp.config import AsConfig
from apnactl.protocol import encapsulation, ipv4
from apnactl.protocol.icmp import Icmp
from apnactl.router import errors
from apnactl.router.datapath import Datapath
from apnactl.router.ring import Ring
from apnactl.router.samples import Sample
from apnactl.router.service_link import ServiceSocket
from apnactl.services.dispatch import Dispatcher
from apnactl.services.guessing import Guessing
from apnactl.services.metrics import DROPPED
from apnactl.services.registry import Registry, Source
from apnactl.services.reporter import Reporter
from apnactl.system import daemon, links
from apnactl.system.clock import system_now

_IP_FREEBIND = 15


class RegistrySockets(contextlib.ExitStack):
    """One for each inside port, since Linux would take the registry's address from outside too."""

    def __init__(self, config: AsConfig) -> None:
        super().__init__()
        self.registry: Registry | None = None
        self._config = config
        self._open: dict[int, contextlib.ExitStack] = {}  # by interface index
        self.callback(self._keep_only, set())

    def follow_ports(self) -> None:
        present = {
            index: name for index, name in socket.if_nameindex() if name in self._config.inside
        }
        self._keep_only(set(present))
        for index in present.keys() - self._open.keys():
            with contextlib.ExitStack() as stack:
                listener = stack.enter_context(self._bound(present[index]))
                receive = partial(listener.recvfrom, 2048)
                stack.enter_context(
                    daemon.reading(listener.fileno(), receive, partial(self._handle, listener))
                )
                self._open[index] = stack.pop_all()

    def _keep_only(self, indices: set[int]) -> None:
        for index in self._open.keys() - indices:
            self._open.pop(index).close()

    def _bound(self, interface: str) -> socket.socket:
        address, port = str(self._config.inside_address), self._config.registry_port
        listener = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
            listener.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # the address may come later
            links.enlarge_receive_buffer(listener)
            listener.bind((address, port))
        except OSError as error:
            listener.close()
            raise UserError(
                f"the registry cannot listen on {address}:{port}: {error.strerror}",
                "Check `inside_address` and `registry_port` in the configuration",
            ) from None
        return listener

    def _handle(self, listener: socket.socket, received: tuple[bytes, Source]) -> None:
        datagram, source = received

        def reply(answer: bytes) -> None:
            with contextlib.suppress(OSError):  # a loss like any other
                listener.sendto(answer, source)

        try:
            if self.registry:
                self.registry.receive(datagram, source, reply)
        except ProtocolError:
            DROPPED.inc()


def serving_apna(
    link: ServiceSocket, dispatcher: Dispatcher
) -> contextlib.AbstractContextManager[None]:
    def handle(data: bytes) -> None:
        try:
            dispatcher.receive(encapsulation.decapsulate(ipv4.Datagram.decode(data)), system_now())
        except ProtocolError:
            DROPPED.inc()

    return daemon.reading(link.fileno(), link.receive, handle)


@contextlib.contextmanager
def serving_errors(datapath: Datapath, reporter: Reporter) -> Iterator[None]:
    def reporting(read: Callable[[bytes], Icmp]) -> Callable[[bytes], None]:
        def handle(received: bytes) -> None:
            with contextlib.suppress(ProtocolError):
                reporter.report(read(received), system_now())

        return handle

    def from_transit(received: bytes) -> Icmp:
        return errors.from_transit(received, datapath.maps["peers"], system_now().unix)

    with (
        contextlib.closing(Ring(datapath.maps["complaints"])) as ring,
        errors.transit_socket() as transit,
        daemon.reading(ring.fd, ring.read, reporting(errors.from_program)),
        daemon.reading(transit.fileno(), partial(transit.recv, 2048), reporting(from_transit)),
    ):
        yield


@contextlib.contextmanager
def watching_guesses(datapath: Datapath, guessing: Guessing) -> Iterator[None]:
    def handle(record: bytes) -> None:
        sample = Sample.decode(record)
        with contextlib.suppress(ProtocolError):
            packet = encapsulation.decapsulate(outer := sample.outer)
            if sample.direction == "egress":
                port = int.from_bytes(outer.payload[:2]) if outer.protocol == ipv4.UDP else 0
                guessing.from_inside(packet, (outer.source, port), sample.weight, system_now())
            else:
                guessing.from_outside(packet, sample.weight, system_now())

    with (
        contextlib.closing(Ring(datapath.maps["suspects"])) as ring,
        daemon.reading(ring.fd, ring.read, handle),
    ):
        yield
