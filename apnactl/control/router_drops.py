"""Passes on what the router reports about dropped packets.

An error goes to the ICMP reporter. A sample with a bad EphID goes to the guess detector, and one
with a stale timestamp to the skew monitor.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from ipaddress import IPv6Address
from typing import Any, TypeVar

from apnactl.base.clock import seconds_until
from apnactl.control.aa.guessing import GuessDetector
from apnactl.control.aa.icmp_reporter import IcmpReporter
from apnactl.control.peers.skew import SkewMonitor
from apnactl.errors import ProtocolError
from apnactl.linux import inbox, links
from apnactl.router import errors
from apnactl.router.datapath import Datapath
from apnactl.router.peering import is_tagged_by_peer
from apnactl.router.ring import Ring
from apnactl.router.samples import Sample
from apnactl.runtime import daemon
from apnactl.runtime.clock import system_now
from apnactl.wire import encapsulation, ipv4
from apnactl.wire.icmp import Icmp
from apnactl.wire.packet import Packet

T = TypeVar("T")


@contextlib.contextmanager
def serving_errors(datapath: Datapath, reporter: IcmpReporter) -> Iterator[None]:
    """Sends the ICMP errors that the router asks for, until the block ends."""

    def reporting(read: Callable[[T], Icmp]) -> Callable[[T], None]:
        def handle(received: T) -> None:
            with contextlib.suppress(ProtocolError):
                reporter.report(read(received), system_now())

        return handle

    def from_transit(received: bytes) -> Icmp:
        return errors.from_transit(received, datapath.maps["peers"], system_now().unix)

    def from_transit6(received: tuple[bytes, Any]) -> Icmp:
        message, router = received[0], int(IPv6Address(received[1][0]))
        return errors.from_transit6(message, router, datapath.maps["peers"], system_now().unix)

    with (
        contextlib.ExitStack() as stack,
        contextlib.closing(Ring(datapath.maps["icmp_requests"])) as ring,
        errors.transit_socket() as transit,
        daemon.reading(ring.fd, ring.read, reporting(errors.from_program)),
        daemon.reading(transit.fileno(), partial(inbox.recv, transit), reporting(from_transit)),
    ):
        if links.has_ipv6():
            transit6 = stack.enter_context(errors.transit_socket6())
            read = partial(inbox.recvfrom, transit6)
            stack.enter_context(daemon.reading(transit6.fileno(), read, reporting(from_transit6)))
        yield


@contextlib.contextmanager
def watching_suspects(
    datapath: Datapath, guess_detector: GuessDetector, skew: SkewMonitor
) -> Iterator[None]:
    """Examines the router's samples of dropped packets, until the block ends."""

    def handle(record: bytes) -> None:
        sample, now = Sample.decode(record), system_now()
        with contextlib.suppress(ProtocolError):
            data = encapsulation.decapsulate(outer := sample.outer)
            if sample.verdict == "stale_time":
                packet = Packet.decode(data)
                if is_tagged_by_peer(datapath.maps["peer_keys"], packet):
                    skew.note_stale(packet.source.aid, seconds_until(packet.time, now.unix), now)
            elif sample.direction == "egress":
                port = int.from_bytes(outer.payload[:2]) if outer.protocol == ipv4.UDP else 0
                guess_detector.from_inside(data, (outer.source, port), sample.weight, now)
            else:
                guess_detector.from_outside(data, sample.weight, now)

    with (
        contextlib.closing(Ring(datapath.maps["suspects"])) as ring,
        daemon.reading(ring.fd, ring.read, handle),
    ):
        yield
