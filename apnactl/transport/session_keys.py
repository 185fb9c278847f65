"""The one owner of a session's keys, packet counter and replay window."""

import math
from struct import Struct

from apnactl._speedups import has_speedup
from apnactl.base import limits
from apnactl.base.clock import NEVER, Now
from apnactl.crypto.noise import CipherKey
from apnactl.crypto.primitives import KEY_SIZE, TAG_SIZE
from apnactl.errors import ProtocolError
from apnactl.transport.replay import ReplayWindow
from apnactl.transport.signer import Signer
from apnactl.wire.packet import HEADER_SIZE

DATA_PREFIX = Struct("!II")  # the receiver's index, and n
FRAMES_AT = HEADER_SIZE + DATA_PREFIX.size
DATA_OVERHEAD = FRAMES_AT + TAG_SIZE


def padded_size(frames: int) -> int:
    """Returns the size of the packet for so many bytes of frames. Small ones have few sizes."""
    size = DATA_OVERHEAD + frames
    padded = -(-size // limits.PAD_TO) * limits.PAD_TO
    return padded if padded <= limits.MIN_PATH_PACKET else size


def associated_data_of(packet: bytes) -> bytes:
    """Returns a DATA packet's version, type, addresses, index and n."""
    return packet[:2] + packet[16:56] + packet[HEADER_SIZE:FRAMES_AT]


@has_speedup
class SessionKeys:
    """Encrypts and decrypts a session's packets, for the forwarder and the control plane alike.

    `sent` is the next packet's number and nonce. The forwarder sends by itself only under a permit,
    which the connection gives by the three `permit_` attributes: until a time, in packets up to a
    size, and until `full_packets` reaches a count.
    """

    def __init__(
        self,
        signer: Signer,
        header: bytes,
        indexes: tuple[int, int],
        keys: tuple[bytes, bytes],
        ends: float,
        now: Now,
        /,
    ) -> None:
        """`indexes` are ours and the peer's, and `keys` those for sending and for receiving."""
        self.local_index, self._peer_index = indexes
        self.ends = ends
        self.sent = 0
        self.full_packets = 0  # those of the smallest path's size or more
        self.heard_at = -NEVER
        self.permit_until = -NEVER
        self.permit_size = 0
        self.permit_full_packets = 0
        self.connection_id = 0  # by which the forwarder finds the flows of a received packet
        self.header = header
        self._signer = signer
        self._cursor = 0
        self._send_key, self._receive_key = map(CipherKey, keys)
        self._window = ReplayWindow()
        self._last_sent = now

    @property
    def sent_at(self) -> float:
        return self._last_sent.monotonic

    @property
    def highest_received(self) -> int:
        return self._window.highest

    def skip_nonces(self, now: Now, /) -> bool:
        """Skips nonces after a silence, and returns whether it did. Call it before each send.

        A machine that is restored from a snapshot of its memory sees only that time has passed. So
        after a silence we skip every nonce that the machine can have used since such a snapshot.
        """
        then, self._last_sent = self._last_sent, now
        silence = max(now.monotonic - then.monotonic, now.unix - then.unix)
        if silence <= limits.SKIP_AFTER:
            return False
        skipped = math.ceil(silence) * limits.NONCES_PER_SECOND
        self.sent = min(self.sent + skipped, limits.REJECT_AFTER_PACKETS)
        return True

    def seal(self, frames: bytes, unix: float, /) -> bytes:
        """Returns the next DATA packet, which carries these encoded frames."""
        start = self.header + DATA_PREFIX.pack(self._peer_index, self.sent)
        packet = start + self.encrypt(frames, associated_data_of(start))
        packet, self._cursor = self._signer.sign_from(self._cursor, packet, unix)
        return packet

    def encrypt(self, frames: bytes, associated: bytes, /) -> bytes:
        """Pads the frames, and encrypts them under the next nonce."""
        size = padded_size(len(frames))
        if self.sent >= limits.REJECT_AFTER_PACKETS or size > 0xFFFF:
            raise ValueError("the session has no nonce left, or the frames do not fit in a packet")
        n, self.sent = self.sent, self.sent + 1
        self.full_packets += size >= limits.MIN_PATH_PACKET
        return self._send_key.encrypt(n, frames.ljust(size - DATA_OVERHEAD, b"\0"), associated)

    def decrypt(
        self, n: int, sealed: bytes, associated: bytes, monotonic: float, /
    ) -> bytes | None:
        """Returns a packet's encoded frames and records it, or None if it is old or forged."""
        frames = self.peek(n, sealed, associated, monotonic)
        if frames is not None:
            self.mark_received(n, monotonic)
        return frames

    def is_fresh(self, n: int, /) -> bool:
        return self._window.is_fresh(n)

    def close(self) -> None:
        """Forgets the keys. Nothing can be sent or received afterwards."""
        self._send_key = self._receive_key = CipherKey(bytes(KEY_SIZE))
        self.ends = self.permit_until = -NEVER
        self.sent = limits.REJECT_AFTER_PACKETS

    def peek(self, n: int, sealed: bytes, associated: bytes, monotonic: float) -> bytes | None:
        """Decrypts a fresh packet without recording it. It is internal."""
        if monotonic >= self.ends or n >= limits.REJECT_AFTER_PACKETS or not self.is_fresh(n):
            return None
        try:
            return self._receive_key.decrypt(n, sealed, associated)
        except ProtocolError:
            return None

    def mark_received(self, n: int, monotonic: float) -> None:
        """Records a packet that `peek` has decrypted. It is internal."""
        self._window.record(n)
        self.heard_at = monotonic
