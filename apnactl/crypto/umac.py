"""UMAC-64 of RFC 4418, the packet MAC that is fastest on long packets.

The message is hashed twice with different keys, to 32 bits each time, in three layers: NH over each
chunk, a polynomial over the chunks, and an inner product. An encrypted nonce then hides the hash,
so **a nonce must never be used for two messages**.
"""

from collections.abc import Callable
from functools import cached_property
from operator import mul
from struct import Struct, unpack
from typing import Self

from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes

from apnactl._speedups import has_speedup
from apnactl.crypto.aes import expand_key

MAX_MESSAGE = 1 << 24  # beyond it the RFC adds a wider polynomial, which no packet needs

# a `Umac`, which is `struct umac_key` in xdp/umac.h. Numbers are little-endian.
#   offset 0     u32[260]   NH's key; the second hash takes it from word 4 on
#   1040         u64[2]     each hash's point for the polynomial, masked
#   1056         u64[2][4]  its factors for that result's 16-bit parts, highest first, reduced
#   1120         u32[2]     what is XORed onto its inner product
#   1128         u8[176]    the AES-128 round keys for the nonce, of which the first is the key
SUBKEYS = Struct("<260I2Q8Q2I176s")

_CHUNK, _BLOCK = 1024, 32
_P36, _P64 = (1 << 36) - 5, (1 << 64) - 59
_POINT_MASK = 0x01FFFFFF_01FFFFFF
_TOO_LARGE = (1 << 64) - (1 << 32)  # for one coefficient of the polynomial
_TOP_BITS = int.from_bytes(b"\0\0\0\x80" * (_CHUNK // 4), "little")  # of each word of a chunk
_LOW_BITS = int.from_bytes(b"\xff\xff\xff\x7f" * (_CHUNK // 4), "little")


@has_speedup
def umac_subkeys(key: bytes, /) -> bytes:
    """Derives the subkeys from a 16-byte key, which a router does for every host as it starts."""
    cipher = _aes(key)

    def derived(purpose: int, size: int) -> bytes:
        blocks = (purpose.to_bytes(8) + (n + 1).to_bytes(8) for n in range(-(-size // 16)))
        return cipher.update(b"".join(blocks))[:size]

    nh_key = unpack("!260I", derived(1, _CHUNK + 16))
    points = [it & _POINT_MASK for it in unpack("!Q16xQ16x", derived(2, 48))]
    # The first four factors of each hash would meet only the wider polynomial's upper half.
    factors = [it % _P36 for it in unpack("!32x4Q32x4Q", derived(3, 128))]
    masks = unpack("!2I", derived(4, 8))
    return SUBKEYS.pack(*nh_key, *points, *factors, *masks, expand_key(derived(0, 16)))


class Umac(bytes):
    """Computes tags under one 16-byte key. Its bytes are the subkeys, as C code reads them."""

    def __new__(cls, key: bytes) -> Self:
        return super().__new__(cls, umac_subkeys(key))

    @cached_property
    def _pads(self) -> Callable[[bytes], bytes]:
        """Encrypts nonces, each padded to a whole block."""
        return _aes(SUBKEYS.unpack(self)[-1][:16]).update

    @cached_property
    def _hashes(self) -> list["_Hash"]:
        numbers = list(SUBKEYS.unpack(self)[260:-1])
        points, factors, masks = numbers[:2], numbers[2:10], numbers[10:]
        return [
            _Hash(self[16 * n :][:_CHUNK], points[n], factors[4 * n :][:4], masks[n])
            for n in range(2)
        ]

    def __repr__(self) -> str:
        return "Umac(...)"  # the bytes are secret

    def tag(self, nonce: bytes, message: bytes) -> bytes:
        if not 1 <= len(nonce) <= 16 or len(message) > MAX_MESSAGE:
            raise ValueError("UMAC takes a nonce of 1 to 16 bytes, and here at most 16 MiB")
        half = nonce[-1] & 1  # two nonces share one AES block
        block = self._pads((nonce[:-1] + bytes([nonce[-1] ^ half])).ljust(16, b"\0"))
        first, second = (it.digest(message) for it in self._hashes)
        return ((first << 32 | second) ^ int.from_bytes(block[8 * half :][:8])).to_bytes(8)


class _Hash:
    """One of UMAC-64's two 32-bit hashes."""

    def __init__(self, nh_key: bytes, point: int, factors: list[int], mask: int) -> None:
        self._nh_key = int.from_bytes(nh_key, "little")
        self._point, self._factors, self._mask = point, factors, mask

    def digest(self, message: bytes) -> int:
        value = self._nh(message) if len(message) <= _CHUNK else self._polynomial(message)
        product: int = sum(map(mul, unpack("!4H", value.to_bytes(8)), self._factors))
        return ((product % _P36) & 0xFFFFFFFF) ^ self._mask

    def _polynomial(self, message: bytes) -> int:
        value = 1
        for start in range(0, len(message), _CHUNK):
            word = self._nh(message[start : start + _CHUNK])
            if word >= _TOO_LARGE:  # the RFC splits it into a marker and an offset word
                value = (value * self._point + _P64 - 1) % _P64
                word -= 59
            value = (value * self._point + word) % _P64
        return value

    def _nh(self, chunk: bytes) -> int:
        count = 8 * max(1, -(-len(chunk) // _BLOCK))  # of words, with zeros up to a whole block
        data, key = int.from_bytes(chunk, "little"), self._nh_key
        # One long addition adds every word to its key. No carry gets past a word's top bit.
        sums = ((data & _LOW_BITS) + (key & _LOW_BITS)) ^ ((data ^ key) & _TOP_BITS)
        words = unpack(f"<{count}I", sums.to_bytes(_CHUNK, "little")[: 4 * count])
        total: int = sum(sum(map(mul, words[n::8], words[n + 4 :: 8])) for n in range(4))
        return (total + 8 * len(chunk)) % (1 << 64)


def _aes(key: bytes) -> CipherContext:
    return Cipher(algorithms.AES128(key), modes.ECB()).encryptor()
