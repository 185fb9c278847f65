"""The link to the border router, which every APNA packet of a host or an access point crosses."""

import asyncio
import os
from typing import NamedTuple

from apnactl.base.clock import NEVER, Now, seconds_until
from apnactl.crypto.mac import has_valid_hop_tag
from apnactl.dataplane import drops, metrics
from apnactl.dataplane.link import CLOCK_STEP, Link
from apnactl.dataplane.underlay import Underlay
from apnactl.errors import Drop, ProtocolError
from apnactl.runtime.clock import monotonic
from apnactl.wire.encapsulation import strip_gre
from apnactl.wire.packet import Packet, PacketType

_SUSPICIOUS_SILENCE = 2.0  # seconds for which our handshakes may go unanswered
_CHECK_ROUTER_EVERY = 10.0  # seconds, while we answer handshakes and could use another router


class LinkSettings(NamedTuple):
    """What the control client learns by bootstrapping, and hands to the link."""

    router: str
    nat_port: int | None  # behind a NAT, the UDP port that the NAT has let us reach
    hop_tag_key: bytes
    has_other_routers: bool


class RouterLink(Link):
    """Sends and accepts packets, and keeps the AS's clock for their timestamps.

    It sets `needs_check` when the traffic suggests that the router is dead, or that our HID or
    clock is stale. The control client waits for that event, and sees no data packet itself.
    """

    def __init__(self, underlay: Underlay) -> None:
        super().__init__(True)
        self._hop_tag_key = b""
        self.needs_check = asyncio.Event()
        self._underlay = underlay
        self._has_other_routers = False
        # Only an answer shows that our router works, since other packets can come by another one.
        self._unanswered_since = NEVER
        self._check_at = -NEVER

    @property
    def device(self) -> str:
        return self._underlay.device

    def now(self) -> Now:
        """Returns the AS's time. The machine's can be wrong, and its error would link flows."""
        ticks = monotonic()
        return Now(ticks, ticks + self.clock_offset)

    def configure(self, settings: LinkSettings) -> None:
        fd, router = self._underlay.way_to(settings.router, settings.nat_port)
        self.connect(fd, router, settings.hop_tag_key)
        self._hop_tag_key = settings.hop_tag_key
        self._has_other_routers = settings.has_other_routers

    def note_answer(self) -> None:
        """Records that something which we sent was answered, so the router works."""
        self._unanswered_since = NEVER

    @property
    def send_error(self) -> str | None:
        """Says why the last packet could not be sent, if it could not."""
        return os.strerror(self.error) if self.error else None

    def count_sent(self) -> None:
        """Moves the link's counts into the metrics."""
        sent, unsent, congested = self.take_counts()
        if sent:
            metrics.SENT.inc(sent)
        if unsent or congested:
            metrics.UNSENT.inc(unsent + congested)
            drops.EGRESS.note(Drop.SEND_FAILED, self.send_error or "the socket took none", unsent)
            drops.EGRESS.note(Drop.CONGESTED, "the link's queue is too long", congested)

    def transmit(self, packet: bytes) -> None:
        self.send([packet], False, monotonic())
        self.count_sent()
        kind = packet[1]
        if kind == PacketType.INIT:
            self._unanswered_since = min(self._unanswered_since, monotonic())
            if monotonic() - self._unanswered_since > _SUSPICIOUS_SILENCE:
                self.needs_check.set()
        elif kind == PacketType.RESP and self._has_other_routers and monotonic() > self._check_at:
            self._check_at = monotonic() + _CHECK_ROUTER_EVERY
            self.needs_check.set()  # handshakes can arrive by one router while ours is dead

    def accept(self, datagram: bytes) -> Packet:
        """Returns the packet in a GRE datagram, once its hop tag has proved right.

        A packet that bypassed the router must get no reaction, which would reveal our address.
        """
        data = strip_gre(datagram)
        if not has_valid_hop_tag(self._hop_tag_key, data):
            raise ProtocolError("the packet did not come through our router", Drop.BAD_HOP_TAG)
        packet = Packet.decode(data)
        if packet.type == PacketType.RESP:
            self._unanswered_since = NEVER
        if abs(seconds_until(packet.time, self.now().unix)) > CLOCK_STEP:
            self.needs_check.set()  # the router took this timestamp, so our clock is the wrong one
        return packet
