"""The services are a host like any other, except that they issue their own EphIDs."""

from msgspec.structs import replace

from apnactl.errors import ProtocolError
from apnactl.protocol.certificate import PrivateKeys
from apnactl.protocol.clock import has_passed, unix_time
from apnactl.protocol.ephid import Kind
from apnactl.protocol.identity import Credential, Identity
from apnactl.protocol.packet import Packet
from apnactl.protocol.tags import HostKeys, has_valid_hop_tag
from apnactl.services import hosts
from apnactl.services.as_provider import AsProvider
from apnactl.services.authority import own_descriptor
from apnactl.store.records import Host, Services

SERVICES = ("ms", "aa", "dns", "icmp", "envoy")


class ServiceHost:
    _host: Host
    _keys: HostKeys
    _identities: dict[str, list[Identity]]

    def __init__(self, provider: AsProvider, unix: float) -> None:
        self._provider = provider
        self._place, self._roles = provider.machine.place, provider.machine.roles
        self._enrol(unix)
        self.renew(unix)

    @property
    def mac_key(self) -> bytes:
        assert isinstance(self._keys.mac, bytes), "services use SipHash"
        return self._keys.mac

    def identity(self, service: str) -> Identity:
        return self._identities[service][0]

    def identities(self, service: str) -> list[Identity]:
        return self._identities[service]

    def identity_at(self, service: str, ephid: bytes) -> Identity:
        for identity in self._identities[service]:
            if identity.address.ephid == ephid:
                return identity
        raise ProtocolError(f"the EphID is not that of the {service}")

    def accept(self, data: bytes) -> Packet:
        if not has_valid_hop_tag(self._keys.down, data):
            raise ProtocolError("the packet did not come through the router")
        return Packet.decode(data)

    def renew(self, unix: float) -> None:
        """At half-life, so that the EphIDs which hosts were told of outlast their leases."""
        store, issuer = self._provider.store, self._provider.issuer
        if store.get(Host, self._host.hid) is None:  # the AS's keys have leaked
            self._enrol(unix)
        lifetime = store.policy.longest_lifetime
        expires = store.policy.lifetimes.expiry(lifetime, unix)
        newest = self._identities[SERVICES[0]][:1]
        current = unix_time(newest[0].certificate.expires, unix) if newest else 0
        # Routers refuse an expiry too far ahead, as after a clock step.
        signers = [key_set.id for key_set in own_descriptor(store).key_sets]
        if (
            unix + lifetime / 2 < current <= store.latest_expiry(unix)
            and newest[0].certificate.key_id in signers
        ):
            return

        renewed = {}
        for name, known in self._identities.items():
            keys = PrivateKeys.generate()
            issued = issuer.certify(Kind.SERVICE, self._host.hid, expires, keys.public, unix)
            valid = [old for old in known if not has_passed(old.certificate.expires, unix)]
            renewed[name] = [Identity.of(Credential(issued, keys), self._keys.mac), *valid]
        stored = {
            name: [Credential(certificate, keys).stored() for certificate, keys, _ in identities]
            for name, identities in renewed.items()
        }
        host = self._host = replace(self._host, lease_end=max(expires, self._host.lease_end))
        store.put(host, Services(host.hid, stored, self._place.address, self._roles))
        self._forget_lost_machines(unix)
        self._provider.in_force(host)
        self._identities = renewed

    def _forget_lost_machines(self, unix: float) -> None:
        store = self._provider.store
        with store.transaction():
            for other in list(store.scan(Services)):
                host = store.get(Host, other.hid)
                if host is None or host.lease_end < unix:
                    hosts.retire(store, other.hid, unix)
                    store.delete(Services, other.address)

    def _enrol(self, unix: float) -> None:
        store = self._provider.store
        with store.transaction():
            record = store.get(Services, self._place.address)
            host = store.get(Host, record.hid) if record else None
            if record is None or host is None or host.place != self._place:
                if host:
                    hosts.retire(store, host.hid, unix)
                host = self._provider.admit(None, self._place, unix)
                record = Services(host.hid, {}, self._place.address, ())
            if record.credentials and record.roles != self._roles:
                record = replace(record, roles=self._roles)
            store.put(record)
        self._host = host
        self._keys = HostKeys.derive(host.k_ha, host.mac_algorithm)
        self._identities = {
            name: [
                Identity.of(Credential.restore(stored), self._keys.mac)
                for stored in record.credentials.get(name, [])
            ]
            for name in SERVICES
        }
