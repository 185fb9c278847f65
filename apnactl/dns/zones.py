"""Keeping the records of published names in DNS."""

from apnactl.dns import records
from apnactl.dns.names import canonical, is_subdomain
from apnactl.dns.settings import MARK, DnsSettings, Zone
from apnactl.dns.transport import Client, Egress, Server
from apnactl.wire.certificate import Certificate


class ZoneUpdater:
    """Writes records to the zones of `dns.zones`, and skips updates that change nothing."""

    def __init__(self, settings: DnsSettings, dns_service: Server) -> None:
        self._by_name = {canonical(zone.name): zone for zone in settings.zones}
        self._dns_service = dns_service
        self._registered: dict[str, list[Certificate]] = {}

    def zone_of(self, name: str) -> Zone | None:
        """Returns the most specific configured zone that holds the name."""
        holders = [zone for zone in self._by_name if is_subdomain(name, zone)]
        return self._by_name[max(holders, key=len)] if holders else None

    def forget(self) -> None:
        """Forgets what was written, so that the next `register` of each name writes again."""
        self._registered.clear()

    async def register(self, name: str, certificates: list[Certificate]) -> None:
        """Writes the name's record if a zone holds it. An empty list removes the record."""
        zone = self.zone_of(name)
        if zone and self._registered.get(name) != certificates:
            # Through our own AS by default, so that the zone's server never sees our address.
            server = zone.server.pair if zone.server else self._dns_service
            with Client(server, Egress(MARK)) as client:
                key = records.read_key(zone.key_file)
                texts = [it.to_text() for it in certificates]
                await records.replace(records.owner_of(name), texts, zone.name, key, client)
            self._registered[name] = certificates
