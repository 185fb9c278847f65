"""Checks and forwards packets on an access point, with the same verdicts as a border router."""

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
# One packet can cause these verdicts, so the packets of such a batch are checked again singly.
_PER_PACKET_VERDICTS = ("bad_mac", "bad_hop_tag", "replay")


class Relay:
    """Counts each packet in `packets` and `bytes`, by direction and verdict."""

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

    def from_upstream(self, upstream: Upstream, received: list[bytes]) -> None:
        self._relay("ingress", received, partial(self._ingress, upstream))

    def _relay(
        self, direction: str, received: list[bytes], forward: Callable[[Batch], str | None]
    ) -> None:
        batches = find_batches(received)
        packets, size = len(received), sum(map(len, received))
        for batch in batches:
            packets, size = packets - len(batch), size - _size(batch)
            self._process(direction, batch, forward)
        if packets:
            self.packets[direction, "malformed"] += packets
            self.bytes[direction, "malformed"] += size

    def _process(
        self, direction: str, batch: Batch, forward: Callable[[Batch], str | None]
    ) -> None:
        verdict = forward(batch)
        if verdict in _PER_PACKET_VERDICTS and len(batch) > 1:
            for packet in batch:
                self._process(direction, [packet], forward)
        elif verdict:
            self.packets[direction, verdict] += len(batch)
            self.bytes[direction, verdict] += _size(batch)

    def _egress(self, source: Source, batch: Batch) -> str:  # noqa: C901
        """Checks a client's batch, sends it upstream or to the MS, and returns the verdict."""
        kind, time, ctr, aid, ephid = _HEAD.unpack_from(batch[0])
        now = self._provider.now()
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
        if not have_valid_macs(client.keys.mac, batch):
            return "bad_mac"
        if now.unix >= info.expires:
            return "expired"
        if info.kind is Kind.RECEIVE or (info.kind is Kind.CONTROL) != (kind == PacketType.CTRL):
            return "wrong_kind"
        if ephid in self._table.revoked:
            return "revoked"
        number = entry.window.unwrapped(ctr)
        if time < entry.not_before or not entry.window.is_fresh(number, len(batch)):
            return "replay"
        entry.window.record(number, len(batch))

        if info.kind is Kind.CONTROL:
            try:
                self.ms.receive(Packet.decode(batch[0]), now)
            except ProtocolError:
                DROPPED.inc()
            return FORWARDED
        for upstream in self._provider.upstreams:
            if upstream.via == info.via:
                entry.sender = entry.sender or upstream.control_client.sender(ephid)
                unix = upstream.link.now().unix
                payloads = [packet[HEADER_SIZE:] for packet in batch]
                upstream.link.transmit(entry.sender.batch(batch[0][:HEADER_SIZE], payloads, unix))
                return FORWARDED
        return "no_route"

    def _ingress(self, upstream: Upstream, batch: Batch) -> str | None:
        """Delivers an upstream's batch and returns the verdict, or None if it is for us."""
        try:
            packet = upstream.link.accept(batch)
        except ProtocolError:
            return "bad_hop_tag"
        if packet.type == PacketType.CTRL:
            with suppress(ProtocolError):
                upstream.control_client.receive_control(packet)
            return None
        ephid = packet.destination.ephid
        entry = self._table.entry(ephid)
        if entry is None or entry.info.via != upstream.via or entry.info.kind is Kind.CONTROL:
            return "bad_ephid"
        if ephid in self._table.revoked:
            return "revoked"
        return self._deliver(batch, entry.info.hid)

    def _deliver_own(self, packet: bytes) -> None:
        """Delivers a reply or notice of the access point's own MS."""
        if entry := self._table.entry(packet[_DESTINATION]):
            self._deliver([packet], entry.info.hid)

    def _deliver(self, batch: Batch, hid: int) -> str:
        client = self._table.clients.get(hid)
        if client is None or self._provider.now().unix >= client.host.lease_end:
            return "unknown_host"
        try:
            self._send(with_hop_tags(client.keys.down, batch), client)
        except OSError:
            return "no_route"
        return FORWARDED


def _size(batch: Batch) -> int:
    """Returns the bytes of a batch with its GRE headers. Only its last packet can be shorter."""
    return (len(GRE_HEADER) + len(batch[0])) * (len(batch) - 1) + len(GRE_HEADER) + len(batch[-1])
