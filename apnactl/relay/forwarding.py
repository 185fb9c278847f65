"""An access point as its clients' router. Verdicts have the names that a border router's have."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from struct import Struct

from apnactl.base.clock import seconds_until
from apnactl.client.upstream import Upstream
from apnactl.control.ap_provider import ApProvider
from apnactl.control.metrics import DROPPED
from apnactl.control.ms.proxy import MsProxy
from apnactl.control.ms.service import ManagementService
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import have_valid_macs, with_hop_tags
from apnactl.errors import ProtocolError
from apnactl.linux.datagrams import Source
from apnactl.relay.table import Client, RelayTable
from apnactl.transport.batches import Batch, find_batches
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import HEADER_SIZE, Packet, PacketType

FORWARDED = "forwarded"

_HEAD = Struct("!xB6xIII4x16s")  # type, time, counter, and the source
_DESTINATION = slice(40, 56)
_OF_ONE_PACKET = ("bad_mac", "bad_hop_tag", "replay")  # which must not cost the rest of its run


class Relay:
    def __init__(
        self, provider: ApProvider, table: RelayTable, send: Callable[[Batch, Client], None]
    ) -> None:
        self.ms = ManagementService(provider, MsProxy(provider), self._deliver_own)
        self.packets = Counter({("egress", FORWARDED): 0, ("ingress", FORWARDED): 0})
        self.bytes = self.packets.copy()
        self.time_window = provider.store.policy.replay.egress
        self._provider = provider
        self._table = table
        self._send = send

    def from_client(self, received: list[bytes], source: Source) -> None:
        self._relay("egress", received, partial(self._egress, source))

    def from_supplier(self, supplier: Upstream, received: list[bytes]) -> None:
        self._relay("ingress", received, partial(self._ingress, supplier))

    def _relay(
        self, direction: str, received: list[bytes], judge: Callable[[Batch], str | None]
    ) -> None:
        runs = find_batches(received)
        packets, size = len(received), sum(map(len, received))
        for run in runs:
            packets, size = packets - len(run), size - _size(run)
            self._judge(direction, run, judge)
        if packets:
            self.packets[direction, "malformed"] += packets
            self.bytes[direction, "malformed"] += size

    def _judge(self, direction: str, run: Batch, judge: Callable[[Batch], str | None]) -> None:
        verdict = judge(run)
        if verdict in _OF_ONE_PACKET and len(run) > 1:
            for alone in run:
                self._judge(direction, [alone], judge)
        elif verdict:
            self.packets[direction, verdict] += len(run)
            self.bytes[direction, verdict] += _size(run)

    def _egress(self, source: Source, run: Batch) -> str:  # noqa: C901
        (kind, time, ctr, aid, ephid), now = _HEAD.unpack_from(run[0]), self._provider.now()
        if abs(seconds_until(time, int(now.unix))) > self.time_window:
            return "stale_time"
        if (entry := self._table.entry(ephid)) is None:
            return "bad_ephid"
        info, client = entry.info, self._table.clients.get(entry.info.hid)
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
        if ephid in self._table.revoked:
            return "revoked"
        number = entry.window.unwrapped(ctr)
        if time < entry.not_before or not entry.window.is_fresh(number, len(run)):
            return "replay"
        entry.window.record(number, len(run))

        if info.kind is Kind.CONTROL:
            try:
                self.ms.receive(Packet.decode(run[0]), now)
            except ProtocolError:
                DROPPED.inc()
            return FORWARDED
        for supplier in self._provider.suppliers:
            if supplier.via == info.via:
                entry.sender = entry.sender or supplier.control_client.sender(ephid)
                unix = supplier.link.now().unix
                payloads = [packet[HEADER_SIZE:] for packet in run]
                supplier.link.transmit(entry.sender.batch(run[0][:HEADER_SIZE], payloads, unix))
                return FORWARDED
        return "no_route"

    def _ingress(self, supplier: Upstream, run: Batch) -> str | None:
        """None for what is meant for the access point itself."""
        try:
            packet = supplier.link.accept(run)
        except ProtocolError:
            return "bad_hop_tag"
        if packet.type == PacketType.CTRL:
            with suppress(ProtocolError):
                supplier.control_client.receive_control(packet)
            return None
        entry = self._table.entry(ephid := packet.destination.ephid)
        if entry is None or entry.info.via != supplier.via or entry.info.kind is Kind.CONTROL:
            return "bad_ephid"
        if ephid in self._table.revoked:
            return "revoked"
        return self._deliver(run, entry.info.hid)

    def _deliver_own(self, packet: bytes) -> None:
        if entry := self._table.entry(packet[_DESTINATION]):
            self._deliver([packet], entry.info.hid)

    def _deliver(self, run: Batch, hid: int) -> str:
        client = self._table.clients.get(hid)
        if client is None or self._provider.now().unix >= client.host.lease_end:
            return "unknown_host"
        try:
            self._send(with_hop_tags(client.keys.down, run), client)
        except OSError:
            return "no_route"
        return FORWARDED


def _size(run: Batch) -> int:
    return (len(GRE_HEADER) + len(run[0])) * (len(run) - 1) + len(GRE_HEADER) + len(run[-1])
