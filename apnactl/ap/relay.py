"""An access point as its clients' router. Verdicts have the names that a border router's have."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from struct import Struct

from apnactl.ap.broker import Broker
from apnactl.ap.ledger import Client, Ledger
from apnactl.ap.reseller import Reseller
from apnactl.ap.supplier import Supplier
from apnactl.errors import ProtocolError
from apnactl.protocol.clock import seconds_until
from apnactl.protocol.encapsulation import GRE_HEADER
from apnactl.protocol.ephid import Kind
from apnactl.protocol.packet import HEADER_SIZE, Packet, PacketType
from apnactl.protocol.runs import Run, find_runs
from apnactl.protocol.tags import have_valid_macs, with_hop_tags
from apnactl.services.metrics import DROPPED
from apnactl.system.datagrams import Source

FORWARDED = "forwarded"

_HEAD = Struct("!xB6xIII4x16s")  # type, time, counter, and the source
_DESTINATION = slice(40, 56)
_OF_ONE_PACKET = ("bad_mac", "bad_hop_tag", "replay")  # which must not cost the rest of its run


class Relay:
    def __init__(
        self, reseller: Reseller, ledger: Ledger, send: Callable[[Run, Client], None]
    ) -> None:
        self.broker = Broker(reseller, self._deliver_own)
        self.packets = Counter({("egress", FORWARDED): 0, ("ingress", FORWARDED): 0})
        self.bytes = self.packets.copy()
        self.time_window = reseller.store.policy.replay.egress
        self._reseller = reseller
        self._ledger = ledger
        self._send = send

    def from_client(self, received: list[bytes], source: Source) -> None:
        self._relay("egress", received, partial(self._egress, source))

    def from_supplier(self, supplier: Supplier, received: list[bytes]) -> None:
        self._relay("ingress", received, partial(self._ingress, supplier))

    def _relay(
        self, direction: str, received: list[bytes], judge: Callable[[Run], str | None]
    ) -> None:
        runs = find_runs(received)
        packets, size = len(received), sum(map(len, received))
        for run in runs:
            packets, size = packets - len(run), size - _size(run)
            self._judge(direction, run, judge)
        if packets:
            self.packets[direction, "malformed"] += packets
            self.bytes[direction, "malformed"] += size

    def _judge(self, direction: str, run: Run, judge: Callable[[Run], str | None]) -> None:
        verdict = judge(run)
        if verdict in _OF_ONE_PACKET and len(run) > 1:
            for alone in run:
                self._judge(direction, [alone], judge)
        elif verdict:
            self.packets[direction, verdict] += len(run)
            self.bytes[direction, verdict] += _size(run)

    def _egress(self, source: Source, run: Run) -> str:  # noqa: C901
        (kind, time, ctr, aid, ephid), now = _HEAD.unpack_from(run[0]), self._reseller.now()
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
        if not have_valid_macs(client.keys.mac, run):
            return "bad_mac"
        if now.unix >= info.expires:
            return "expired"
        if info.kind is Kind.RECEIVE or (info.kind is Kind.CONTROL) != (kind == PacketType.CTRL):
            return "wrong_kind"
        if ephid in self._ledger.revoked:
            return "revoked"
        number = entry.window.unwrapped(ctr)
        if time < entry.not_before or not entry.window.is_fresh(number, len(run)):
            return "replay"
        entry.window.record(number, len(run))

        if info.kind is Kind.CONTROL:
            try:
                self.broker.receive(Packet.decode(run[0]), now)
            except ProtocolError:
                DROPPED.inc()
            return FORWARDED
        for supplier in self._reseller.suppliers:
            if supplier.via == info.via:
                entry.sender = entry.sender or supplier.membership.sender(ephid)
                unix = supplier.membership.now().unix
                payloads = [packet[HEADER_SIZE:] for packet in run]
                supplier.membership.transmit(entry.sender.run(run[0][:HEADER_SIZE], payloads, unix))
                return FORWARDED
        return "no_route"

    def _ingress(self, supplier: Supplier, run: Run) -> str | None:
        """None for what is meant for the access point itself."""
        try:
            packet = supplier.membership.accept(run)
        except ProtocolError:
            return "bad_hop_tag"
        if packet.type == PacketType.CTRL:
            with suppress(ProtocolError):
                supplier.membership.receive_control(packet)
            return None
        entry = self._ledger.entry(ephid := packet.destination.ephid)
        if entry is None or entry.info.via != supplier.via or entry.info.kind is Kind.CONTROL:
            return "bad_ephid"
        if ephid in self._ledger.revoked:
            return "revoked"
        return self._deliver(run, entry.info.hid)

    def _deliver_own(self, packet: bytes) -> None:
        if entry := self._ledger.entry(packet[_DESTINATION]):
            self._deliver([packet], entry.info.hid)

    def _deliver(self, run: Run, hid: int) -> str:
        client = self._ledger.clients.get(hid)
        if client is None or self._reseller.now().unix >= client.host.lease_end:
            return "unknown_host"
        try:
            self._send(with_hop_tags(client.keys.down, run), client)
        except OSError:
            return "no_route"
        return FORWARDED


def _size(run: Run) -> int:
    return (len(GRE_HEADER) + len(run[0])) * (len(run) - 1) + len(GRE_HEADER) + len(run[-1])
