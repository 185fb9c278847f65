"""Making, certifying and opening this AS's EphIDs."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

from apnactl.errors import ProtocolError, UserError
from apnactl.protocol.certificate import Certificate, PublicKeys
from apnactl.protocol.clock import wire_time
from apnactl.protocol.ephid import COUNTER_BITS, Contents, Kind, key_slot
from apnactl.protocol.packet import Address
from apnactl.services import ephid_keys
from apnactl.services.authority import decode_descriptor
from apnactl.services.metrics import ISSUED
from apnactl.services.orders import Order, Signer, cipher_of, signature_key_of
from apnactl.store.records import Authority, EphidInfo, EphidKey, IvCounter, Record
from apnactl.store.store import Store

IV_LEASE = 1 << 16
_IVS_AT_ONCE = 2048  # about a millisecond's work

InForce = Callable[[Record], bool]  # returns once the routers have a stored record, or cannot
Witness = Callable[[EphidKey, int], None]  # raises if it has seen a higher counter of IVs


def open_ephid(store: Store, ephid: bytes) -> Contents:
    key = store.get(EphidKey, key_slot(ephid))
    if key:
        return cipher_of(key.k_a, key.slot).open(ephid)
    if listed := store.get(EphidInfo, ephid):  # an access point has a list in place of keys
        return Contents(listed.kind, listed.hid, wire_time(listed.expires))
    raise ProtocolError("the EphID names a key that this AS does not have")


def _signer_at(store: Store, second: int) -> Signer:
    authority = store.require(Authority)
    descriptor = decode_descriptor(authority.descriptor)
    key_set = descriptor.current_key_set(second)
    if key_set is None:
        raise UserError("no key set of this AS is valid now", "Check the machine's clock")
    secret = next(secret for secret in authority.key_sets if secret.id == key_set.id)
    return Signer(descriptor.aid, key_set.id, secret.signing)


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
        key, ivs = self._take_ivs(count)
        return cipher_of(key.k_a, key.slot).seal_each(Contents(kind, hid, wire_time(expires)), ivs)

    def order(
        self,
        kind: Kind,
        hid: int,
        expires: int,
        holders: Sequence[tuple[bytes, bytes]],
        unix: float,
    ) -> Order:
        signer = self._store.derive(_signer_at, int(unix))
        key, ivs = self._take_ivs(len(holders))
        return Order(
            key.k_a, key.slot, ivs, Contents(kind, hid, wire_time(expires)), signer, holders
        )

    def certify(
        self, kind: Kind, hid: int, expires: int, keys: PublicKeys, unix: float
    ) -> Certificate:
        return Certificate.decode(self.order(kind, hid, expires, [keys], unix).certificates())

    def sign(
        self, kind: Kind, ephid: bytes, expires: int, keys: PublicKeys, unix: float
    ) -> Certificate:
        signer = self._store.derive(_signer_at, int(unix))
        key, address = signature_key_of(signer.secret), Address(signer.aid, ephid)
        return Certificate.issue(key, signer.key_id, kind, address, expires, keys)

    def _take_ivs(self, count: int) -> tuple[EphidKey, list[int]]:
        if self._store.in_transaction:
            raise RuntimeError("a lease of IVs must not be part of what may be rolled back")
        key = self._store.derive(ephid_keys.current)
        if key != self._key:
            if not self._in_force(key):
                raise UserError("a router lacks the new EphID key", "See `apnactl as status`")
            self._key, self._ivs = key, iter(())
        ivs = list(islice(self._ivs, count))
        while len(ivs) < count:
            self._ivs = self._lease(key)
            ivs += islice(self._ivs, count - len(ivs))
        ISSUED.inc(count)
        return key, ivs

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
        leased = range(first, first + IV_LEASE)
        parts = (leased[at : at + _IVS_AT_ONCE] for at in range(0, IV_LEASE, _IVS_AT_ONCE))
        ivs = chain.from_iterable(map(cipher_of(key.k_a, key.slot).ivs, parts))
        return filter(None, ivs)  # 0 marks special EphIDs
