"""Makes, certifies and decrypts this AS's EphIDs."""

import time
from collections.abc import Callable, Sequence

from apnactl.base.clock import wire_time
from apnactl.control.answers import TryLaterError
from apnactl.control.keys import ephid_keys
from apnactl.control.keys.authority import decode_descriptor
from apnactl.control.metrics import ISSUED
from apnactl.control.ms.orders import Order, Signer, cipher_of, signature_key_of
from apnactl.crypto.ephid import COUNTER_BITS, Contents, Kind, key_slot
from apnactl.errors import ProtocolError, UserError
from apnactl.store.records import Authority, EphidInfo, EphidKey, Record
from apnactl.store.store import Store
from apnactl.wire.certificate import Certificate, PublicKeys
from apnactl.wire.control import RetryReason
from apnactl.wire.packet import Address

IVS_PER_SECOND = 1 << 18  # more than a daemon can issue

_LONGEST_LEAD = 60 * IVS_PER_SECOND  # a counter further ahead means that the clock went back
_GOLDEN_RATIO = 0x9E3779B9  # of 2^32, which puts neighbouring addresses far apart


def open_ephid(store: Store, ephid: bytes) -> Contents:
    """Returns the kind, HID and expiry of an EphID, or raises ProtocolError if it is not ours."""
    key = store.get(EphidKey, key_slot(ephid))
    if key:
        return cipher_of(key.k_a, key.slot, key.oldest_layout).open(ephid)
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
    """Issues EphIDs without writing to the store.

    Their IVs come from a counter that follows the clock, so restoring a disk snapshot does not
    repeat them. Each machine of an AS starts counting at a different offset. `routers_have` says
    whether an EphID key is installed in every router.
    """

    def __init__(
        self, store: Store, routers_have: Callable[[Record], bool], machine_address: int = 0
    ) -> None:
        self._store = store
        self._routers_have = routers_have
        self._key: EphidKey | None = None
        self._origin = (machine_address * _GOLDEN_RATIO % (1 << 32)) >> (32 - COUNTER_BITS)
        self._next_counter = 0

    def ephid(self, kind: Kind, hid: int, expires: int) -> bytes:
        return self.ephids(kind, hid, expires, 1)[0]

    def ephids(self, kind: Kind, hid: int, expires: int, count: int) -> list[bytes]:
        key, first = self._usable_key(), self._take_counters(count)
        cipher, contents = cipher_of(key.k_a, key.slot), Contents(kind, hid, wire_time(expires))
        return cipher.seal_each(contents, cipher.ivs(range(first, first + count)))

    def order(
        self,
        kind: Kind,
        hid: int,
        expires: int,
        holders: Sequence[tuple[bytes, bytes]],
        unix: float,
    ) -> Order:
        """Reserves an EphID for each pair of public keys, and returns the order to certify them."""
        signer = self._store.derive(_signer_at, int(unix))
        key, contents = self._usable_key(), Contents(kind, hid, wire_time(expires))
        first = self._take_counters(len(holders))
        return Order(key.k_a, key.slot, first, contents, signer, holders)

    def certify(
        self, kind: Kind, hid: int, expires: int, keys: PublicKeys, unix: float
    ) -> Certificate:
        """Issues one EphID with its certificate."""
        return Certificate.decode(self.order(kind, hid, expires, [keys], unix).certificates())

    def sign(
        self, kind: Kind, ephid: bytes, expires: int, keys: PublicKeys, unix: float
    ) -> Certificate:
        """Certifies an EphID that was issued without a certificate."""
        signer = self._store.derive(_signer_at, int(unix))
        key, address = signature_key_of(signer.secret), Address(signer.aid, ephid)
        return Certificate.issue(key, signer.key_id, kind, address, expires, keys)

    def _usable_key(self) -> EphidKey:
        """Returns the current EphID key once every router has it, and until then the previous."""
        key = self._store.derive(ephid_keys.current)
        if key == self._key or self._routers_have(key):
            self._key = key
            return key
        previous = self._store.get(EphidKey, self._key.slot) if self._key else None
        if previous and self._key and previous.k_a == self._key.k_a:
            return previous
        raise TryLaterError(RetryReason.ROUTERS)

    def _take_counters(self, count: int) -> int:
        """Reserves `count` consecutive values of the IV counter, and returns the lowest."""
        by_clock = self._origin + int(time.time() * IVS_PER_SECOND)
        is_ahead = 0 < self._next_counter - by_clock < _LONGEST_LEAD
        first = self._next_counter if is_ahead else by_clock
        self._next_counter = first + count
        ISSUED.inc(count)
        return first
