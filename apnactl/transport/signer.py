"""The time, counter and MAC that the packets of one source EphID get."""

from struct import Struct

from apnactl._speedups import has_speedup
from apnactl.base.clock import wire_time
from apnactl.crypto.mac import MacKey, with_mac
from apnactl.crypto.primitives import siphash
from apnactl.wire.packet import HEADER_SIZE, NO_TAG

COUNTER_BLOCK = 16  # as many as share one entry of a router's replay filter

_HEADER = Struct("!2sH4sII48s")  # around the length, time and counter, up to the hop tag
_HALF_BITS = 14  # of a block's number
_HALF_MASK = (1 << _HALF_BITS) - 1
_FEISTEL_ROUNDS = 8


@has_speedup
class Signer:
    """Signs packets, and never gives two of them the same time and counter.

    A counter that simply went up would tell each peer how much was sent to the others. So with an
    `order_key`, counters come in blocks whose order is a secret permutation, and each session or
    single packet takes blocks of its own. With an empty key they go up by one.
    """

    def __init__(self, mac_key: MacKey, ctr: int, skew: float, order_key: bytes, /) -> None:
        self.mac_key = mac_key
        self.ctr = ctr
        self.skew = skew
        self._order_key = order_key

    def sign(self, packet: bytes, unix: float, /) -> bytes:
        """Returns the packet with its length, and with our own time, counter and MAC."""
        return self.sign_from(0, packet, unix)[0]

    def sign_from(self, cursor: int, packet: bytes, unix: float) -> tuple[bytes, int]:
        """Goes on in the block at `cursor`, and also returns the next cursor. It is internal."""
        counter = cursor
        if not self._order_key:
            counter = self._advance(1)
        elif cursor % COUNTER_BLOCK == 0:
            counter = self._shuffled(self._advance(COUNTER_BLOCK) // COUNTER_BLOCK) * COUNTER_BLOCK
        start, _, middle, _, _, rest = _HEADER.unpack_from(packet)
        header = _HEADER.pack(
            start, len(packet), middle, wire_time(unix + self.skew), counter, rest
        )
        return with_mac(self.mac_key, header + NO_TAG + packet[HEADER_SIZE:]), counter + 1

    def _advance(self, count: int) -> int:
        first, self.ctr = self.ctr, (self.ctr + count) & 0xFFFFFFFF
        return first

    def _shuffled(self, block: int) -> int:
        left, right = block >> _HALF_BITS, block & _HALF_MASK
        for number in range(_FEISTEL_ROUNDS):
            mixed = siphash(self._order_key, (number << 16 | right).to_bytes(4, "little"))
            left, right = right, left ^ (int.from_bytes(mixed, "little") & _HALF_MASK)
        return left << _HALF_BITS | right
