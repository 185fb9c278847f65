"""Making, certifying and opening this AS's EphIDs."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice

from apnactl.errors import ProtocolError, UserError
from apnactl.protocol.certificate import Certificate, PublicKeys
from apnactl.protocol.clock import wire_time
from apnactl.protocol.crypto import SignatureKey
from apnactl.protocol.ephid import COUNTER_BITS, Contents, EphidCipher, Kind, key_slot
from apnactl.protocol.packet import Address
from apnactl.services.authority import decode_descriptor
from apnactl.services.metrics import ISSUED
from apnactl.store.records import Authority, EphidInfo, EphidKey, IvCounter, Record
from apnactl.store.store import Store

IV_LEASE = 1 << 16

InForce = Callable[[Record], bool]  # returns once the routers have a stored record, or cannot
Witness = Callable[[EphidKey, int], None]  # raises if it has seen a higher counter of IVs

_cipher = lru_cache(maxsize=8)(EphidCipher)
_signature_key = lru_cache(maxsize=8)(SignatureKey)


def open_ephid(store: Store, ephid: bytes) -> Contents:
    key = store.get(EphidKey, key_slot(ephid))
    if key:
        return _cipher(key.k_a, key.slot).open(ephid)
    if listed := store.get(EphidInfo, ephid):  # an access point has a list in place of keys
        return Contents(listed.kind, listed.hid, wire_time(listed.expires))
    raise ProtocolError("the EphID names a key that this AS does not have")


class Issuer:
    def __init__(self, store: Store, in_force: InForce, witness: Witness = lambda *_: None) -> None:
        self._witness = witness
        self._store = store
        self._in_force = in_force
        self._key: EphidKey | None = None
        self._ivs: Iterator[int] = iter(())
        self._leased_up_to: dict[bytes, int] = {}

    def ephid(self, kind: Kind, hid: int, expires: int) -> bytes:
        return self.ephids(kind, hid, expires, 1)[0]

    def ephids(self, kind: Kind, hid: int, expires: int, count: int) -> list[bytes]:
        if self._store.in_transaction:
            raise RuntimeError("a lease of IVs must not be part of what may be rolled back")
        key = self._store.require(EphidKey, self._store.require(Authority).ephid_slot)
        if key != self._key:
            if not self._in_force(key):
                raise UserError("a router lacks the new EphID key", "See `apnactl as status`")
            self._key, self._ivs = key, iter(())
        ivs: list[int] = []
        while len(ivs := ivs + list(islice(self._ivs, count - len(ivs)))) < count:
            self._ivs = self._lease(key)
        ISSUED.inc(count)
        cipher, contents = _cipher(key.k_a, key.slot), Contents(kind, hid, wire_time(expires))
        return [cipher.seal(contents, iv) for iv in ivs]

    def certify(
        self, kind: Kind, hid: int, expires: int, holders: list[PublicKeys], unix: float
    ) -> list[Certificate]:
        subjects = list(zip(self.ephids(kind, hid, expires, len(holders)), holders, strict=True))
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

    def _lease(self, key: EphidKey) -> Iterator[int]:
        """On disk before its first use, and abandoned on restart, so no IV is ever used twice."""
        with self._store.transaction():
            stored = self._store.require(IvCounter, key.generation).next
            self._witness(key, stored)
            first = max(stored, self._leased_up_to.get(key.k_a, 0))  # if the store was rolled back
            if first + IV_LEASE > 1 << COUNTER_BITS:
                raise UserError("the EphID key has no IVs left", "Run `apnactl as rotate-keys`")
            self._store.put(IvCounter(key.generation, first + IV_LEASE))
        self._witness(key, first + IV_LEASE)
        self._leased_up_to = {key.k_a: first + IV_LEASE}
        ivs = map(_cipher(key.k_a, key.slot).iv, range(first, first + IV_LEASE))
        return filter(None, ivs)  # 0 marks special EphIDs
