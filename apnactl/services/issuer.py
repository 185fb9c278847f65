"""Making, certifying and opening this AS's EphIDs."""

import math
from collections.abc import Iterator
from functools import lru_cache

from apnactl.errors import ProtocolError, UserError
from apnactl.protocol.certificate import Certificate, PublicKeys
from apnactl.protocol.clock import wire_time
from apnactl.protocol.crypto import SignatureKey
from apnactl.protocol.ephid import COUNTER_BITS, Contents, EphidCipher, Kind, key_slot
from apnactl.protocol.packet import Address
from apnactl.services.authority import decode_descriptor
from apnactl.services.metrics import ISSUED
from apnactl.store.records import Authority, EphidKey, IvCounter
from apnactl.store.store import Store

IV_LEASE = 1 << 16

_cipher = lru_cache(maxsize=8)(EphidCipher)
_signature_key = lru_cache(maxsize=8)(SignatureKey)


def open_ephid(store: Store, ephid: bytes) -> Contents:
    key = store.get(EphidKey, key_slot(ephid))
    if key is None:
        raise ProtocolError("the EphID names a key that this AS does not have")
    return _cipher(key.k_a, key.slot).open(ephid)


class Issuer:
    def __init__(self, store: Store, rounding: int) -> None:
        self._store = store
        self._rounding = rounding
        self._leased: Iterator[tuple[EphidCipher, int]] = iter(())

    def expiry(self, lifetime: int, unix: float) -> int:
        """Rounded up, or a shared expiry time would link the EphIDs of one batch."""
        return math.ceil((unix + lifetime) / self._rounding) * self._rounding

    def ephid(self, kind: Kind, hid: int, expires: int) -> bytes:
        if self._store.in_transaction:
            raise RuntimeError("a lease of IVs must not be part of what may be rolled back")
        while (leased := next(self._leased, None)) is None:
            self._leased = self._lease()
        cipher, iv = leased
        ISSUED.inc()
        return cipher.seal(Contents(kind, hid, wire_time(expires)), iv)

    def certify(
        self, kind: Kind, hid: int, expires: int, holders: list[PublicKeys], unix: float
    ) -> list[Certificate]:
        subjects = [(self.ephid(kind, hid, expires), keys) for keys in holders]
        return self.sign(kind, wire_time(expires), subjects, unix)

    def sign(
        self, kind: Kind, expires: int, subjects: list[tuple[bytes, PublicKeys]], unix: float
    ) -> list[Certificate]:
        authority = self._store.require(Authority)
        descriptor = decode_descriptor(authority.descriptor)
        key_set = descriptor.current_key_set(unix)
        if key_set is None:
            raise UserError("no key set of this AS is valid now", "Check the machine's clock")
        secret = next(secret for secret in authority.key_sets if secret.id == key_set.id)
        signer = _signature_key(secret.signing)
        return [
            Certificate.issue(
                signer, key_set.id, kind, Address(descriptor.aid, ephid), expires, keys
            )
            for ephid, keys in subjects
        ]

    def _lease(self) -> Iterator[tuple[EphidCipher, int]]:
        """On disk before its first use, and abandoned on restart, so no IV is ever used twice."""
        with self._store.transaction():
            key = max(self._store.scan(EphidKey), key=lambda key: key.generation)
            first = self._store.require(IvCounter, key.generation).next
            if first + IV_LEASE > 1 << COUNTER_BITS:
                raise UserError("the EphID key has no IVs left", "The AS needs new keys")
            self._store.put(IvCounter(key.generation, first + IV_LEASE))
        cipher = _cipher(key.k_a, key.slot)
        ivs = map(cipher.iv, range(first, first + IV_LEASE))
        return ((cipher, iv) for iv in ivs if iv)  # 0 marks special EphIDs
