"""EphIDs: a host's identifier and an expiry time, encrypted so that only their AS can read them.

The tag is computed over the plaintext and is an input to the keystream, as in SIV. An IV can repeat
after a machine is restored from a snapshot, and even then it reveals nothing about either EphID.
"""

from array import array
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property
from hmac import compare_digest
from itertools import repeat
from struct import Struct
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from apnactl.crypto.primitives import kdf, label
from apnactl.errors import ProtocolError

EPHID_SIZE = 16
HID_BITS = 28
COUNTER_BITS = 30
KEY_SLOTS = 4
LAYOUT = 2  # in layout 1, the keystream came from the IV alone
WELL_KNOWN_AA = (1).to_bytes(EPHID_SIZE)

_HALF_BITS = COUNTER_BITS // 2
_HALF_MASK = (1 << _HALF_BITS) - 1
_FEISTEL_ROUNDS = 10  # as many as FF1 has
_ROUND_TABLE = Struct(f"!{1 << _HALF_BITS}H")

_EPHID = Struct("!QI4s")  # ciphertext, IV and tag
# What goes into AES, and the part that is used of what comes out. The number 2 keeps each input
# apart from those of layout 1.
_TAG_INPUT, _TAG_OUTPUT = Struct("!QII"), Struct("!4s12x")
_PAD_INPUT, _PAD_OUTPUT = Struct("!I4sI4x"), Struct("!Q8x")


class Kind(IntEnum):
    """The purpose of an EphID, which decides the packet types that it may send and receive."""

    CONTROL = 1
    DATA = 2
    RECEIVE = 3
    SERVE = 4
    SERVICE = 5
    ONETIME = 6


class Contents(NamedTuple):
    """The plaintext of an EphID."""

    kind: Kind
    hid: int
    expires: int


def parse_kind(value: int) -> Kind:
    try:
        return Kind(value)
    except ValueError:
        raise ProtocolError(f"{value} is not a kind of EphID") from None


def key_slot(ephid: bytes) -> int:
    """Returns which of the AS's four keys encrypted the EphID, from the top two bits of its IV."""
    return ephid[8] >> 6


class EphidCipher:
    """Encrypts and decrypts the EphIDs of one generation of the AS's secret, k_A."""

    def __init__(self, k_a: bytes, slot: int, oldest_layout: int = LAYOUT) -> None:
        self.slot = slot
        self._oldest_layout = oldest_layout
        keys = kdf(k_a, label("ephid"), 48)
        self.k_enc, self.k_tag, self._k_iv = keys[:16], keys[16:32], keys[32:]
        self._pad_blocks = Cipher(algorithms.AES(self.k_enc), modes.ECB()).encryptor().update
        self._tag_blocks = Cipher(algorithms.AES(self.k_tag), modes.ECB()).encryptor().update

    def ivs(self, counters: range) -> list[int]:
        """Permutes counters modulo 2^30 into IVs that are distinct and hide their order."""
        return list(map(self._iv, counters))

    def seal(self, contents: Contents, iv: int) -> bytes:
        return self.seal_each(contents, [iv])[0]

    def seal_each(self, contents: Contents, ivs: list[int]) -> list[bytes]:
        """Returns one EphID for each IV.

        All share two calls to AES, since a call costs far more than a block.
        """
        plaintext = contents.kind << (32 + HID_BITS) | contents.hid << 32 | contents.expires
        blocks = self._tag_blocks(b"".join([_TAG_INPUT.pack(plaintext, iv, LAYOUT) for iv in ivs]))
        tags = [tag for (tag,) in _TAG_OUTPUT.iter_unpack(blocks)]
        blocks = self._pad_blocks(b"".join(map(_PAD_INPUT.pack, ivs, tags, repeat(LAYOUT))))
        ciphertexts = [plaintext ^ pad for (pad,) in _PAD_OUTPUT.iter_unpack(blocks)]
        return list(map(_EPHID.pack, ciphertexts, ivs, tags))

    def open(self, ephid: bytes) -> Contents:
        """Decrypts an EphID, or raises ProtocolError if this key did not issue it."""
        if len(ephid) != EPHID_SIZE or not any(ephid[8:12]):
            raise ProtocolError("this is not an issued EphID")
        ciphertext, iv, tag = _EPHID.unpack(ephid)
        plaintext = ciphertext ^ self._pad(iv, tag, LAYOUT)
        if not compare_digest(self._tag(plaintext, iv, LAYOUT), tag):
            if self._oldest_layout > 1 or not compare_digest(self._tag(ciphertext, iv, 0), tag):
                raise ProtocolError("the EphID's tag does not verify")
            plaintext = ciphertext ^ self._pad(iv, bytes(4), 0)
        word, expires = divmod(plaintext, 1 << 32)
        kind, hid = divmod(word, 1 << HID_BITS)
        return Contents(parse_kind(kind), hid, expires)

    def _tag(self, text: int, iv: int, domain: int) -> bytes:
        return self._tag_blocks(_TAG_INPUT.pack(text, iv, domain))[:4]

    def _pad(self, iv: int, tag: bytes, domain: int) -> int:
        return int.from_bytes(self._pad_blocks(_PAD_INPUT.pack(iv, tag, domain))[:8])

    def _iv(self, counter: int) -> int:
        left, right = counter >> _HALF_BITS & _HALF_MASK, counter & _HALF_MASK
        for table in self._round_functions:
            left, right = right, left ^ table[right]
        # The IV 0 marks special EphIDs, so the counter that would get it shares another's.
        iv = self.slot << COUNTER_BITS | left << _HALF_BITS | right
        return iv or 1

    @cached_property
    def _round_functions(self) -> list[Sequence[int]]:
        """Returns each Feistel round as a table of AES keystream, since half an IV has only 15
        bits.
        """
        keystream = Cipher(algorithms.AES(self._k_iv), modes.CTR(bytes(16))).encryptor()
        tables: list[Sequence[int]] = []
        for _ in range(_FEISTEL_ROUNDS):
            words = _ROUND_TABLE.unpack(keystream.update(bytes(_ROUND_TABLE.size)))
            tables.append(array("H", [word & _HALF_MASK for word in words]))
        return tables
