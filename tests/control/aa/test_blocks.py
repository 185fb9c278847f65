"""Lasting blocks, as the source's AA counts and its MS grants passes."""

from itertools import pairwise

import pytest

from apnactl.control.aa import blocks, tallies
from apnactl.control.aa.blocks import Blocks
from apnactl.control.peers import trust
from apnactl.crypto.ephid import Kind
from apnactl.store.records import Alias, Destination, Expiring, Tally
from apnactl.wire.blocks import (
    MAX_DESTINATION_EPHIDS,
    Blocked,
    LinkRequest,
    PassRequest,
    decode_destination,
)
from apnactl.wire.control import Lifetime, Notice, NoticeReason, Op, Status
from apnactl.wire.packet import Address, Packet, PacketType
from apnactl.wire.shutoff import AaOp, ShutoffRequest
from tests.support.memory import EPOCH, Certifier

DAY = 86400


@pytest.fixture
def server(s):
    return s.abroad.credential(Kind.RECEIVE, 9 * DAY)


def request(s, server, source=None, signer=None, kind=PacketType.INIT):
    sender = (source or s.alice.issue()[0]).sender
    sender.skew = 0
    packet = sender.packet(kind, server.certificate.address, bytes(292), s.isp.now.unix)
    return ShutoffRequest.sign(Packet.decode(packet), *signer or server)


def shut_off(s, server, times=1, **options):
    for _ in range(times):
        s.isp.time += 1
        assert s.ask(AaOp.SHUTOFF, request(s, server, **options).encode()) == (Status.DONE, b"")


def block(s, server, name="alice"):
    return tallies.running_block(s.isp.store, name, server.certificate.address, s.isp.now.unix)


def is_refused(s, server, source):
    blocks = Blocks(s.isp.provider, s.isp.ms.link.notify)
    return blocks.refuse(s.alice.hid, source.address.ephid, server.certificate.address)


def link(s, *credentials, to=1):
    return s.ask(AaOp.LINK, LinkRequest.sign(credentials, to).encode())[0]


def notices(s, reason):
    opened = (s.alice.channel.open(Packet.decode(it)) for it in s.isp.sent)
    return [n for it in opened if (n := Notice.decode(it.body)).reason == reason]


def ask_for_passes(s, server, *sources):
    body = PassRequest(server.certificate.address, [it.address.ephid for it in sources]).encode()
    assert s.alice.ask(Op.PASS, body).status == Status.DONE


def test_the_third_shutoff_blocks_one_subscriber_from_one_server_and_tells_it(s, server):
    other = s.abroad.credential(Kind.RECEIVE)
    s.isp.customer("bob", "198.51.100.11")
    shut_off(s, server, 2)
    shut_off(s, other, 2)
    assert (block(s, server), block(s, other)) == (None, None)
    shut_off(s, server)
    until = int(s.isp.now.unix) + 600
    assert (block(s, server).until, block(s, other), block(s, server, "bob")) == (until, None, None)
    (notice,) = notices(s, NoticeReason.BLOCKED)
    assert notice.peer == server.certificate.address
    assert Blocked.decode(notice.detail) == (until, [notice.peer.ephid])


def test_each_block_is_longer_up_to_the_longest_and_a_quiet_day_forgets_them(s, server):
    s.isp.apply('blocks.first = "1m"', "blocks.growth = 3", 'blocks.longest = "20m"')
    lengths = []
    for _ in range(5):
        shut_off(s, server, 3)
        lengths.append(block(s, server).until - int(s.isp.now.unix))
        shut_off(s, server, 3)  # flows that were open add nothing
        s.isp.time += lengths[-1] - 3
        assert block(s, server) is None
    assert lengths == [60, 180, 540, 1200, 1200]
    s.isp.store.tidy(s.isp.now.unix + DAY + 1, 0)
    assert s.isp.store.count(Tally) + s.isp.store.count(Destination) == 0


def test_shutoffs_count_only_within_the_window(s, server):
    s.isp.apply('sanctions.window = "20m"')
    for _ in range(4):
        shut_off(s, server)
        s.isp.time += 700
    assert s.isp.store.require(Tally, "alice", *server.certificate.address).blocks == 0


def test_one_ephid_counts_once_even_after_the_operator_has_lifted_the_block(s, server):
    requests = [request(s, server) for _ in range(3)]
    assert [s.send(requests[0]) for _ in range(3)] == [Status.DONE] * 3
    assert block(s, server) is None
    for each in requests:
        s.send(each)
    tallies.lift(s.isp.store, block(s, server))
    for each in requests:
        s.send(each)
    assert block(s, server) is None


def test_a_block_and_its_count_outlast_a_restart_and_a_new_hid(s, server):
    for _ in range(3):
        shut_off(s, server)
        before = s.alice.hid
        s.isp.start()
        s.isp.apply('lifetimes.hid = "1s"')
        s.isp.time += 2
        s.alice.bootstrap()
        assert s.alice.hid != before
    assert is_refused(s, server, s.alice.issue()[0])


def test_one_as_makes_a_bounded_number_of_tallies_and_known_ones_go_on(s, server, monkeypatch):
    monkeypatch.setattr(blocks, "NEW_TALLIES", (0.001, 3))
    s.isp.start()
    shut_off(s, server)
    for _ in range(5):
        shut_off(s, s.abroad.credential(Kind.RECEIVE))
    shut_off(s, server, 2)
    assert (s.isp.store.count(Tally), block(s, server).blocks) == (3, 1)


def test_a_policy_can_turn_blocks_off(s, server):
    s.isp.apply("blocks.after = 0")
    shut_off(s, server, 4)
    assert s.isp.store.count(Tally) == 0


def test_only_a_server_that_was_called_can_bring_a_block_about(s, server):
    transit = Certifier(3)
    trust.trust(s.isp.store, transit.descriptor, EPOCH)
    s.isp.apply('shutoff.by_transit = ["0.0.0.3"]')
    client = s.abroad.credential(Kind.DATA)
    shut_off(s, server, 3, signer=transit.aa)
    shut_off(s, server, 3, signer=s.abroad.aa)
    shut_off(s, s.abroad.aa, 3)
    shut_off(s, server, 3, kind=PacketType.ICMP)
    shut_off(s, s.victim, 3, kind=PacketType.DATA)  # as a server of release 0.1.0 asks
    for _ in range(3):
        serving = s.alice.issue(Kind.SERVE, Lifetime.MEDIUM)[0]
        shut_off(s, client, source=serving, kind=PacketType.DATA)
        shut_off(s, server, source=serving)
    assert (s.isp.store.count(Tally), len(s.revoked)) == (0, 15)


def test_linked_certificates_count_together_and_a_block_follows_them(s, server):
    second, third = (s.abroad.credential(Kind.RECEIVE) for _ in range(2))
    shut_off(s, server)
    assert link(s, server, second) == Status.DONE
    shut_off(s, second, 2)
    assert block(s, server) == block(s, second) is not None
    shut_off(s, third)  # it was called before the link arrived
    assert (block(s, third), link(s, second, third)) == (None, Status.DONE)
    assert block(s, third) == block(s, server)


def test_nobody_links_a_certificate_that_is_not_its_own(s, server):
    shut_off(s, server, 3)
    third_party, elsewhere = s.abroad.credential(Kind.RECEIVE), Certifier(3)
    trust.trust(s.isp.store, elsewhere.descriptor, EPOCH)
    own = s.abroad.credential(Kind.RECEIVE)
    answers = [
        link(s, server, third_party._replace(keys=server.keys)),
        link(s, server._replace(keys=own.keys), own),
        link(s, server, own, to=3),
        link(s, server, s.abroad.credential(Kind.SERVE)),
        link(s, server, elsewhere.credential(Kind.RECEIVE)),
        link(s, server, Certifier(2).credential(Kind.RECEIVE)),
        link(s, server),
    ]
    assert set(answers) == {Status.MALFORMED}
    assert s.isp.store.count(Alias) == 1


def test_a_link_stores_nothing_for_a_stranger_and_little_for_anyone(s, server):
    chain = [server, *(s.abroad.credential(Kind.RECEIVE) for _ in range(20))]
    assert (link(s, *chain[:2]), s.isp.store.count(Alias)) == (Status.DONE, 0)
    shut_off(s, server)
    assert {link(s, *pair) for pair in pairwise(chain)} == {Status.DONE}
    assert s.isp.store.count(Alias) == MAX_DESTINATION_EPHIDS


def test_passes_are_few_and_one_that_is_shut_off_is_never_replaced(s, server):
    s.isp.apply("blocks.passes = 2", 'blocks.first = "3h"')
    shut_off(s, server, 3)
    foreign = s.isp.customer("bob", "198.51.100.11").issue()[0]
    sources = s.alice.issue(count=3)
    ask_for_passes(s, server, foreign, *sources)
    assert [is_refused(s, server, it) for it in sources] == [False, False, True]
    shut_off(s, server, source=sources[0])
    s.isp.time += 3600
    sources = s.alice.issue(count=2)
    ask_for_passes(s, server, *sources)
    assert [is_refused(s, server, it) for it in sources] == [False, True]


def test_a_pass_is_for_one_destination(s, server):
    accomplice = s.abroad.credential(Kind.RECEIVE)
    shut_off(s, server, 3)
    shut_off(s, accomplice, 3)
    ask_for_passes(s, accomplice, source := s.alice.issue()[0])
    assert [is_refused(s, it, source) for it in (accomplice, server)] == [False, True]


def test_an_access_point_is_told_of_each_shutoff_and_blocked_only_after_many(s, server):
    s.isp.apply("blocks.after_at_access_point = 5")
    assert s.alice.ask(Op.ACCESS_POINT).status == Status.DONE
    shut_off(s, server, 4)
    successor = s.abroad.credential(Kind.RECEIVE)
    link(s, server, successor)
    assert block(s, server) is None
    *shutoffs, update = notices(s, NoticeReason.DESTINATION)
    assert {it.own_ephid for it in shutoffs} == set(s.revoked)
    assert [Address(2, it) for it, _ in decode_destination(update.detail)] == [
        it.certificate.address for it in (server, successor)
    ]
    shut_off(s, successor)
    assert block(s, server)


def listed(s):
    """Returns each EphID with the destination under which the routers would block it."""
    return sorted((it.ephid, of.id) for of in s.isp.store.scan(Destination) for it in of.ephids)


@pytest.mark.parametrize("shutoffs_at_older", [1, 3])
def test_a_late_link_leaves_no_block_for_which_open_flows_get_no_pass(s, server, shutoffs_at_older):
    newer = s.abroad.credential(Kind.RECEIVE)
    shut_off(s, server, shutoffs_at_older)
    shut_off(s, newer, 3)
    running = block(s, newer)
    assert link(s, server, newer) == Status.DONE
    assert block(s, server) == block(s, newer) == running
    assert listed(s) == sorted((it.ephid, it.destination) for it in s.isp.store.scan(Alias))


def test_an_access_point_hears_of_a_destination_that_has_taken_over_its_own(s, server):
    assert s.alice.ask(Op.ACCESS_POINT).status == Status.DONE
    newer = s.abroad.credential(Kind.RECEIVE)
    shut_off(s, server)
    shut_off(s, newer, source=s.isp.customer("bob", "198.51.100.11").issue()[0])
    s.isp.sent.clear()
    link(s, server, newer)
    assert len(decode_destination(notices(s, NoticeReason.DESTINATION)[-1].detail)) == 2


def test_an_alias_lasts_as_long_as_a_block_and_no_longer_than_its_destination(s):
    s.isp.apply('blocks.first = "40d"', 'blocks.longest = "40d"')
    store, called = s.isp.store, Address(2, bytes(range(16)))
    for number in range(3):
        ephids = [Expiring(called.ephid, EPOCH + 90 * DAY)]
        tallies.count(store, "alice", bytes([number]) * 16, 2, ephids, EPOCH)
    store.tidy(EPOCH + 39 * DAY, 0)
    assert tallies.running_block(store, "alice", called, EPOCH + 39 * DAY)
    store.tidy(EPOCH + 42 * DAY, 0)
    assert store.count(Alias) + store.count(Destination) == 0
