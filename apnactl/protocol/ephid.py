"""EphIDs: a host's identifier and an expiry time, encrypted so that only their AS can read them."""

from array import array
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from hmac import compare_digest
from struct import Struct
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from apnactl.errors import ProtocolError
from apnactl.protocol.crypto import kdf, label

EPHID_SIZE = 16
HID_BITS = 28
COUNTER_BITS = 30
KEY_SLOTS = 4
WELL_KNOWN_AA = (1).to_bytes(EPHID_SIZE)

_HALF_BITS = COUNTER_BITS // 2
_HALF_MASK = (1 << _HALF_BITS) - 1
_FEISTEL_ROUNDS = 10  # as many as FF1 has
_ROUND_TABLE = Struct(f"!{1 << _HALF_BITS}H")

_EPHID = Struct("!QI4s")  # ciphertext, IV and tag
# What goes into AES, and the part that is used of what comes out.
_IV_BLOCK, _KEYSTREAM_BLOCK = Struct("!I12x"), Struct("!Q8x")
_BODY_BLOCK, _TAG_BLOCK = Struct("!QI4x"), Struct("!4s12x")


class Kind(IntEnum):
    CONTROL = 1
    DATA = 2
    RECEIVE = 3
    SERVE = 4
    SERVICE = 5
    ONETIME = 6


class Contents(NamedTuple):
    kind: Kind
    hid: int
    expires: int


def parse_kind(value: int) -> Kind:
    try:
        return Kind(value)
    except ValueError:
        raise ProtocolError(f"{value} is not a kind of EphID") from None


def key_slot(ephid: bytes) -> int:
    return ephid[8] >> 6


class EphidCipher:
    """Makes and opens the EphIDs of one generation of the AS's secret, k_A."""

    def __init__(self, k_a: bytes, slot: int) -> None:
        self.slot = slot
        keys = kdf(k_a, label("ephid"), 48)
        self.k_enc, self.k_tag, self._k_iv = keys[:16], keys[16:32], keys[32:]
        self._encrypt_block = Cipher(algorithms.AES(self.k_enc), modes.ECB()).encryptor().update
        self._tag_block = Cipher(algorithms.AES(self.k_tag), modes.ECB()).encryptor().update

    def ivs(self, counters: range) -> list[int]:
        """Distinct counters give distinct IVs that show nothing of their order."""
        if counters.start < 0 or counters.stop > 1 << COUNTER_BITS:
            raise OverflowError("the IVs of this key are used up")
        left, right = [it >> _HALF_BITS for it in counters], [it & _HALF_MASK for it in counters]
        for table in self._round_functions:  # one at a time, which then stays in the CPU's cache
            left, right = right, [a ^ table[b] for a, b in zip(left, right, strict=True)]
        top = self.slot << COUNTER_BITS
        return [top | a << _HALF_BITS | b for a, b in zip(left, right, strict=True)]

    def seal(self, contents: Contents, iv: int) -> bytes:
        return self.seal_each(contents, [iv])[0]

    def seal_each(self, contents: Contents, ivs: list[int]) -> list[bytes]:
        """A call to AES costs far more than a block does, so all EphIDs share two calls."""
        plaintext = contents.kind << 32 + HID_BITS | contents.hid << 32 | contents.expires
        keystream = self._encrypt_block(b"".join(map(_IV_BLOCK.pack, ivs)))
        ciphertexts = [plaintext ^ word for (word,) in _KEYSTREAM_BLOCK.iter_unpack(keystream)]
        tags = self._tag_block(b"".join(map(_BODY_BLOCK.pack, ciphertexts, ivs)))
        return list(
            map(_EPHID.pack, ciphertexts, ivs, [it for (it,) in _TAG_BLOCK.iter_unpack(tags)])
        )

    def open(self, ephid: bytes) -> Contents:
        if len(ephid) != EPHID_SIZE or not any(ephid[8:12]):
            raise ProtocolError("this is not an issued EphID")
        ciphertext, iv, tag = _EPHID.unpack(ephid)
        (expected,) = _TAG_BLOCK.unpack(self._tag_block(_BODY_BLOCK.pack(ciphertext, iv)))
        if not compare_digest(expected, tag):
            raise ProtocolError("the EphID's tag does not verify")
        (keystream,) = _KEYSTREAM_BLOCK.unpack(self._encrypt_block(_IV_BLOCK.pack(iv)))
        word, expires = divmod(ciphertext ^ keystream, 1 << 32)
        kind, hid = divmod(word, 1 << HID_BITS)
        return Contents(parse_kind(kind), hid, expires)

    @cached_property
    def _round_functions(self) -> list[Sequence[int]]:
        """Half an IV is so short that each Feistel round is a table, cut from an AES keystream."""
        keystream = Cipher(algorithms.AES(self._k_iv), modes.CTR(bytes(16))).encryptor()
        cuts = (keystream.update(bytes(_ROUND_TABLE.size)) for _ in range(_FEISTEL_ROUNDS))
        return [array("H", [it & _HALF_MASK for it in _ROUND_TABLE.unpack(cut)]) for cut in cuts]
