"""EphIDs: a host's identifier and an expiry time, encrypted so that only their AS can read them."""

from enum import IntEnum
from functools import cached_property
from hmac import compare_digest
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

    def iv(self, counter: int) -> int:
        """Distinct counters give distinct IVs that show nothing of their order."""
        if not 0 <= counter < 1 << COUNTER_BITS:
            raise OverflowError("the IVs of this key are used up")
        left, right = counter >> _HALF_BITS, counter & _HALF_MASK
        for table in self._round_functions:
            value = table[2 * right] << 8 | table[2 * right + 1]
            left, right = right, left ^ (value & _HALF_MASK)
        return self.slot << COUNTER_BITS | left << _HALF_BITS | right

    def seal(self, contents: Contents, iv: int) -> bytes:
        iv_bytes = iv.to_bytes(4)
        plaintext = contents.kind << 32 + HID_BITS | contents.hid << 32 | contents.expires
        body = (plaintext ^ self._keystream(iv_bytes)).to_bytes(8) + iv_bytes
        return body + self._tag(body)

    def open(self, ephid: bytes) -> Contents:
        body, iv_bytes = ephid[:12], ephid[8:12]
        if len(ephid) != EPHID_SIZE or not any(iv_bytes):
            raise ProtocolError("this is not an issued EphID")
        if not compare_digest(self._tag(body), ephid[12:]):
            raise ProtocolError("the EphID's tag does not verify")
        word, expires = divmod(int.from_bytes(ephid[:8]) ^ self._keystream(iv_bytes), 1 << 32)
        kind, hid = divmod(word, 1 << HID_BITS)
        return Contents(parse_kind(kind), hid, expires)

    def _keystream(self, iv: bytes) -> int:
        return int.from_bytes(self._encrypt_block(iv + bytes(12))[:8])

    def _tag(self, body: bytes) -> bytes:
        return self._tag_block(body + bytes(4))[:4]

    @cached_property
    def _round_functions(self) -> list[bytes]:
        """Half an IV is so short that each Feistel round is a table, cut from an AES keystream."""
        keystream = Cipher(algorithms.AES(self._k_iv), modes.CTR(bytes(16))).encryptor()
        return [keystream.update(bytes(2 << _HALF_BITS)) for _ in range(_FEISTEL_ROUNDS)]
