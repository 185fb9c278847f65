"""Handing what the router drops to those who report errors and look for guessers and skew."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

from apnactl.base.clock import seconds_until
from apnactl.control.aa.guessing import Guessing
from apnactl.control.aa.icmp_reporter import Reporter
from apnactl.control.peers.skew import SkewWatch
from apnactl.errors import ProtocolError
from apnactl.linux import inbox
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
        contextlib.closing(Ring(datapath.maps["icmp_requests"])) as ring,
        errors.transit_socket() as transit,
        daemon.reading(ring.fd, ring.read, reporting(errors.from_program)),
        daemon.reading(transit.fileno(), partial(inbox.recv, transit), reporting(from_transit)),
    ):
        yield


@contextlib.contextmanager
def watching_suspects(datapath: Datapath, guessing: Guessing, skew: SkewWatch) -> Iterator[None]:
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
                guessing.from_inside(data, (outer.source, port), sample.weight, now)
            else:
                guessing.from_outside(data, sample.weight, now)

    with (
        contextlib.closing(Ring(datapath.maps["suspects"])) as ring,
        daemon.reading(ring.fd, ring.read, handle),
    ):
        yield
