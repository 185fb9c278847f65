"""The life of an HID: given out, leased, and retired."""

import secrets

from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.policy import Policy
from apnactl.protocol.clock import wire_time
from apnactl.protocol.control import Lease
from apnactl.protocol.crypto import new_secret
from apnactl.protocol.ephid import HID_BITS, Kind
from apnactl.protocol.identity import Credential
from apnactl.protocol.tags import MacAlgorithm
from apnactl.services.issuer import Issuer
from apnactl.store.records import Binding, Host, Occupant, RetiredKey, Services
from apnactl.store.store import Store

_FIRST_LEASE = 60  # seconds, which hold the slot until `renew` gives a real one
_DRAWS = 256  # at 95% full, all of them fail about twice in a million times


class Hosts:
    def __init__(self, store: Store, issuer: Issuer, policy: Policy, slots: int) -> None:
        """`slots` is the size of the routers' host array, which an HID's low bits index."""
        self._store = store
        self._issuer = issuer
        self._policy = policy
        self._slot_bits = slots.bit_length() - 1

    def admit(self, subscriber: str | None, address: int, unix: float) -> Host:
        """A new HID with a new key. Whoever held the address loses it."""
        with self._store.transaction():
            if occupant := self._store.get(Occupant, address):
                self.retire(occupant.hid, unix)
            hid, created = self._unused_hid(unix), int(unix)
            algorithm, lease_end = MacAlgorithm.SIPHASH, created + _FIRST_LEASE
            host = Host(hid, subscriber, new_secret(), algorithm, address, created, lease_end)
            self._store.put(
                host, Binding(hid, subscriber, address, created), Occupant(address, hid)
            )
        return host

    def retire(self, hid: int, unix: float) -> None:
        """Ends every EphID of this HID at once."""
        with self._store.transaction():
            host = self._store.get(Host, hid)
            if host is None:
                return
            retired = int(unix)
            # While an EphID of it can be unexpired, the HID must not pass to anyone else.
            kept_for = max(self._policy.retention, 2 * self._policy.lifetimes.published)
            binding = self._store.require(Binding, hid)
            self._store.delete(Host, hid)
            self._store.delete(Occupant, host.address)
            self._store.put(
                replace(binding, retired=retired, keep_until=retired + kept_for),
                RetiredKey(hid, host.k_ha, host.mac_algorithm, retired),
            )

    def renew(self, host: Host, unix: float) -> tuple[Host, Lease]:
        expires = self._issuer.expiry(self._policy.lifetimes.lease, unix)
        control_ephid = self._issuer.ephid(Kind.CONTROL, host.hid, expires)
        host = replace(host, lease_end=expires, control_ephid=control_ephid)
        with self._store.transaction():
            if self._store.get(Host, host.hid) is None:
                raise UserError("an HID was retired while its lease was renewed", "Try again")
            self._store.put(host)
        services = self._store.require(Services).credentials
        ms, dns = (Credential.restore(services[name][0]).certificate for name in ("ms", "dns"))
        return host, Lease(control_ephid, wire_time(expires), ms, dns)

    def _unused_hid(self, unix: float) -> int:
        for _ in range(_DRAWS):
            hid = secrets.randbits(HID_BITS)
            rivals = list(self._store.scan(Host, Host.key_for(hid)[: self._slot_bits]))
            if not hid or self._store.get(Binding, hid) or any(_holds(r, unix) for r in rivals):
                continue
            for lapsed in rivals:
                self.retire(lapsed.hid, unix)
            return hid
        raise UserError("the table of hosts is full", "Raise `tables.hosts`, and restart")


def _holds(host: Host, unix: float) -> bool:
    """Whether it still has a claim to its slot."""
    return host.subscriber is None or unix < host.lease_end
