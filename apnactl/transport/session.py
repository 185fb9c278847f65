"""A session: the keys from one handshake, and the DATA packets that they encrypt.

`sent` is the next packet's number and nonce. A session can send until `ends`, or until `sent`
reaches its limit. The initiator replaces it before then, at `rekey_at` or when `needs_rekey`.
"""

import math
from collections.abc import Callable
from struct import Struct

from apnactl.base import limits
from apnactl.base.clock import Now, seconds_until
from apnactl.crypto.noise import TransportKeys
from apnactl.crypto.primitives import TAG_SIZE
from apnactl.errors import ProtocolError
from apnactl.transport.batches import Batch
from apnactl.transport.identity import Identity
from apnactl.transport.replay import ReplayWindow
from apnactl.transport.tokens import TOKEN_SIZE, TokenKey
from apnactl.wire.certificate import Certificate
from apnactl.wire.frames import Frame, decode_frames
from apnactl.wire.packet import HEADER_SIZE, Address, Packet, PacketType, associated_data

_PREFIX = Struct("!II")
_SEALED = HEADER_SIZE + _PREFIX.size
DATA_OVERHEAD = _SEALED + TAG_SIZE

Cipher = Callable[[bytes, bytes, bytes], bytes]  # takes a nonce, a text and associated data


class Session:
    def __init__(
        self,
        transport: TransportKeys,
        local: Identity,
        local_index: int,
        peer: Certificate,
        peer_index: int,
        now: Now,
    ) -> None:
        self.local = local
        self.local_index = local_index
        self.peer = peer
        self.sent = 0
        self._sent_at = now
        self.peer_tokens: TokenKey | None = None  # once the peer takes DATA_OT
        self._peer_index = peer_index
        self._transport = transport
        self.window = ReplayWindow()
        self._header = Packet(PacketType.DATA, local.address, peer.address, b"", 0, 0).encode()
        self._outgoing = associated_data(PacketType.DATA, local.address, peer.address)
        self._incoming = associated_data(PacketType.DATA, peer.address, local.address)

        # Routers stop forwarding when either EphID expires, so the session cannot outlast them.
        lifetime = min(
            limits.REJECT_AFTER,
            seconds_until(local.certificate.expires, now.unix),
            seconds_until(peer.expires, now.unix),
        )
        useful = max(lifetime * limits.REKEY_AFTER / limits.REJECT_AFTER, limits.RETRY_INTERVAL)
        self.ends = now.monotonic + lifetime
        self.rekey_at = now.monotonic + useful

    @property
    def handshake_hash(self) -> bytes:
        return self._transport.handshake_hash

    @property
    def needs_rekey(self) -> bool:
        return max(self.sent, self.window.highest + 1) >= limits.REKEY_AFTER_PACKETS

    @property
    def send_context(self) -> tuple[Cipher, bytes, bytes]:
        """Returns what the fast path sends with: the cipher, associated data and packet prefix."""
        start = self._header + self._peer_index.to_bytes(4)
        return self._transport.send.aead.encrypt, self._outgoing, start

    @property
    def receive_context(self) -> tuple[Cipher, bytes]:
        """Returns what the fast path receives with: the cipher and the associated data."""
        return self._transport.receive.aead.decrypt, self._incoming

    def skip_nonces(self, now: Now) -> bool:
        """Skips nonces after a silence, and returns whether it did. Call it before each send.

        A machine that is restored from a snapshot of its memory sees only that time has passed. So
        after a silence we skip every nonce that the machine can have used since such a snapshot.
        """
        then, self._sent_at = self._sent_at, now
        silence = max(now.monotonic - then.monotonic, now.unix - then.unix)
        if silence <= limits.SKIP_AFTER:
            return False
        self.sent += math.ceil(silence) * limits.NONCES_PER_SECOND
        return True

    def stop_sending(self) -> None:
        self.sent = limits.REJECT_AFTER_PACKETS

    def can_send(self, now: Now, count: int = 1) -> bool:
        return now.monotonic < self.ends and self.sent + count <= limits.REJECT_AFTER_PACKETS

    def seal(self, frames: bytes) -> bytes:
        """Encrypts encoded frames into the payload of the next DATA packet."""
        n, self.sent = self.sent, self.sent + 1
        prefix = _PREFIX.pack(self._peer_index, n)
        return prefix + self._transport.send.encrypt(n, frames, self._outgoing + prefix)

    def seal_once(self, frames: bytes, source: Address, destination: Address) -> bytes:
        """Encrypts encoded frames into the payload of the next packet, as DATA_OT."""
        if self.peer_tokens is None:
            raise RuntimeError("the peer has sent no token key")
        n, self.sent = self.sent, self.sent + 1
        (token,) = self.peer_tokens.tokens([n])
        associated = associated_data(PacketType.DATA_OT, source, destination) + token
        return token + self._transport.send.encrypt(n, frames, associated)

    def packet(self, payload: bytes, now: Now) -> bytes:
        """Wraps a payload from `seal` in a new header, for a retransmission."""
        return self.local.sender.batch(self._header, [payload], now.unix)[0]

    def seal_batch(self, packets: list[bytes], now: Now) -> Batch:
        """Builds a batch of DATA packets, given the encoded frames of each."""
        return self.local.sender.batch(self._header, [*map(self.seal, packets)], now.unix)

    def open(self, packet: Packet, now: Now) -> list[Frame]:
        """Returns a DATA packet's frames, or raises ProtocolError if it is forged or replayed."""
        return self._decrypt(packet.payload, self._number_of(packet), self._incoming, now)

    def open_batch(self, first: Packet, batch: Batch, now: Now) -> list[bytes]:
        """Returns the encoded frames of each packet.

        If one packet is refused, then all are, and the replay window does not change.
        """
        start, decrypt = self._number_of(first), self._transport.receive.decrypt
        self._check(start, len(batch), now)
        opened = [
            decrypt(n, packet[_SEALED:], self._incoming + packet[HEADER_SIZE:_SEALED])
            for n, packet in enumerate(batch, start)
        ]
        self.window.record(start, len(batch))
        return opened

    def peek(self, packet: Packet) -> bytes:
        """Decrypts a packet into encoded frames, without checking or updating the replay window."""
        prefix, ciphertext = packet.payload[: _PREFIX.size], packet.payload[_PREFIX.size :]
        n = self._number_of(packet)
        return self._transport.receive.decrypt(n, ciphertext, self._incoming + prefix)

    def open_once(self, packet: Packet, n: int, now: Now) -> list[Frame]:
        associated = associated_data(PacketType.DATA_OT, packet.source, packet.destination)
        return self._decrypt(packet.payload, n, associated, now)

    def _number_of(self, packet: Packet) -> int:
        if (packet.source, packet.destination) != (self.peer.address, self.local.address):
            raise ProtocolError("the packet's EphIDs are not its session's")
        if len(packet.payload) < _PREFIX.size + TAG_SIZE:
            raise ProtocolError("the DATA packet is cut short")
        return int(_PREFIX.unpack_from(packet.payload)[1])

    def _check(self, n: int, count: int, now: Now) -> None:
        if now.monotonic >= self.ends or n + count > limits.REJECT_AFTER_PACKETS:
            raise ProtocolError("the session's keys are too old")
        if not self.window.is_fresh(n, count):
            raise ProtocolError("the packet was seen before")

    def _decrypt(self, payload: bytes, n: int, associated: bytes, now: Now) -> list[Frame]:
        prefix, ciphertext = payload[:TOKEN_SIZE], payload[TOKEN_SIZE:]  # or the index and n
        self._check(n, 1, now)
        frames = self._transport.receive.decrypt(n, ciphertext, associated + prefix)
        self.window.record(n)
        return decode_frames(frames)
