"""Passes on what the router reports about dropped packets.

An error goes to the ICMP reporter. A sample with a bad EphID goes to the guess detector, and one
with a stale timestamp to the skew monitor. A packet to or from an unknown AS starts its discovery.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from ipaddress import IPv6Address
from typing import Any, TypeVar

from apnactl.base.clock import has_passed, seconds_until
from apnactl.control.aa.guessing import GuessDetector
from apnactl.control.answers import TryLaterError
from apnactl.control.dispatch import Dispatcher
from apnactl.control.peers.calls import Calls
from apnactl.control.peers.skew import SkewMonitor
from apnactl.errors import ProtocolError
from apnactl.linux import inbox, links
from apnactl.router import errors, layout
from apnactl.router.program.datapath import Datapath
from apnactl.router.program.ring import Ring
from apnactl.router.program.samples import Sample
from apnactl.router.tables.peering import is_tagged_by_peer
from apnactl.runtime import daemon
from apnactl.runtime.clock import system_now
from apnactl.wire import encapsulation, ipv4
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Packet

MAX_WITHHELD_ERRORS = 1024

T = TypeVar("T")


class _RequestedErrors:
    """Withholds "unreachable" from a host while its destination's AS is looked for.

    If the AS is found, the host's retransmission gets through, and its program sees no error.
    """

    def __init__(self, datapath: Datapath, dispatcher: Dispatcher, calls: Calls) -> None:
        self.withheld = daemon.Background()
        self._peers = datapath.maps["peers"]
        self._dispatcher = dispatcher
        self._calls = calls

    def handle(self, record: bytes) -> None:
        error = errors.from_program(record)
        source, destination = error.quoted
        is_abroad = error.type is IcmpType.UNREACHABLE and source.aid != destination.aid
        with contextlib.suppress(ProtocolError, TryLaterError):
            if errors.is_blocked_call(record):
                if (hid := self._dispatcher.host_of(source)) is not None:
                    self._dispatcher.blocks.refuse(hid, source.ephid, destination)
                self._dispatcher.reporter.report(error, system_now())  # for hosts of release 0.1.0
            elif not is_abroad or (hid := self._dispatcher.host_of(source)) is None:
                self._dispatcher.reporter.report(error, system_now())
            elif (preparing := self._calls.prepare(destination.aid, hid)) is None:
                self._report_unless_found(error)
            elif len(self.withheld) < MAX_WITHHELD_ERRORS:
                self.withheld.start(self._report_after(preparing, error))

    async def _report_after(self, preparing: Awaitable[None], error: Icmp) -> None:
        await asyncio.shield(preparing)
        with contextlib.suppress(ProtocolError):
            self._report_unless_found(error)

    def _report_unless_found(self, error: Icmp) -> None:
        self._calls.install(aid := error.quoted[1].aid)
        entry, now = self._peers.get(aid.to_bytes(4)), system_now()
        if not entry or has_passed(layout.PEER.unpack(entry)["not_after"], now.unix):
            self._dispatcher.reporter.report(error, now)


@contextlib.contextmanager
def serving_errors(datapath: Datapath, dispatcher: Dispatcher, calls: Calls) -> Iterator[None]:
    """Sends the ICMP errors that the router asks for, until the block ends."""
    reporter, requested = dispatcher.reporter, _RequestedErrors(datapath, dispatcher, calls)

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
        daemon.reading(ring.fd, ring.read, requested.handle),
        daemon.reading(transit.fileno(), partial(inbox.recv, transit), reporting(from_transit)),
    ):
        stack.callback(requested.withheld.cancel)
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


@contextlib.contextmanager
def watching_strangers(datapath: Datapath, calls: Calls) -> Iterator[None]:
    """Looks up the ASes from which packets come under an unknown key, until the block ends."""

    def handle(aid: bytes) -> None:
        calls.note_unknown_key(int.from_bytes(aid[:4]))

    with (
        contextlib.closing(Ring(datapath.maps["strangers"])) as ring,
        daemon.reading(ring.fd, ring.read, handle),
    ):
        yield
