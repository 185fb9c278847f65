"""An access point as its clients' router. Verdicts have the names that a border router's have."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from struct import Struct

from apnactl.ap.broker import Broker
from apnactl.ap.ledger import Client, Ledger
from apnactl.ap.reseller import Reseller
from apnactl.ap.supplier import Supplier
from apnactl.errors import ProtocolError
from apnactl.protocol.clock import seconds_until
from apnactl.protocol.encapsulation import GRE_HEADER
from apnactl.protocol.ephid import Kind
from apnactl.protocol.packet import HEADER_SIZE, VERSION, Packet, PacketType
from apnactl.protocol.tags import has_valid_mac, with_hop_tag
from apnactl.services.metrics import DROPPED
from apnactl.services.registry import Source

FORWARDED = "forwarded"

_HEAD = Struct("!4sBBHH2xIII4x16s")  # from GRE's header to the source EphID
_DESTINATION = slice(40, 56)


class Relay:
    def __init__(
        self, reseller: Reseller, ledger: Ledger, send: Callable[[bytes, Client], None]
    ) -> None:
        self.broker = Broker(reseller, self._deliver_own)
        self.packets = Counter({("egress", FORWARDED): 0, ("ingress", FORWARDED): 0})
        self.bytes = self.packets.copy()
        self.time_window = reseller.store.policy.replay.egress
        self._reseller = reseller
        self._ledger = ledger
        self._send = send

    def from_client(self, received: bytes, source: Source) -> None:
        self._count("egress", self._egress(received, source), len(received))

    def from_supplier(self, supplier: Supplier, received: bytes) -> None:
        try:
            packet = supplier.membership.accept(received)
        except ProtocolError:
            self._count("ingress", "bad_hop_tag", len(received))
            return
        if packet.type == PacketType.CTRL:
            with suppress(ProtocolError):
                supplier.membership.receive_control(packet)
        else:
            verdict = self._ingress(received[len(GRE_HEADER) :], supplier)
            self._count("ingress", verdict, len(received))

    def _egress(self, received: bytes, source: Source) -> str:  # noqa: C901
        packet, now = received[len(GRE_HEADER) :], self._reseller.now()
        if len(packet) < HEADER_SIZE:
            return "malformed"
        gre, version, kind, length, reserved, time, ctr, aid, ephid = _HEAD.unpack_from(received)
        if (gre, version, length, reserved) != (GRE_HEADER, VERSION, len(packet), 0):
            return "malformed"
        if abs(seconds_until(time, int(now.unix))) > self.time_window:
            return "stale_time"
        if (entry := self._ledger.entry(ephid)) is None:
            return "bad_ephid"
        info, client = entry.info, self._ledger.clients.get(entry.info.hid)
        if aid != info.aid:
            return "wrong_source_aid"
        if client is None or now.unix >= client.host.lease_end:
            return "unknown_host"
        if source[0] != client.address[0]:
            return "wrong_address"
        if not has_valid_mac(client.keys.mac, packet):
            return "bad_mac"
        if now.unix >= info.expires:
            return "expired"
        if info.kind is Kind.RECEIVE or (info.kind is Kind.CONTROL) != (kind == PacketType.CTRL):
            return "wrong_kind"
        if ephid in self._ledger.revoked:
            return "revoked"
        number = entry.window.unwrapped(ctr)
        if time < entry.not_before or not entry.window.is_fresh(number):
            return "replay"
        entry.window.record(number)

        if info.kind is Kind.CONTROL:
            try:
                self.broker.receive(Packet.decode(packet), now)
            except ProtocolError:
                DROPPED.inc()
            return FORWARDED
        for supplier in self._reseller.suppliers:
            if supplier.via == info.via:
                entry.sender = entry.sender or supplier.membership.sender(ephid)
                unix = supplier.membership.now().unix
                supplier.membership.transmit(entry.sender.stamped(packet, unix))
                return FORWARDED
        return "no_route"

    def _ingress(self, packet: bytes, supplier: Supplier) -> str:
        entry = self._ledger.entry(ephid := packet[_DESTINATION])
        if entry is None or entry.info.via != supplier.via or entry.info.kind is Kind.CONTROL:
            return "bad_ephid"
        if ephid in self._ledger.revoked:
            return "revoked"
        return self._deliver(packet, entry.info.hid)

    def _deliver_own(self, packet: bytes) -> None:
        if entry := self._ledger.entry(packet[_DESTINATION]):
            self._deliver(packet, entry.info.hid)

    def _deliver(self, packet: bytes, hid: int) -> str:
        client = self._ledger.clients.get(hid)
        if client is None or self._reseller.now().unix >= client.host.lease_end:
            return "unknown_host"
        try:
            self._send(with_hop_tag(client.keys.down, packet), client)
        except OSError:
            return "no_route"
        return FORWARDED

    def _count(self, direction: str, verdict: str, size: int) -> None:
        self.packets[direction, verdict] += 1
        self.bytes[direction, verdict] += size
