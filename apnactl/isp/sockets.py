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


@contextlib.contextmanager
def registry_socket(config: AsConfig, interface: str) -> Iterator[socket.socket]:
    """Tied to one inside port, since Linux would take this address from outside too."""
    links.index_of(interface)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        links.enlarge_receive_buffer(listener)
        try:
            listener.bind((str(config.inside_address), config.registry_port))
        except OSError as error:
            raise UserError(
                f"the registry cannot listen on {config.inside_address}:{config.registry_port}: "
                f"{error.strerror}",
                "Check `inside_address` and `registry_port` in the configuration",
            ) from None
        yield listener


def serving_registry(
    listener: socket.socket, registry: Registry
) -> contextlib.AbstractContextManager[None]:
    def handle(received: tuple[bytes, Source]) -> None:
        datagram, source = received

        def reply(answer: bytes) -> None:
            with contextlib.suppress(OSError):  # a loss like any other
                listener.sendto(answer, source)

        try:
            registry.receive(datagram, source, reply)
        except ProtocolError:
            DROPPED.inc()

    return daemon.reading(listener.fileno(), partial(listener.recvfrom, 2048), handle)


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
                guessing.from_inside(packet, outer.source, sample.weight, system_now())
            else:
                guessing.from_outside(packet, sample.weight, system_now())

    with (
        contextlib.closing(Ring(datapath.maps["suspects"])) as ring,
        daemon.reading(ring.fd, ring.read, handle),
    ):
        yield
