"""An EphID for each packet."""

import secrets

import pytest

from apnactl.base import limits
from apnactl.transport.identity import Sender
from apnactl.transport.onetime import OneTimeEphid
from apnactl.wire.packet import Address, PacketType
from tests.support.memory import EPOCH

DATA, DATA_OT = PacketType.DATA, PacketType.DATA_OT


class EphidSupply:
    def __init__(self, aid):
        self.aid, self.is_empty = aid, False

    def take(self):
        sender = Sender(Address(self.aid, secrets.token_bytes(16)), bytes(16))
        return None if self.is_empty else OneTimeEphid(sender, EPOCH + 900)


@pytest.fixture
def once(call):
    call.supply = EphidSupply(1)
    call.dial(supply=call.supply).say(b"first")
    return call


def one_time_packets(call):
    return [packet for _, packet in call.sent if packet.type == DATA_OT]


def test_when_both_ends_choose_it_no_two_packets_share_an_ephid_or_a_token(call):
    call.listener.supply = EphidSupply(2)
    call.dial(supply=EphidSupply(1))
    for _ in range(200):
        call.say(b"question")
        call.answer(b"answer")
    packets = one_time_packets(call)
    marks = [(p.source.ephid, p.destination.ephid, p.payload[:4], p.payload[4:8]) for p in packets]
    assert len({mark for four in marks for mark in four}) == 4 * 400
    assert call.at_client.frames == [b"answer"] * 200


def test_a_caller_cannot_make_a_server_use_it(once):
    once.answer(b"plainly")
    assert once.at_client.frames == [b"plainly"]
    assert {packet.source.aid for packet in one_time_packets(once)} == {1}


def test_nothing_goes_under_the_lasting_ephid_while_there_is_no_other(once):
    once.supply.is_empty = True
    once.say(b"held")
    assert once.at_server.frames == [b"first"]
    once.supply.is_empty = False
    once.client.flush_starved(once.now)
    once.run()
    assert (once.at_server.frames[-1], once.sent[-1][1].type) == (b"held", DATA_OT)


def test_a_packet_counts_once_and_only_from_the_peers_as(once):
    once.loses = lambda packet: True
    once.say(b"second")
    packet = once.last(DATA_OT)
    once.deliver(packet._replace(source=packet.source._replace(aid=3)))
    once.deliver(packet._replace(source=packet.source._replace(ephid=bytes(16))))
    once.deliver(packet)
    once.deliver(packet)
    assert once.at_server.frames == [b"first", b"second"]
    assert len(once.rejections) == 3


@pytest.mark.parametrize(("lost", "handshakes"), [(1023, 1), (1024, 2)])
def test_a_gap_beyond_the_window_takes_a_new_handshake(once, lost, handshakes):
    once.connection.session.sent += lost
    once.say(b"after the gap")
    assert (b"after the gap" in once.at_server.frames) == (handshakes == 1)
    once.run((limits.REKEY_AFTER + 1) * (handshakes - 1))
    once.say(b"later")
    assert once.at_server.frames[-1] == b"later"


def test_it_survives_new_keys_and_leaves_no_tokens_behind(once):
    once.run(500)
    once.say(b"later")
    assert once.at_server.frames == [b"first", b"later"]
    assert len(once.server._table.onetime.tokens) <= 2 * (2 * limits.TOKEN_WINDOW + 1)
    once.connection.close(once.now)
    once.run()
    assert once.server._table.onetime.tokens == {}
