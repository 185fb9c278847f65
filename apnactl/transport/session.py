"""A session: the keys from one handshake, with the two EphIDs that they belong to.

A session can send until `ends`, or until `sent` reaches its limit. The initiator replaces it before
then, at `rekey_at` or when `needs_rekey`.
"""

from apnactl.base import limits
from apnactl.base.clock import Now, seconds_until
from apnactl.crypto.noise import TransportKeys
from apnactl.crypto.primitives import TAG_SIZE
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.identity import Evidence, Identity
from apnactl.transport.session_keys import DATA_PREFIX, SessionKeys
from apnactl.transport.timers import between
from apnactl.transport.tokens import TOKEN_SIZE, TokenKey
from apnactl.wire.certificate import Certificate
from apnactl.wire.frames import Frame, decode_frames
from apnactl.wire.packet import Address, Packet, PacketType, associated_data


class Session(SessionKeys):
    __slots__ = ("handshake_hash", "init", "local", "peer_address", "peer_tokens", "rekey_at")

    def __init__(
        self,
        transport: TransportKeys,
        local: Identity,
        local_index: int,
        peer: Certificate,
        peer_index: int,
        now: Now,
    ) -> None:
        # Routers stop forwarding when either EphID expires, so the session cannot outlast them.
        lifetime = min(
            limits.REJECT_AFTER,
            seconds_until(local.certificate.expires, now.unix),
            seconds_until(peer.expires, now.unix),
        )
        header = Packet(PacketType.DATA, local.address, peer.address, b"", 0, 0).encode()
        keys = transport.send.key, transport.receive.key
        super().__init__(
            local.sender, header, (local_index, peer_index), keys, now.monotonic + lifetime, now
        )
        self.local = local
        self.init: Evidence | None = None  # at a responder, until the session is confirmed
        self.peer_address = peer.address
        self.peer_tokens: TokenKey | None = None  # once the peer takes DATA_OT
        self.handshake_hash = transport.handshake_hash
        self.rekey_at = now.monotonic + _time_until_rekey(lifetime)

    @property
    def needs_rekey(self) -> bool:
        return max(self.sent, self.highest_received + 1) >= limits.REKEY_AFTER_PACKETS

    def stop_sending(self) -> None:
        self.sent = limits.REJECT_AFTER_PACKETS

    def can_send(self, now: Now) -> bool:
        return now.monotonic < self.ends and self.sent < limits.REJECT_AFTER_PACKETS

    def seal_once(self, frames: bytes, source: Address, destination: Address) -> bytes:
        """Encrypts encoded frames into the payload of the next packet, as DATA_OT."""
        if self.peer_tokens is None:
            raise RuntimeError("the peer has sent no token key")
        (token,) = self.peer_tokens.tokens([self.sent])
        associated = associated_data(PacketType.DATA_OT, source, destination) + token
        return token + self.encrypt(frames, associated)

    def open(self, packet: Packet, now: Now) -> list[Frame]:
        """Returns a DATA packet's frames, or raises ProtocolError if it is forged or replayed."""
        if (packet.source, packet.destination) != (self.peer_address, self.local.address):
            raise ProtocolError("the packet's EphIDs are not its session's", Drop.NO_SESSION)
        if len(packet.payload) < DATA_PREFIX.size + TAG_SIZE:
            raise ProtocolError("the DATA packet is cut short")
        return self.open_numbered(packet, DATA_PREFIX.unpack_from(packet.payload)[1], now)

    def open_numbered(self, packet: Packet, n: int, now: Now) -> list[Frame]:
        """Returns the frames of a DATA or DATA_OT packet whose number is known."""
        prefix, sealed = packet.payload[:TOKEN_SIZE], packet.payload[TOKEN_SIZE:]
        associated = associated_data(packet.type, packet.source, packet.destination)
        frames = self.decrypt(n, sealed, associated + prefix, now.monotonic)
        if frames is not None:
            return decode_frames(frames)
        if now.monotonic >= self.ends or n >= limits.REJECT_AFTER_PACKETS:
            raise ProtocolError("the session's keys are too old", Drop.EXPIRED)
        if not self.is_fresh(n):
            raise ProtocolError("the packet was seen before", Drop.REPLAY)
        raise ProtocolError("the ciphertext is not authentic", Drop.BAD_CIPHERTEXT)


def _time_until_rekey(lifetime: float) -> float:
    """Returns a late time, as a server's handshakes limit how many connections it can hold."""
    latest = max(lifetime - (limits.REJECT_AFTER - limits.REKEY_AFTER), lifetime * 2 / 3)
    spread = limits.REKEY_SPREAD * lifetime / limits.REJECT_AFTER
    return max(between(latest - spread, latest), limits.RETRY_INTERVAL)
