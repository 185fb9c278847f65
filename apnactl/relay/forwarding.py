"""Checks and forwards packets on an access point, with the same verdicts as a border router."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from apnactl.base.clock import seconds_until
from apnactl.client.upstream import Upstream
from apnactl.control.aa.blocks import Blocks
from apnactl.control.ap_provider import ApProvider
from apnactl.control.metrics import DROPPED
from apnactl.control.ms.proxy import MsProxy
from apnactl.control.ms.service import ManagementService
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import has_valid_mac, with_hop_tag
from apnactl.dataplane.link import Link
from apnactl.errors import ProtocolError
from apnactl.linux.datagrams import Source
from apnactl.relay.forwarder import RelayForwarder, Route
from apnactl.relay.table import Client, Entry, RelayTable
from apnactl.transport.identity import Sender
from apnactl.wire.encapsulation import strip_gre
from apnactl.wire.packet import Address, Packet, PacketType

FORWARDED = "forwarded"

_DESTINATION = slice(40, 56)


class Relay:
    """Counts each packet in `packets` and `bytes`, by direction and verdict."""

    def __init__(
        self, provider: ApProvider, table: RelayTable, link_to: Callable[[Client], Link]
    ) -> None:
        self.ms = ManagementService(provider, MsProxy(provider), self._deliver_own)
        self.packets = Counter({("egress", FORWARDED): 0, ("ingress", FORWARDED): 0})
        self.bytes = self.packets.copy()
        self.time_window = provider.store.policy.replay.egress
        self.blocks = Blocks(provider, self.ms.link.notify)
        self._provider = provider
        self._table = table
        self._link_to = link_to
        self._vias: list[bytes] = []  # the upstreams' HIDs, for which the routes were made

    def read_clients(self, fd: int, is_raw: bool) -> None:
        """Relays what a socket of the downlink has received."""
        forwarder, now = self._current_forwarder(), self._provider.now()
        packets, size, left = forwarder.from_clients(fd, is_raw, now, self.time_window)
        self._count("egress", FORWARDED, size, packets)
        for upstream in self._provider.upstreams:
            if upstream.via:
                upstream.link.count_sent()
        for datagram, source in left:
            self.from_client(datagram, source)

    def read_upstream(self, upstream: Upstream, fd: int, is_raw: bool) -> None:
        """Relays what one of an upstream's sockets has received."""
        forwarder, now = self._current_forwarder(), self._provider.now()
        packets, size, left = forwarder.from_uplink(fd, is_raw, now, upstream.link)
        self._count("ingress", FORWARDED, size, packets)
        for datagram, _ in left:
            self.from_upstream(upstream, datagram)

    def from_client(self, datagram: bytes, source: Source) -> None:
        self._count("egress", self._egress(datagram, source), len(datagram))

    def from_upstream(self, upstream: Upstream, datagram: bytes) -> None:
        if verdict := self._ingress(upstream, datagram):
            self._count("ingress", verdict, len(datagram))

    def _current_forwarder(self) -> RelayForwarder:
        """Returns the forwarder, without the routes of a HID that an upstream has replaced."""
        vias = [upstream.via for upstream in self._provider.upstreams]
        if vias != self._vias:
            self._vias = vias
            self._table.forwarder.clear()
        return self._table.forwarder

    def _count(self, direction: str, verdict: str, size: int, packets: int = 1) -> None:
        self.packets[direction, verdict] += packets
        self.bytes[direction, verdict] += size

    def _egress(self, datagram: bytes, source: Source) -> str:  # noqa: C901
        """Checks a client's packet, sends it upstream or to the MS, and returns the verdict."""
        if (packet := _decoded(datagram)) is None:
            return "malformed"
        data, now = strip_gre(datagram), self._provider.now()
        if abs(seconds_until(packet.time, int(now.unix))) > self.time_window:
            return "stale_time"
        if (entry := self._table.entry(packet.source.ephid)) is None:
            return "bad_ephid"
        info, client = entry.info, self._table.clients.get(entry.info.hid)
        if packet.source.aid != info.aid:
            return "wrong_source_aid"
        if client is None or now.unix >= client.host.lease_end:
            return "unknown_host"
        if source[0] != client.address[0]:
            return "wrong_address"
        if not has_valid_mac(client.keys.mac, data):
            return "bad_mac"
        if now.unix >= info.expires:
            return "expired"
        is_control = info.kind is Kind.CONTROL
        if info.kind is Kind.RECEIVE or is_control != (packet.type == PacketType.CTRL):
            return "wrong_kind"
        if info.ephid in self._table.revoked:
            return "revoked"
        if packet.time < entry.not_before or not entry.window.accept_counter(packet.ctr):
            return "replay"
        if packet.type == PacketType.INIT and self.blocks.refuse(
            info.hid, info.ephid, packet.destination
        ):
            return "blocked_call"
        if not is_control:
            return self._send_upstream(data, entry, client)
        try:
            self.ms.receive(packet, now)
        except ProtocolError:
            DROPPED.inc()
        return FORWARDED

    def _send_upstream(self, packet: bytes, entry: Entry, client: Client) -> str:
        for upstream in self._provider.upstreams:
            if upstream.via == entry.info.via:
                sender = self._add_route(entry, client, upstream)
                upstream.link.transmit(sender.sign(packet, upstream.link.now().unix))
                return FORWARDED
        return "no_route"

    def _ingress(self, upstream: Upstream, datagram: bytes) -> str | None:
        """Delivers an upstream's packet and returns the verdict, or None if it is for us."""
        if _decoded(datagram) is None:
            return "malformed"
        try:
            packet = upstream.link.accept(datagram)
        except ProtocolError:
            return "bad_hop_tag"
        if packet.type == PacketType.CTRL:
            with suppress(ProtocolError):
                upstream.control_client.receive_control(packet)
            return None
        entry = self._table.entry(packet.destination.ephid)
        if entry is None or entry.info.via != upstream.via or entry.info.kind is Kind.CONTROL:
            return "bad_ephid"
        if entry.info.ephid in self._table.revoked:
            return "revoked"
        if (client := self._leased_client(entry)) is None:
            return "unknown_host"
        self._add_route(entry, client, upstream)
        return self._deliver(strip_gre(datagram), client)

    def _add_route(self, entry: Entry, client: Client, upstream: Upstream) -> Sender:
        """Leaves an EphID's further DATA to the forwarder, and returns the EphID's sender."""
        info = entry.info
        entry.sender = entry.sender or upstream.control_client.sender(info.ephid)
        if info.kind in (Kind.DATA, Kind.SERVE):
            route = Route(
                Address(info.aid, info.ephid),
                (self._link_of(client), client.keys.mac, entry.window),
                (upstream.link, entry.sender),
                (entry.not_before, min(info.expires, client.host.lease_end)),
            )
            self._table.forwarder.add(route)
        return entry.sender

    def _deliver_own(self, packet: bytes) -> None:
        """Delivers a reply or notice of the access point's own MS."""
        entry = self._table.entry(packet[_DESTINATION])
        if entry and (client := self._leased_client(entry)):
            self._deliver(packet, client)

    def _leased_client(self, entry: Entry) -> Client | None:
        client = self._table.clients.get(entry.info.hid)
        return client if client and self._provider.now().unix < client.host.lease_end else None

    def _link_of(self, client: Client) -> Link:
        client.link = client.link or self._link_to(client)
        return client.link

    def _deliver(self, packet: bytes, client: Client) -> str:
        link = self._link_of(client)
        link.send([with_hop_tag(client.keys.down, packet)], True, self._provider.now().monotonic)
        return "no_route" if link.error else FORWARDED


def _decoded(datagram: bytes) -> Packet | None:
    with suppress(ProtocolError):
        return Packet.decode(strip_gre(datagram))
    return None
