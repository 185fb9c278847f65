"""The host on which an AS's services run. It differs from others only in issuing its own EphIDs."""

import asyncio

from msgspec.structs import replace

from apnactl.base.clock import has_passed, unix_time
from apnactl.control.answers import TryLaterError
from apnactl.control.as_provider import AsProvider
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.subscribers import hosts
from apnactl.control.trusted_time import certainly_past
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import HostKeys, has_valid_hop_tag
from apnactl.errors import ProtocolError, UserError
from apnactl.store.records import Host, Place, Services
from apnactl.store.store import Store
from apnactl.transport.identity import Credential, Identity
from apnactl.wire.certificate import PrivateKeys
from apnactl.wire.packet import Packet

SERVICES = ("ms", "aa", "dns", "icmp", "envoy")

_OLDER_KEPT = 8  # identities per service; a clock that keeps stepping must not grow the list

_Identities = dict[str, list[Identity]]  # by service, newest first


class ServiceHost:
    """Holds the HID and the identities of one machine's services.

    `renew` must be awaited once before any other method is called.
    """

    _host: Host
    _keys: HostKeys
    _identities: _Identities

    def __init__(self, provider: AsProvider) -> None:
        self._provider = provider
        self._place, self._roles = provider.machine.place, provider.machine.roles
        self._address6 = provider.address6
        self._is_enrolled = False
        self._renewing = asyncio.Lock()

    def identity(self, service: str) -> Identity:
        """Returns the newest identity of a service."""
        return self._identities[service][0]

    def identities(self, service: str) -> list[Identity]:
        return self._identities[service]

    def identity_at(self, service: str, ephid: bytes) -> Identity:
        """Returns the service's identity with this EphID, which may be an older one."""
        for identity in self._identities[service]:
            if identity.address.ephid == ephid:
                return identity
        raise ProtocolError(f"the EphID is not that of the {service}")

    def accept(self, data: bytes) -> Packet:
        """Checks that a packet came through the router, and decodes it."""
        if not has_valid_hop_tag(self._keys.down, data):
            raise ProtocolError("the packet did not come through the router")
        return Packet.decode(data)

    async def renew(self, unix: float) -> None:
        """Reissues the identities at half-life, so that each outlasts the leases that name it."""
        async with self._renewing:
            # The HID is gone if the AS's keys have leaked.
            if not (self._is_enrolled and self._provider.store.get(Host, self._host.hid)):
                await self._enrol(unix)
            elif _are_stale(self._provider.store, self._identities, unix):
                await self._reissue(self._host, self._identities, unix)

    async def _enrol(self, unix: float) -> None:
        store, slots = self._provider.store, self._provider.host_slots
        found = _enrolment(store, self._place)
        if found is None or (found[1].roles, found[1].address6) != (self._roles, self._address6):
            commit = self._provider.writer.commit
            found = await commit(_enrol, slots, self._place, self._roles, self._address6, unix)
        host, record = found
        mac_key = HostKeys.derive(host.k_ha, host.mac_algorithm).mac
        identities = {
            name: [
                Identity.of(Credential.restore(it), mac_key, shuffles=True)
                for it in record.credentials.get(name, [])
            ]
            for name in SERVICES
        }
        if _are_stale(store, identities, unix):
            await self._reissue(host, identities, unix)
        else:
            self._adopt(host, identities)

    async def _reissue(self, host: Host, known: _Identities, unix: float) -> None:
        store, issuer = self._provider.store, self._provider.issuer
        expires = store.policy.lifetimes.expiry(store.policy.longest_lifetime, unix)
        mac_key = HostKeys.derive(host.k_ha, host.mac_algorithm).mac
        renewed, past = {}, certainly_past(store, unix)
        for name, older in known.items():
            keys = PrivateKeys.generate()
            try:
                issued = issuer.certify(Kind.SERVICE, host.hid, expires, keys.public, unix)
            except TryLaterError:
                raise UserError(
                    "the services cannot get EphIDs, because a router lacks the new EphID key",
                    "See `apnactl as status` on each router",
                ) from None
            valid = [old for old in older if not has_passed(old.expires, past)]
            newest = Identity.of(Credential(issued, keys), mac_key, shuffles=True)
            renewed[name] = [newest, *valid[:_OLDER_KEPT]]
        stored = {name: [it.credential.stored() for it in held] for name, held in renewed.items()}
        record = Services(host.hid, stored, self._place.address, self._roles, self._address6)
        host = await self._provider.writer.commit(_save, record, expires, past)
        self._provider.sync_maps(host)
        self._adopt(host, renewed)

    def _adopt(self, host: Host, identities: _Identities) -> None:
        self._host, self._identities, self._is_enrolled = host, identities, True
        self._keys = HostKeys.derive(host.k_ha, host.mac_algorithm)


def _are_stale(store: Store, identities: _Identities, unix: float) -> bool:
    """Returns whether the identities are missing, past half-life or signed by a withdrawn key."""
    if not identities[SERVICES[0]]:
        return True
    newest = identities[SERVICES[0]][0].certificate
    half_life, expires = store.policy.longest_lifetime / 2, unix_time(newest.expires, unix)
    signers = [key_set.id for key_set in own_descriptor(store).key_sets]
    # Routers refuse an expiry too far ahead, as after a clock step.
    return not (
        unix + half_life < expires <= store.latest_expiry(unix) and newest.key_id in signers
    )


def _enrolment(store: Store, place: Place) -> tuple[Host, Services] | None:
    """Returns the records of the services at this place, if they have an HID."""
    record = store.get(Services, place.address)
    host = store.get(Host, record.hid) if record else None
    return (host, record) if record and host and host.place == place else None


def _enrol(
    store: Store, slots: int, place: Place, roles: tuple[str, ...], address6: int, unix: float
) -> tuple[Host, Services]:
    """Gives the services an HID. Their roles are published only once they have credentials."""
    if found := _enrolment(store, place):
        host, record = found
        record = replace(record, roles=roles if record.credentials else (), address6=address6)
    else:
        if former := store.get(Services, place.address):
            hosts.retire(store, former.hid, unix)
        host = hosts.admit(store, slots, None, place, unix)
        record = Services(host.hid, {}, place.address, (), address6)
    store.put(record)
    return host, record


def _save(store: Store, record: Services, expires: int, past: float) -> Host:
    """Stores the services' new credentials, and removes machines whose leases have ended."""
    host = store.require(Host, record.hid)
    host = replace(host, lease_end=max(expires, host.lease_end))
    store.put(host, record)
    for other in list(store.scan(Services)):
        theirs = store.get(Host, other.hid)
        if theirs is None or theirs.lease_end < past:
            hosts.retire(store, other.hid, past)
            store.delete(Services, other.address)
    return host
