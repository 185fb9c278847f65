"""The way out and the way in of a host's packets, each in the order that a packet meets it."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from apnactl.dataplane import metrics, virtio
from apnactl.dataplane.fast_path import fast_path_receive, fast_path_send
from apnactl.dataplane.router_link import RouterLink
from apnactl.dataplane.tunnel import Tunnel, Write
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.clock import Alarm, monotonic
from apnactl.runtime.daemon import Background
from apnactl.transport.batches import Batch, find_batches
from apnactl.transport.endpoint import Endpoint
from apnactl.wire.descriptor import UnknownIssuerError
from apnactl.wire.icmp import Icmp
from apnactl.wire.packet import Address, Packet, PacketType

MAX_HELD_PACKETS = 256  # handshakes that wait for the descriptor of their AS
HOLD_TIMEOUT = 2.0


class ControlPlane(NamedTuple):
    """Where the pipeline hands the packets that it cannot handle alone."""

    receive_control: Callable[[Packet], None]
    # It gets the message, the sender's AID and our address, and says whether it answers a probe.
    receive_icmp: Callable[[Icmp, int, Address], bool]
    fetch_descriptor: Callable[[int], Awaitable[object]]


class Pipeline:
    """Moves packets between the TUN device and the router link, by the fast path if it can.

    `send` and `receive` return True if they have set no timer and started no task, so that their
    caller may read on without a turn of the event loop.
    """

    def __init__(
        self,
        link: RouterLink,
        endpoint: Endpoint,
        endpoint_alarm: Alarm,
        tunnel: Tunnel,
        write: Write,
        control_plane: ControlPlane,
    ) -> None:
        self._link = link
        self._endpoint = endpoint
        self._endpoint_alarm = endpoint_alarm
        self._tunnel = tunnel
        self._write = write
        self._control_plane = control_plane
        self._held = Background()

    def send(self, read: bytes) -> bool:
        """Sends what one read of the TUN device has returned."""
        link, fast_path, ticks = self._link, self._tunnel.fast_path, monotonic()
        if ticks < fast_path.close_at:  # after a suspend, its timer is late
            sealed = fast_path_send(fast_path.outgoing, read, ticks + link.clock_offset)
            if sealed:
                link.transmit([sealed])
                return True
        packet, gso_size = virtio.unwrap(read)
        now = link.now()
        self._endpoint_alarm.catch_up(now.monotonic)
        with contextlib.suppress(ProtocolError):  # only TCP, UDP and ICMP are carried
            self._tunnel.from_program(packet, now, gso_size)
        return False

    def receive(self, datagrams: list[bytes]) -> bool:
        """Takes the GRE datagrams that one read of the underlay has returned."""
        fast_path, taken = self._tunnel.fast_path, 0
        if monotonic() < fast_path.close_at:
            for datagram in datagrams:
                packet = fast_path_receive(fast_path.incoming, datagram, self._link.hop_tag_key)
                if not packet:
                    break
                self._write(packet)
                taken += 1
        metrics.ACCEPTED.inc(taken)
        if taken == len(datagrams):
            return True
        batches = find_batches(datagrams[taken:])
        for batch in batches:
            self._receive_batch(batch)
        metrics.REJECTED.inc(len(datagrams) - taken - sum(map(len, batches)))
        return False

    def drop_held_packets(self) -> None:
        self._held.cancel()

    def _receive_batch(self, batch: Batch) -> None:
        try:
            packet, taken = self._link.accept(batch), 1
            if len(batch) > 1:
                taken = self._endpoint.receive_batch(packet, batch, self._link.now())
                metrics.REJECTED.inc(len(batch) - taken)
            elif packet.type == PacketType.CTRL:
                self._control_plane.receive_control(packet)
            elif not self._answers_probe(packet):
                self._endpoint.receive(packet, self._link.now())
        except UnknownIssuerError:
            if len(self._held) < MAX_HELD_PACKETS:
                self._held.start(self._receive_with_descriptor(packet))
            else:
                metrics.REJECTED.inc()
        except ProtocolError:
            if len(batch) == 1:
                metrics.REJECTED.inc()
            else:  # one bad packet must not take the rest of its batch with it
                for single in batch:
                    self._receive_batch([single])
        else:
            metrics.ACCEPTED.inc(taken)

    def _answers_probe(self, packet: Packet) -> bool:
        return packet.type == PacketType.ICMP and self._control_plane.receive_icmp(
            Icmp.decode(packet.payload), packet.source.aid, packet.destination
        )

    async def _receive_with_descriptor(self, packet: Packet) -> None:
        try:
            async with asyncio.timeout(HOLD_TIMEOUT):
                await self._control_plane.fetch_descriptor(packet.source.aid)
            self._endpoint.receive(packet, self._link.now())
        except (UserError, ProtocolError, TimeoutError):
            metrics.REJECTED.inc()
        else:
            metrics.ACCEPTED.inc()
