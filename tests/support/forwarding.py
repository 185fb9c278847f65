"""Two hosts whose packets go through their forwarders first, as `Pipeline` has them do."""

from contextlib import ExitStack, closing

from apnactl.crypto.mac import with_hop_tag
from apnactl.dataplane import virtio
from apnactl.dataplane.forwarder import Forwarder
from apnactl.dataplane.link import Link
from apnactl.dataplane.tcp import ACK, SYN
from apnactl.dataplane.tunnel import MTU
from apnactl.wire.encapsulation import GRE_HEADER, strip_gre
from apnactl.wire.ipv4 import TCP
from apnactl.wire.packet import Packet
from tests.support.loopback import FakeTun, Port
from tests.support.memory import EPOCH, Network
from tests.support.tunnels import OUT, TunnelHost

HOP_TAG_KEY = bytes(range(16))


class ForwardingHost(TunnelHost):
    """It counts the reads and the datagrams that its forwarder leaves to the control plane."""

    def __init__(self, network, stack):
        self.tun, self.port = stack.enter_context(closing(FakeTun())), stack.enter_context(Port())
        self.link = Link(False)
        self.link.connect(self.port.fileno(), network.router.address, HOP_TAG_KEY)
        self.link.clock_offset = EPOCH
        self.forwarder = Forwarder(self.link)
        self.left_out = self.left_in = 0
        super().__init__(network, forwarder=self.forwarder)

    @property
    def connection(self):
        return self.flows[0].connection

    def emit(self, packet, gso_size=0):
        self.tun.kernel.send(virtio.header_for(packet, gso_size) + packet)
        if read := self.forwarder.send(self.tun.fd, self.network.time):
            self.left_out += 1
            super().emit(*virtio.unwrap(read))
        self.network.collect()

    def forward(self, *packets, key=HOP_TAG_KEY):
        """Gives encoded packets to the forwarder alone, and returns those that it leaves."""
        datagrams = [GRE_HEADER + with_hop_tag(key, it) for it in packets]
        self.network.router.give(datagrams, self.port)
        tun = self.tun.fd, MTU
        delivered, left = self.forwarder.receive(self.port.fileno(), False, tun, self.network.time)
        assert delivered + len(left) == len(packets)
        for written in self.tun.take():
            self.write(*virtio.unwrap(written))
        self.left_in += len(left)
        return [strip_gre(datagram) for datagram, _ in left]


class ForwardingNetwork(Network):
    def __init__(self):
        super().__init__()
        self._stack = ExitStack()
        self.router = self._stack.enter_context(Port())
        self.near, self.far = ForwardingHost(self, self._stack), ForwardingHost(self, self._stack)
        self.client = self.endpoint(fast_path=self.near.forwarder)
        self.server = self.endpoint(fast_path=self.far.forwarder)
        self.listen(self.far.tunnel)

    def close(self):
        self._stack.close()

    def collect(self):
        self._in_flight += map(strip_gre, self.router.take())

    def deliver(self, packet):
        host = self.far if packet.destination.aid == 2 else self.near
        for left in host.forward(packet.encode()):
            super().deliver(Packet.decode(left))

    def open(self, protocol=TCP, ends=OUT):
        """Opens a flow, and sends on it until both forwarders carry it both ways."""
        self.protocol, self.ends = protocol, ends
        if protocol == TCP:
            self.near.send(TCP, ends, 1, 80, SYN, b"\2\4\5\x3c")
            self.far.reply(SYN | ACK, b"\2\4\5\x3c")
        for _ in range(3):
            self.ask()
            self.answer()
        self.near.left_out = self.near.left_in = self.far.left_out = self.far.left_in = 0
        return self

    def ask(self, data=b"question", **options):
        self.near.send(self.protocol, self.ends, 1, 80, *self._fields(data), **options)

    def answer(self, data=b"answer"):
        self.far.reply(*self._fields(data))

    def held(self, action, *arguments, **options):
        """Returns the encoded packets that an action sends, and delivers none of them."""
        loses, self.loses, before = self.loses, lambda _: True, len(self.sent)
        action(*arguments, **options)
        self.run()
        self.loses = loses
        return [packet.encode() for _, packet in self.sent[before:]]

    def _fields(self, data):
        return (ACK, b"", data) if self.protocol == TCP else (data,)
