"""Runs an access point's services and relay below an `Isp`.

What Python sends collects in lists. Only the relay's forwarder sends to a socket, `outlet`.
"""

from pathlib import Path

from apnactl.client.bootstrap import Admission
from apnactl.client.control_client import ControlClient
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.client.registry_contact import RegistryContact
from apnactl.client.upstream import Upstream
from apnactl.control.aa.attribution import ShutoffAttribution
from apnactl.control.ap_provider import ApProvider
from apnactl.control.ms.orders import replies_to
from apnactl.control.rs.registry import Registry
from apnactl.crypto.mac import HostKeys, with_hop_tag
from apnactl.crypto.primitives import new_secret
from apnactl.dataplane.link import Link
from apnactl.dataplane.router_link import RouterLink
from apnactl.relay.forwarding import Relay
from apnactl.relay.table import RelayTable
from apnactl.store.records import RegistryKey, UpstreamRecord
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.wire.control import Notice
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import Packet, PacketType
from tests.support.isp import AID, Isp
from tests.support.loopback import Port

ADDRESS = 0xC0000201  # the access point's own, towards its clients


class IspUpstream(Upstream):
    """An upstream that is a customer of the `Isp`, and that is its own underlay.

    Control packets go to the ISP's MS, and all others collect in `sent`.
    """

    is_up = True  # tests set it, in place of the probes

    def __init__(self, ap, name, address):
        super().__init__(UpstreamRecord(bytes(32), address, 0, b"", b"", AID), 15, in_udp=False)
        self.ap, self.sent = ap, []
        self.customer = ap.isp.customer(name, address)
        self.link = RouterLink(self)
        self.link.now = lambda: ap.now
        self.link.send = lambda packets, *_: self._send(*packets)
        self.connect()

    def connect(self):
        """Starts to use the customer's latest grant."""
        contact = RegistryContact(self.record.address, 0, bytes(32))
        self.control_client = ControlClient(
            self.link,
            Admission(contact, self.customer.grant, 0),
            None,
            on_notice=lambda notice: self.ap.attribution.notice_received(self, notice),
            on_bootstrap=None,
        )
        self.descriptors = DescriptorCache(self.control_client)
        self.via = self.control_client.hid_fingerprint

    def way_to(self, router, nat_port):
        return self.ap.outlet.fileno(), self.ap.outlet.address

    def _send(self, encoded):
        isp, packet = self.ap.isp, Packet.decode(encoded)
        if packet.type != PacketType.CTRL:
            self.sent.append(encoded)
            return
        with isp.store.cached():
            approved = isp.ms.receive(packet, isp.now)
        if approved:
            isp.sent += replies_to([approved], isp.now.unix)
        self.deliver_control()

    def deliver_control(self):
        """Delivers the replies and notices that the ISP's MS has sent."""
        while self.ap.isp.sent:
            self.deliver(self.ap.isp.sent.pop(0))

    def deliver(self, packet):
        self.ap.relay.from_upstream(self, self.tagged(packet))

    def tagged(self, packet):
        """Returns a packet as the datagram that the ISP's router would deliver."""
        grant = self.customer.grant
        key = HostKeys.derive(grant.k_ha, grant.mac_algorithm).down
        return GRE_HEADER + with_hop_tag(key, packet)


class _ClientLink(Link):
    def __init__(self, ap, client):
        super().__init__(False)
        self.connect(ap.outlet.fileno(), ap.outlet.address, client.keys.down)
        self.send = lambda packets, *_: ap.sent.extend(packets)


class AccessPoint(Isp):
    """A provider with the methods of an `Isp`, so that a `Customer` can be its client.

    It shares the ISP's clock and event loop. What it delivers to clients collects in `sent`.
    """

    def __init__(self, directory: Path, isp, upstreams=1):
        self.isp, self.loop, self.sent = isp, isp.loop, []
        self.outlet = Port()
        self.store = Store(SqliteEngine.create(directory / "ap.db"), bytes(32))
        self.store.put(RegistryKey(new_secret()))
        self.writer = StoreThread(self.store)
        self.upstreams = [
            IspUpstream(self, f"ap{n}", f"203.0.113.{n + 1}") for n in range(upstreams)
        ]
        self.upstream = self.upstreams[0]
        self.start()

    def close(self):
        self.outlet.close()
        self.writer.close()
        self.store.close()

    def start(self):
        """Builds the services from the store alone, as a restarted daemon would."""
        self.table = RelayTable(self.store)
        self.provider = ApProvider(
            self.store, self.writer, self.upstreams, self.table.sync_maps, ADDRESS
        )
        self.relay = Relay(self.provider, self.table, lambda client: _ClientLink(self, client))
        self.ms = self.relay.ms
        self.attribution = ShutoffAttribution(self.provider, self.ms.link.notify)
        self.registry = Registry(self.provider)
        self.table.start(self.now.unix)

    @property
    def now(self):
        return self.isp.now

    def notices_for(self, client):
        """Returns the notices that were sent to a client, which must be all that was sent."""
        packets, self.sent[:] = list(map(Packet.decode, self.sent)), []
        return [Notice.decode(client.channel.open(packet).body) for packet in packets]
