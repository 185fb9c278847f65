"""The link to the border router, which every APNA packet of a host or an access point crosses."""

import asyncio
from typing import NamedTuple

from apnactl.base.clock import NEVER, Now, seconds_until
from apnactl.crypto.mac import have_valid_hop_tags
from apnactl.dataplane import metrics
from apnactl.dataplane.underlay import Underlay
from apnactl.errors import ProtocolError
from apnactl.runtime.clock import monotonic
from apnactl.transport.batches import Batch
from apnactl.wire.packet import Packet, PacketType

CLOCK_STEP = 30.0  # seconds of difference from which we assume that the AS's clock has stepped

_SUSPICIOUS_SILENCE = 2.0  # seconds for which our handshakes may go unanswered
_CHECK_ROUTER_EVERY = 10.0  # seconds, while we answer handshakes and could use another router


class LinkSettings(NamedTuple):
    """What the control client learns by bootstrapping, and hands to the link."""

    router: str
    nat_port: int | None  # behind a NAT, the UDP port that the NAT has let us reach
    hop_tag_key: bytes
    has_other_routers: bool


class RouterLink:
    """Sends and accepts batches of packets, and keeps the AS's clock for their timestamps.

    It sets `needs_check` when the traffic suggests that the router is dead, or that our HID or
    clock is stale. The control client waits for that event, and sees no data packet itself.
    """

    def __init__(self, underlay: Underlay) -> None:
        self.clock_offset = 0.0  # the AS's time minus our monotonic clock
        self.hop_tag_key = b""
        self.needs_check = asyncio.Event()
        self.send_error: str | None = None  # why the last packet could not be sent
        self._underlay = underlay
        self._is_muted = True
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
        self._underlay.set_router(settings.router, settings.nat_port)
        self.hop_tag_key = settings.hop_tag_key
        self._has_other_routers = settings.has_other_routers
        self._is_muted = False

    def mute(self) -> None:
        """Drops all outgoing packets until the link is configured again."""
        self._is_muted = True

    def note_answer(self) -> None:
        """Records that something which we sent was answered, so the router works."""
        self._unanswered_since = NEVER

    def transmit(self, batch: Batch) -> None:
        if self._is_muted:
            metrics.UNSENT.inc(len(batch))
            return
        try:
            self._underlay.send(batch)
        except OSError as error:  # a missing route or a full buffer counts as packet loss
            self.send_error = error.strerror
            metrics.UNSENT.inc(len(batch))
        else:
            self.send_error = None
            metrics.SENT.inc(len(batch))
        kind = batch[0][1]
        if kind == PacketType.INIT:
            self._unanswered_since = min(self._unanswered_since, monotonic())
            if monotonic() - self._unanswered_since > _SUSPICIOUS_SILENCE:
                self.needs_check.set()
        elif kind == PacketType.RESP and self._has_other_routers and monotonic() > self._check_at:
            self._check_at = monotonic() + _CHECK_ROUTER_EVERY
            self.needs_check.set()  # handshakes can arrive by one router while ours is dead

    def accept(self, batch: Batch) -> Packet:
        """Checks the batch's hop tags, and returns its first packet decoded.

        A packet that bypassed the router must get no reaction, which would reveal our address.
        """
        if not have_valid_hop_tags(self.hop_tag_key, batch):
            raise ProtocolError("the packet did not come through our router")
        packet = Packet.decode(batch[0])
        if packet.type == PacketType.RESP:
            self._unanswered_since = NEVER
        if abs(seconds_until(packet.time, self.now().unix)) > CLOCK_STEP:
            self.needs_check.set()  # the router took this timestamp, so our clock is the wrong one
        return packet
