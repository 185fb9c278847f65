"""Joins the forwarder to the event loop on one side, and to the control plane on the other."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from apnactl.dataplane import drops, metrics, virtio
from apnactl.dataplane.forwarder import Forwarder
from apnactl.dataplane.router_link import RouterLink
from apnactl.dataplane.tun import Tun
from apnactl.dataplane.tunnel import Tunnel
from apnactl.errors import Drop, ProtocolError, UserError
from apnactl.runtime.clock import Alarm, monotonic
from apnactl.runtime.daemon import Background
from apnactl.transport.endpoint import Endpoint
from apnactl.wire.descriptor import UnknownIssuerError
from apnactl.wire.icmp import Icmp
from apnactl.wire.packet import Address, Packet, PacketType

MAX_HELD_PACKETS = 256  # handshakes that wait for the descriptor of their AS
HOLD_TIMEOUT = 2.0
_SHORT_BACKLOG = 4  # packets that waited in a socket


class ControlPlane(NamedTuple):
    """Where the pipeline hands the packets that it cannot handle alone."""

    receive_control: Callable[[Packet], None]
    # It gets the message, the sender's AID and our address, and says whether it answers a probe.
    receive_icmp: Callable[[Icmp, int, Address], bool]
    fetch_descriptor: Callable[[int], Awaitable[object]]


class Pipeline:
    """Runs the forwarder when a descriptor is readable, and dispatches what it leaves."""

    def __init__(
        self,
        tun: Tun,
        link: RouterLink,
        forwarder: Forwarder,
        endpoint: Endpoint,
        endpoint_alarm: Alarm,
        tunnel: Tunnel,
        control_plane: ControlPlane,
    ) -> None:
        self.keeps_up = False  # whether few packets waited with those that are being dispatched
        self._tun = tun
        self._link = link
        self._forwarder = forwarder
        self._endpoint = endpoint
        self._endpoint_alarm = endpoint_alarm
        self._tunnel = tunnel
        self._control_plane = control_plane
        self._held = Background()

    def read_tun(self) -> bytes:
        """Forwards programs' packets up to the first that is for `from_program`, and returns it."""
        read = self._tun.read_by(lambda fd: self._forwarder.send(fd, monotonic()))
        self._link.count_sent()
        if not read:
            raise BlockingIOError
        return read

    def from_program(self, read: bytes) -> None:
        packet, gso_size = virtio.unwrap(read)
        now = self._link.now()
        self._endpoint_alarm.catch_up(now.monotonic)
        try:
            self._tunnel.from_program(packet, now, gso_size)
        except ProtocolError as error:
            drops.EGRESS.note(error.reason, str(error))

    def read_underlay(self, fd: int, is_raw: bool) -> None:
        """Forwards what a socket has received. Any source will do, as hop tags prove the origin."""
        tun = self._tun.fd, self._tun.mtu
        delivered, left = self._forwarder.receive(fd, is_raw, tun, monotonic())
        if delivered:
            metrics.ACCEPTED.inc(delivered)
        if unwritten := self._forwarder.take_unwritten():
            drops.INGRESS.note(Drop.TUN_FAILED, "the TUN device took none", unwritten)
        self.keeps_up = delivered + len(left) <= _SHORT_BACKLOG
        for datagram, _ in left:
            self._from_router(datagram)
        self.keeps_up = False

    def drop_held_packets(self) -> None:
        self._held.cancel()

    def _from_router(self, datagram: bytes) -> None:
        try:
            packet = self._link.accept(datagram)
            if packet.type == PacketType.CTRL:
                self._control_plane.receive_control(packet)
            elif not self._answers_probe(packet):
                self._endpoint.receive(packet, self._link.now())
        except UnknownIssuerError:
            if len(self._held) < MAX_HELD_PACKETS:
                self._held.start(self._receive_with_descriptor(packet))
            else:
                _reject(Drop.QUEUE_FULL, "too many handshakes wait for a descriptor")
        except ProtocolError as error:
            _reject(error.reason, str(error))
        else:
            metrics.ACCEPTED.inc()

    def _answers_probe(self, packet: Packet) -> bool:
        return packet.type == PacketType.ICMP and self._control_plane.receive_icmp(
            Icmp.decode(packet.payload), packet.source.aid, packet.destination
        )

    async def _receive_with_descriptor(self, packet: Packet) -> None:
        try:
            async with asyncio.timeout(HOLD_TIMEOUT):
                await self._control_plane.fetch_descriptor(packet.source.aid)
            self._endpoint.receive(packet, self._link.now())
        except (UserError, TimeoutError):
            _reject(Drop.UNKNOWN_PEER, "our AS gave no descriptor of the sender's")
        except ProtocolError as error:
            _reject(error.reason, str(error))
        else:
            metrics.ACCEPTED.inc()


def _reject(reason: Drop, why: str) -> None:
    metrics.REJECTED.inc()
    drops.INGRESS.note(reason, why)
