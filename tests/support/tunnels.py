"""Joins the data planes of two hosts in memory, with no TUN device and no sockets."""

from ipaddress import IPv4Network, IPv6Network

from apnactl.crypto.ephid import Kind
from apnactl.dataplane import ip
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dataplane.tunnel import Target, Tunnel
from apnactl.transport.initiator import Call
from apnactl.wire.ipv4 import TCP
from tests.support.memory import Network
from tests.support.segments import tcp, udp

NETWORKS = IPv4Network("198.18.0.0/24"), IPv6Network("fd00::/96")
PLAN = AddressPlan(*NETWORKS)
OUT = (PLAN.own, PLAN.for_names[0])
CLOSED_PORT = 23


class TunnelHost:
    """Stands in for the host around a tunnel, and records what the tunnel writes and reports."""

    def __init__(self, network, **options):
        self.network, self.written, self.reports = network, [], []
        self.provider = network.a
        self.tunnel = Tunnel(AddressPlan(*NETWORKS), self.write, self, lambda _: None, **options)
        network.timers.append(self.tunnel.run_timers)

    def write(self, packet, gso_size=0):
        self.written.append(ip.decode(packet)._replace(gso_size=gso_size))

    def dial(self, flow, now):
        call = Call(self.provider.identity(Kind.DATA), self.network.published.certificate)
        self.tunnel.connected(flow, self.network.client.connect(call, self.tunnel, now), now)

    def target(self, connection, protocol, port):
        return None if port == CLOSED_PORT else Target(None, port)

    def report(self, flow, why):
        self.reports.append(why)

    def send(self, protocol, ends, *fields, **options):
        segment = (tcp if protocol == TCP else udp)(ends, *fields, **options)
        self.emit(ip.packet(*ends, protocol, segment))
        self.network.run()

    def emit(self, packet, gso_size=0):
        self.tunnel.from_program(packet, self.network.now, gso_size)

    def reply(self, *fields, **options):
        last = self.written[-1]
        ports = int.from_bytes(last.payload[2:4]), int.from_bytes(last.payload[:2])
        self.send(last.protocol, (last.destination, last.source), *ports, *fields, **options)

    @property
    def flows(self):
        return list(self.tunnel.flows)


def two_tunnels():
    network = Network()
    network.near, network.far = TunnelHost(network), TunnelHost(network)
    network.listen(network.far.tunnel)
    return network
