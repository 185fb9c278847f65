"""Echoes, errors and the search for the path's MTU."""

import pytest

from apnactl.base import limits
from apnactl.crypto.ephid import Kind
from apnactl.transport.connection import CloseReason
from apnactl.wire.frames import FRAME_HEADER_SIZE
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Address, Packet, PacketType

ROUTER = Address(2, b"r" * 16)
ECHO = Icmp(IcmpType.ECHO, 7, bytes(range(72)))


def icmp(source, destination, message):
    return Packet(PacketType.ICMP, source, destination, message.encode(), 0, 0)


def error_about(packet, meaning, parameter=0):
    return icmp(ROUTER, packet.source, Icmp.error(meaning, parameter, packet.encode()))


def stream(call, seconds):
    """Returns the size of the largest packet that arrived in the last second."""
    for _ in range(10 * seconds):
        call.say(bytes(1300), seconds=0.1)
    return max(len(p.encode()) for at, p in call.sent if at > call.time - 1 and not call.loses(p))


def test_only_a_published_ephid_answers_an_echo_and_from_its_serving_one(talking):
    caller, published = talking.a.identity(Kind.DATA).address, talking.published.certificate.address
    talking.deliver(icmp(caller, talking.serving.address, ECHO))
    talking.deliver(icmp(ROUTER, talking.connection.local.address, ECHO))
    talking.deliver(icmp(caller, published, ECHO._replace(data=bytes(71))))
    talking.deliver(icmp(caller, published, ECHO._replace(type=IcmpType.ECHO_REPLY)))
    talking.deliver(icmp(caller, published, ECHO))
    talking.run()
    (reply,) = (packet for _, packet in talking.sent if packet.type == PacketType.ICMP)
    assert (reply.source, reply.destination) == (talking.serving.address, caller)
    assert Icmp.decode(reply.payload) == ECHO._replace(type=IcmpType.ECHO_REPLY)


def test_echoes_are_rate_limited(call):
    for _ in range(500):
        call.deliver(icmp(Address(1, bytes(16)), call.published.certificate.address, ECHO))
    call.run()
    assert len(call.sent) == limits.ECHOES_PER_EPHID[1]


def test_unreachable_ends_a_call_at_once_but_not_a_connection(talking):
    talking.deliver(error_about(talking.last(PacketType.DATA), IcmpType.UNREACHABLE))
    talking.say(b"goes on", seconds=2)
    assert (talking.at_client.endings, talking.at_server.frames[-1]) == ([], b"goes on")
    talking.loses = lambda packet: True
    talking.dial().run()
    talking.deliver(error_about(talking.last(PacketType.INIT), IcmpType.UNREACHABLE))
    assert talking.at_client.endings == [CloseReason.UNREACHABLE]


def test_an_error_counts_only_if_it_quotes_what_was_lately_sent(talking):
    data = talking.last(PacketType.DATA)
    true = error_about(data, IcmpType.TOO_BIG, 1300)
    talking.deliver(true._replace(destination=talking.a.identity(Kind.DATA).address))
    talking.deliver(error_about(data._replace(destination=ROUTER), IcmpType.TOO_BIG, 1300))
    talking.run(limits.ICMP_MAX_DELAY + 1)
    talking.deliver(true)
    assert (len(talking.rejections), talking.connection.path.limit) == (3, 1460)


@pytest.mark.parametrize(
    ("claimed", "limit"), [(1459, 1360), (1359, 1248), (0, 1248), (9000, 1460)]
)
def test_too_big_lowers_the_size_of_one_connection_and_within_bounds(talking, claimed, limit):
    first = talking.connection
    talking.dial().say(b"another")
    talking.deliver(error_about(talking.last(PacketType.DATA), IcmpType.TOO_BIG, claimed))
    assert (talking.connection.path.limit, first.path.limit) == (limit, 1460)


@pytest.mark.parametrize(
    ("largest", "found"), [(1248, 1248), (1359, 1248), (1360, 1360), (1459, 1360), (1468, 1460)]
)
def test_probing_finds_a_listed_size_for_a_silent_path_and_loses_no_data(talking, largest, found):
    talking.loses = lambda packet: len(packet.encode()) > largest
    assert stream(talking, 12) <= largest
    assert talking.connection.path.size == found
    assert len(talking.at_server.frames) == 1 + 120


def test_only_a_connection_that_has_sent_many_full_packets_probes(talking):
    def sizes():
        return {len(packet.encode()) for _, packet in talking.sent}

    full = bytes(talking.connection.room - FRAME_HEADER_SIZE)
    for _ in range(limits.PROBE_AFTER_PACKETS):
        talking.say(b"small", seconds=0.1)
        talking.say(full)
    assert max(sizes()) == limits.MIN_PATH_PACKET
    talking.say(full)
    assert max(sizes()) == talking.connection.path.size == 1460


def test_a_path_that_narrows_and_widens_again_is_followed(talking):
    assert stream(talking, 8) >= 1400
    talking.loses = lambda packet: len(packet.encode()) > 1256
    stream(talking, 6)
    arrived = len(talking.at_server.frames)
    stream(talking, 10)
    assert len(talking.at_server.frames) == arrived + 100
    talking.loses = lambda packet: False
    talking.run(limits.RAISE_PATH_AFTER)
    assert stream(talking, 2) >= 1400
