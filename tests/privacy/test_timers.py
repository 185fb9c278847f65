"""No timer ties a host's connections to each other, or an old EphID to a new one."""

from itertools import pairwise

from apnactl.base import limits
from apnactl.crypto.ephid import Kind
from apnactl.transport.connection import CloseReason
from apnactl.transport.onetime import OneTimeEphid, OneTimeEphids
from apnactl.wire.packet import PacketType
from tests.support.memory import EPOCH, Conversation


def calling(count, lifetime=10**5):
    """Returns a network whose client has opened so many connections at one moment."""
    network = Conversation()
    network.spares = lambda: network.a.identity(Kind.DATA)
    for _ in range(count):
        local = network.a.identity(Kind.DATA, lifetime)
        network.dial(local, spare_identity=lambda: network.spares()).say(b"hello")
    return network


def first_inits(network):
    """Returns when each of the client's EphIDs first called."""
    inits = [(it.source, time) for time, it in network.sent if it.type == PacketType.INIT]
    return sorted(dict(reversed(inits)).values())


def test_a_stopping_host_sends_from_one_ephid_only_and_ends_every_connection():
    network = calling(12)
    shared = network.a.identity(Kind.DATA)
    for _ in range(3):
        network.dial(shared).say(b"hello")
    network.sent.clear()
    network.client.close(network.now)
    network.run()
    assert [it.source for _, it in network.sent] == [shared.address] * 3
    assert network.at_client.endings == [CloseReason.CLOSED] * 15
    network.run(limits.REJECT_AFTER + limits.RESUME_TIMEOUT)
    assert network.server.connections == []


def test_rekeying_has_no_period():
    network = calling(1)
    network.run(3000)
    gaps = [later - earlier for earlier, later in pairwise(network.times_of(PacketType.INIT))]
    assert 100 <= min(gaps) < 110 < 150 < max(gaps) <= limits.REKEY_AFTER


def test_a_move_comes_at_any_time_after_the_last_rekey():
    gaps = []
    for _ in range(20):
        network = calling(1, lifetime=900)
        network.run(900)
        _, moved = first_inits(network)
        assert 600 <= moved <= 720
        gaps.append(moved - max(it for it in network.times_of(PacketType.INIT) if it < moved))
    assert min(gaps) < 20 < 60 < max(gaps)


def test_connections_that_must_all_move_do_not_move_as_one():
    network = calling(12)
    for connection in network.client.connections:
        connection.move(network.now)
    network.run(10)
    moves = first_inits(network)[12:]
    assert len(set(moves)) == 12
    assert moves[-1] - moves[0] > limits.MOVE_SPREAD / 2


def test_a_move_waits_for_a_pool_that_must_first_ask_the_ms():
    network = calling(1)
    asked = []

    def slow():
        asked.append(network.time)
        return network.a.identity(Kind.DATA) if network.time > asked[0] + 0.2 else None

    network.spares = slow
    network.connection.move(network.now)
    network.run(10)
    assert network.times_of(PacketType.INIT) == first_inits(network) == [0, asked[-1]]


def test_retries_that_may_move_keep_no_rhythm():
    def retries():
        network = calling(1)
        network.loses = lambda _: True
        network.run(200)
        _, first, *later = network.times_of(PacketType.INIT)
        return [round(it - first, 3) for it in later[:8]]

    assert not set(retries()) & set(retries())


def test_a_flow_that_expires_after_a_move_sends_no_close_from_the_new_ephid():
    closes = []
    for is_used in (False, True):
        network = calling(1)
        network.connection.move(network.now)
        network.run(10)
        if is_used:
            network.say(b"again")
        network.connection.close(network.now)
        closes.append(len(network.intercept()))
    assert closes == [0, 1]


def test_a_new_ephid_starts_with_the_smallest_packets_at_both_ends():
    network = calling(1)
    for _ in range(2 * limits.PROBE_AFTER_PACKETS):
        network.say(bytes(1148))
        network.answer(bytes(1148))
    ends = network.connection, network.at_server.connections[-1]
    assert [it.path.size for it in ends] == [limits.PATH_SIZES[-1]] * 2
    network.connection.move(network.now)
    network.run(10)
    assert [it.path.size for it in ends] == [limits.MIN_PATH_PACKET] * 2


def test_offered_one_time_ephids_do_not_show_when_they_were_fetched():
    network = Conversation()

    class Supply(int):
        def take(self):
            return OneTimeEphid(network.a.identity(Kind.DATA).sender, EPOCH + self)

    (old,), (new,) = (OneTimeEphids(Supply(left)).offer(network.now) for left in (400, 1100))
    assert old.body[16:20] == new.body[16:20]
