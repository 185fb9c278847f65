"""The relay's verdicts on the packets of clients and of upstreams."""

import pytest

from apnactl.control.subscribers import accounts
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import HostKeys, has_valid_hop_tag, has_valid_mac
from apnactl.store.records import Host
from apnactl.transport.identity import Sender
from apnactl.wire.control import Message, Op, Status
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import Address, Packet, PacketType
from tests.support.isp import AID

PEER = Address(2, b"p" * 16)


class Flow:
    """The traffic between Alice, a client of the access point, and a peer in another AS."""

    def __init__(self, ap, address="198.51.100.10", payload=b"hello"):
        self.ap, self.alice, self.payload = ap, ap.customer(address=address), payload
        self.sender = self.alice.issue()[0].sender
        self.upstream = ap.provider.upstream_of(ap.store.get(Host, self.alice.hid))
        (self.other_upstream,) = set(ap.upstreams) - {self.upstream}

    def outgoing(self, sender=None, kind=PacketType.DATA, age=0):
        return (sender or self.sender).packet(kind, PEER, self.payload, self.ap.now.unix - age)

    def incoming(self, to=None):
        sender, to = Sender(PEER, bytes(16)), to or self.sender.address
        return sender.packet(PacketType.DATA, to, self.payload, self.ap.now.unix)

    def send(self, packet, address=None):
        """Returns the verdict that the packet got, with its count."""
        source = address or self.alice.address, 0
        return self._verdicts("egress", self.ap.relay.from_client, GRE_HEADER + packet, source)

    def receive(self, packet, upstream=None):
        return self._verdicts("ingress", (upstream or self.upstream).deliver, packet)

    def _verdicts(self, direction, action, *arguments):
        before = self.ap.relay.packets.copy()
        self.ap.run(action, *arguments)
        counted = self.ap.relay.packets - before
        return {verdict: count for (way, verdict), count in counted.items() if way == direction}


@pytest.fixture
def flow(ap):
    return Flow(ap)


def test_a_clients_packet_leaves_by_its_upstream_with_the_access_points_mac(ap, flow):
    packet = flow.outgoing()
    assert flow.send(packet) == {"forwarded": 1}
    assert ap.relay.bytes["egress", "forwarded"] == len(GRE_HEADER + packet)
    (sent,) = flow.upstream.sent
    assert flow.other_upstream.sent == []
    assert has_valid_mac(flow.upstream.customer.mac_key, sent)
    decoded = Packet.decode(sent)
    assert (decoded.source, decoded.destination) == (flow.sender.address, PEER)
    assert decoded.payload == b"hello"


def test_a_request_goes_to_the_access_points_own_ms(ap, flow):
    request = flow.alice.packet(Message(Op.RENEW, 1, ap.now.unix))
    sender = Sender(request.source, flow.alice.mac_key)
    packet = sender.packet(PacketType.CTRL, request.destination, request.payload, ap.now.unix)
    assert flow.send(packet) == {"forwarded": 1}
    assert flow.alice.read().status == Status.DONE


def malformed(flow):
    return flow.outgoing()[:-1]


def stale_time(flow):
    return flow.outgoing(age=flow.ap.relay.time_window + 2)


def bad_ephid(flow):
    return flow.outgoing(Sender(Address(AID, b"?" * 16), flow.alice.mac_key))


def wrong_source_aid(flow):
    return flow.outgoing(Sender(Address(AID + 1, flow.sender.address.ephid), flow.alice.mac_key))


def unknown_host(flow):
    accounts.with_suspension(flow.ap.store, accounts.find(flow.ap.store, "alice"), True)
    flow.ap.table.catch_up()
    return flow.outgoing()


def lapsed_lease(flow):
    flow.ap.isp.time += 2 * 86400
    return flow.outgoing()


def bad_mac(flow):
    bob = flow.ap.customer("bob", "198.51.100.11")
    return flow.outgoing(Sender(flow.sender.address, bob.mac_key))


def expired(flow):
    flow.ap.isp.time += 3600
    return flow.outgoing()


def from_receive_only_ephid(flow):
    return flow.outgoing(flow.alice.issue(Kind.RECEIVE)[0].sender)


def data_from_control_ephid(flow):
    control = Address(AID, flow.alice.grant.lease.control_ephid)
    return flow.outgoing(Sender(control, flow.alice.mac_key))


def control_from_data_ephid(flow):
    return flow.outgoing(kind=PacketType.CTRL)


def revoked(flow):
    flow.alice.ask(Op.REVOKE, flow.sender.address.ephid)
    return flow.outgoing()


def replay(flow):
    packet = flow.outgoing()
    flow.send(packet)
    flow.upstream.sent.clear()
    return packet


def replay_after_restart(flow):
    packet = replay(flow)
    flow.ap.start()
    return packet


def no_route(flow):
    flow.upstream.customer.bootstrap(wants_new_hid=True)
    flow.upstream.connect()
    return flow.outgoing()


@pytest.mark.parametrize(
    ("make_packet", "verdict"),
    [
        (malformed, "malformed"),
        (stale_time, "stale_time"),
        (bad_ephid, "bad_ephid"),
        (wrong_source_aid, "wrong_source_aid"),
        (unknown_host, "unknown_host"),
        (lapsed_lease, "unknown_host"),
        (bad_mac, "bad_mac"),
        (expired, "expired"),
        (from_receive_only_ephid, "wrong_kind"),
        (data_from_control_ephid, "wrong_kind"),
        (control_from_data_ephid, "wrong_kind"),
        (revoked, "revoked"),
        (replay, "replay"),
        (replay_after_restart, "replay"),
        (no_route, "no_route"),
    ],
)
def test_a_clients_packet_is_dropped(flow, make_packet, verdict):
    assert flow.send(make_packet(flow)) == {verdict: 1}
    assert flow.upstream.sent == flow.other_upstream.sent == []


def test_a_packet_from_another_address_is_dropped(flow):
    assert flow.send(flow.outgoing(), address="198.51.100.99") == {"wrong_address": 1}


def test_an_upstreams_packet_reaches_the_client_with_the_clients_hop_tag(ap, flow):
    assert flow.receive(flow.incoming()) == {"forwarded": 1}
    (delivered,) = ap.sent
    grant = flow.alice.grant
    assert has_valid_hop_tag(HostKeys.derive(grant.k_ha, grant.mac_algorithm).down, delivered)
    assert Packet.decode(delivered).payload == b"hello"


def test_a_packet_that_bypassed_the_upstreams_router_is_dropped(ap, flow):
    ap.relay.from_upstream(flow.upstream, GRE_HEADER + flow.incoming())
    assert (ap.relay.packets["ingress", "bad_hop_tag"], ap.sent) == (1, [])


def test_an_upstream_reaches_only_the_data_ephids_that_it_issued(ap, flow):
    control = Address(AID, flow.alice.grant.lease.control_ephid)
    assert flow.receive(flow.incoming(Address(AID, b"?" * 16))) == {"bad_ephid": 1}
    assert flow.receive(flow.incoming(control)) == {"bad_ephid": 1}
    assert flow.receive(flow.incoming(), flow.other_upstream) == {"bad_ephid": 1}
    assert ap.sent == []


@pytest.mark.parametrize(
    ("cut_off", "verdict"),
    [(revoked, "revoked"), (unknown_host, "unknown_host"), (lapsed_lease, "unknown_host")],
)
def test_nothing_reaches_a_revoked_ephid_or_a_client_that_is_cut_off(ap, flow, cut_off, verdict):
    cut_off(flow)
    assert (flow.receive(flow.incoming()), ap.sent) == ({verdict: 1}, [])
