"""The relay's forwarder, which takes over an EphID's packets and must let go of them in time."""

import pytest
from msgspec.structs import replace

from apnactl.crypto.mac import HostKeys, has_valid_hop_tag, has_valid_mac
from apnactl.transport.identity import Sender
from apnactl.wire.encapsulation import GRE_HEADER, strip_gre
from apnactl.wire.packet import Packet, PacketType
from tests.relay import test_forwarding as cases
from tests.relay.test_forwarding import PEER
from tests.support.loopback import Port
from tests.support.memory import EPOCH

PAYLOAD = bytes(range(24))  # the shortest that a DATA packet has


class RoutedFlow(cases.Flow):
    """A flow whose packets come by a socket, and which has sent its first."""

    def __init__(self, ap, port):
        super().__init__(ap, "127.0.0.1", PAYLOAD)
        self.port = port
        for name in ("from_client", "from_upstream"):
            setattr(ap.relay, name, self._counting(getattr(ap.relay, name)))
        self.make_route()

    def make_route(self):
        self.left = 0
        assert self.send(self.outgoing()) == self.receive(self.incoming()) == {"forwarded": 1}
        assert (self.left, len(self.relayed())) == (1, 2)
        self.left = 0

    def send(self, *packets, address="127.0.0.1"):
        with Port(address) as client:
            client.give([GRE_HEADER + it for it in packets], self.port)
        return self._verdicts("egress", self.ap.relay.read_clients, self.port.fileno(), False)

    def receive(self, packet, upstream=None, *, tagged=True):
        upstream = upstream or self.upstream
        upstream.link.clock_offset = EPOCH  # the control client sets it by the machine's clock
        self.port.give([upstream.tagged(packet) if tagged else GRE_HEADER + packet], self.port)
        read = self.ap.relay.read_upstream
        return self._verdicts("ingress", read, upstream, self.port.fileno(), False)

    def relayed(self):
        """Returns what has left the access point in either direction since the last call."""
        packets = [*map(strip_gre, self.ap.outlet.take()), *self.upstream.sent, *self.ap.sent]
        self.upstream.sent.clear()
        self.ap.sent.clear()
        return packets

    def _counting(self, slow_path):
        def counted(*arguments):
            self.left += 1
            slow_path(*arguments)

        return counted


@pytest.fixture
def flow(ap):
    with Port() as port:
        yield RoutedFlow(ap, port)


def test_after_its_first_packet_an_ephid_needs_only_the_forwarder(flow):
    assert flow.send(flow.outgoing()) == flow.receive(flow.incoming()) == {"forwarded": 1}
    sent, delivered = flow.relayed()
    grant = flow.alice.grant
    assert has_valid_mac(flow.upstream.customer.mac_key, sent)
    assert has_valid_hop_tag(HostKeys.derive(grant.k_ha, grant.mac_algorithm).down, delivered)
    assert (sent[72:], delivered[72:], flow.left) == (PAYLOAD, PAYLOAD, 0)


def test_one_damaged_packet_does_not_cost_the_rest_of_its_batch(flow):
    batch = [flow.outgoing() for _ in range(3)]
    batch[1] = batch[1][:-1] + b"!"
    assert flow.send(*batch) == {"forwarded": 2, "bad_mac": 1}
    assert len(flow.relayed()) == 2


def test_both_paths_share_one_replay_window_and_one_counter(ap, flow):
    first, second = flow.outgoing(), flow.outgoing()
    assert flow.send(first, first) == {"forwarded": 1, "replay": 1}
    ap.table.forwarder.clear()
    assert flow.send(second) == {"forwarded": 1}
    assert flow.send(second, flow.outgoing()) == {"replay": 1, "forwarded": 1}
    assert len({it[12:16] for it in flow.relayed()}) == 3


def test_two_peers_share_no_block_of_counters(flow):
    for peer in (PEER, PEER._replace(ephid=b"q" * 16)):
        flow.send(flow.sender.packet(PacketType.DATA, peer, PAYLOAD, flow.ap.now.unix))
    assert len({Packet.decode(it).ctr // 16 for it in flow.relayed()}) == 2


def lease_end(flow):
    """Ends the client's lease while its EphID is still good, and with no change in the store."""
    flow.ap.table.forwarder.clear()
    host = flow.ap.table.clients[flow.alice.hid]
    host.host = replace(host.host, lease_end=int(flow.ap.now.unix) + 5)
    flow.make_route()
    flow.ap.isp.time += 5
    return flow.outgoing()


def wrong_key(flow):
    return flow.outgoing(Sender(flow.sender.address, bytes(16)))


@pytest.mark.parametrize(
    ("make_packet", "verdict"),
    [
        (cases.revoked, "revoked"),
        (cases.unknown_host, "unknown_host"),
        (lease_end, "unknown_host"),
        (cases.expired, "expired"),
        (cases.stale_time, "stale_time"),
        (cases.wrong_source_aid, "wrong_source_aid"),
        (cases.control_from_data_ephid, "wrong_kind"),
        (cases.no_route, "no_route"),
        (wrong_key, "bad_mac"),
    ],
)
def test_a_route_lets_out_nothing_that_the_relay_would_drop(flow, make_packet, verdict):
    packet = make_packet(flow)
    flow.relayed()
    assert (flow.send(packet), flow.relayed()) == ({verdict: 1}, [])


@pytest.mark.parametrize("cut_off", [cases.revoked, cases.unknown_host, lease_end])
def test_a_route_lets_in_nothing_after_a_revocation_a_suspension_or_a_lease(flow, cut_off):
    cut_off(flow)
    flow.relayed()
    assert "forwarded" not in flow.receive(flow.incoming())
    assert flow.relayed() == []


def test_a_route_is_only_for_its_own_client_and_upstream(flow):
    assert flow.send(flow.outgoing(), address="127.0.0.2") == {"wrong_address": 1}
    assert flow.receive(flow.incoming(), tagged=False) == {"bad_hop_tag": 1}
    assert flow.receive(flow.incoming(), flow.other_upstream) == {"bad_ephid": 1}
    assert flow.relayed() == []
