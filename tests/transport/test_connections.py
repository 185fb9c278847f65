"""Handshakes, sessions and their timers."""

import pytest

from apnactl.base import limits
from apnactl.crypto.ephid import Kind
from apnactl.transport.connection import CloseReason
from apnactl.transport.identity import Identity
from apnactl.wire.frames import FRAME_HEADER_SIZE, Frame, FrameType
from apnactl.wire.packet import Packet, PacketType
from tests.support.memory import Certifier, Recorder

REKEYED = limits.REKEY_AFTER + 1
INIT, RESP, DATA = PacketType.INIT, PacketType.RESP, PacketType.DATA


def test_data_follows_one_round_trip_and_the_answer_comes_from_the_serving_ephid(talking):
    assert [p.type for _, p in talking.sent] == [INIT, RESP, DATA, DATA]
    assert (talking.at_server.frames, talking.at_client.frames) == ([b"hello"], [b"hi"])
    assert talking.last(INIT).destination == talking.published.certificate.address
    assert talking.last(RESP, 2).source == talking.serving.address
    assert len(talking.last(RESP, 2).payload) < len(talking.last(INIT).payload)


def test_inits_are_retried_afresh_until_the_caller_gives_up(call):
    call.loses = lambda packet: True
    call.dial().run(60)
    assert call.times_of(INIT) == [0, 1, 2.5, 4.75, 8.125]
    assert len({packet.payload[:32] for _, packet in call.sent}) == 5
    assert call.at_client.endings == [CloseReason.NO_ANSWER]


def test_an_urgent_call_does_not_back_off(call):
    call.loses = lambda packet: True
    call.dial(is_urgent=True).run(60)
    assert call.times_of(INIT) == list(range(10))


@pytest.mark.parametrize(("delay", "frames"), [(4.9, [b"hello"]), (5.1, [])])
def test_an_earlier_attempt_stays_valid_for_five_seconds(call, delay, frames):
    call.loses = lambda packet: packet.type == RESP
    call.dial().say(b"hello")
    first = call.last(RESP, 2)
    call.run(delay)
    call.deliver(first)
    call.run()
    assert call.at_server.frames == frames


def test_a_forged_resp_leaves_the_attempt_as_it_was(call):
    call.loses = lambda packet: packet.type == RESP
    call.dial().say(b"hello")
    resp = call.last(RESP, 2)
    call.deliver(resp._replace(payload=resp.payload[:-1] + bytes([resp.payload[-1] ^ 1])))
    call.deliver(resp)
    call.run()
    assert call.rejections == ["the ciphertext is not authentic"]
    assert call.at_server.frames == [b"hello"]


@pytest.mark.parametrize("lost", [True, False])
def test_the_first_data_is_repeated_until_answered_and_arrives_once(call, lost):
    call.loses = lambda packet: lost and packet.type == DATA and call.time == 0
    call.dial().say(b"hello", seconds=60)
    assert call.at_server.frames == [b"hello"]
    assert call.times_of(DATA) == [0, 1, 1]
    assert call.times_of(DATA, 2) == [1]


def test_a_responder_sends_nothing_before_the_first_data_and_then_forgets(call):
    call.deliver(call.init(call.a.identity(Kind.DATA)))
    call.server.connections[0].send(Frame(FrameType.IP), call.now)
    call.run(limits.CONNECT_TIMEOUT)
    assert [packet.type for _, packet in call.sent] == [RESP]
    assert call.server.connections == []


def test_an_idle_connection_rekeys_every_100_to_160_seconds_and_stays_the_same(talking):
    talking.say(b"later", seconds=500)
    talking.say(b"much later")
    assert 4 <= len(talking.times_of(INIT)) <= 6
    assert talking.at_server.frames == [b"hello", b"later", b"much later"]
    assert set(talking.at_server.connections) == set(talking.server.connections)
    assert len(talking.server.connections) == 1


def test_packets_of_the_last_session_are_taken_until_its_keys_are_three_minutes_old(talking):
    talking.loses = lambda packet: talking.time == 0 or packet.type == DATA
    held = []
    for body in (b"in time", b"too late"):
        talking.say(body)
        held.append(talking.last(DATA))
    talking.run(179)
    talking.deliver(held[0])
    talking.run(1)
    talking.deliver(held[1])
    assert talking.at_server.frames == [b"hello", b"in time"]


def test_silence_brings_a_ping_after_ten_seconds_and_a_handshake_after_five_more(talking):
    talking.loses = lambda packet: packet.type == DATA and talking.time < 15
    talking.say(b"lost", seconds=20)
    assert talking.times_of(DATA) == [0, 0, 10, 11, 12, 13, 14, 15]
    assert talking.times_of(INIT) == [0, 15]
    assert talking.at_client.endings == []


def test_a_connection_outlasts_an_outage_longer_than_its_keys(talking):
    talking.loses = lambda packet: talking.time < 400
    talking.run(390)
    talking.say(b"queued", seconds=20)
    assert talking.at_server.frames == [b"hello", b"queued"]
    assert len(set(talking.at_server.connections)) == 1


def test_both_ends_give_up_on_a_peer_that_is_gone(talking):
    talking.loses = lambda packet: True
    talking.run(500)
    assert talking.at_client.endings == talking.at_server.endings == [CloseReason.NO_ANSWER]
    assert talking.client.connections == talking.server.connections == []


def test_worn_keys_are_replaced_and_spent_ones_are_not_used(talking):
    worn = talking.connection.session
    worn.sent = limits.REKEY_AFTER_PACKETS
    talking.say(b"worn")
    assert talking.connection.session is not worn
    worn.sent = limits.REJECT_AFTER_PACKETS
    assert not worn.can_send(talking.now)


def test_a_connection_moves_to_a_new_ephid_before_its_own_expires(call):
    first, spare = call.a.identity(Kind.DATA, lifetime=400), call.a.identity(Kind.DATA)
    call.dial(first, spare_identity=lambda: spare).say(b"one", seconds=600)
    call.say(b"two")
    assert max(time for time, packet in call.sent if packet.source == first.address) < 400
    assert call.last(DATA).source == spare.address
    assert call.at_server.connections == [call.server.connections[0]] * 2


def test_a_peer_that_was_shut_off_cannot_resume(talking):
    talking.server.connections[0].abandon(CloseReason.SHUT_OFF, talking.now)
    talking.say(b"unheard", seconds=20)
    assert talking.at_client.endings == [CloseReason.FORGOTTEN]
    assert talking.at_server.frames == [b"hello"]
    assert talking.server.connections == []


def test_a_token_is_honoured_only_at_the_ephid_first_called(talking):
    other = talking.b.credential(Kind.RECEIVE)
    talking.listen(Recorder(), other)
    talking.connection.target = other.certificate
    talking.run(REKEYED)
    assert talking.at_client.endings == [CloseReason.FORGOTTEN]


def test_close_ends_both_sides(talking):
    talking.connection.close(talking.now)
    talking.run(1000)
    assert talking.at_server.endings == [CloseReason.CLOSED_BY_PEER]
    assert max(time for time, _ in talking.sent) == 0


def test_a_replayed_init_does_not_disturb_the_connection(talking):
    talking.run(REKEYED)
    talking.deliver(talking.last(INIT))
    talking.answer(b"still here")
    assert talking.at_client.frames[-1] == b"still here"


def test_a_servers_evidence_is_the_init_of_the_confirmed_session_and_never_a_replay(talking):
    first, (responder,) = talking.last(INIT), talking.server.connections
    assert responder.evidence == (first.encode(), talking.published)
    talking.run(REKEYED)
    second = talking.last(INIT)
    talking.deliver(first)
    talking.say(b"more")
    assert responder.evidence == (second.encode(), talking.published)
    assert talking.server.callers_at(second.destination.ephid, second.source) == [responder]
    assert Packet.decode(talking.connection.evidence[0]).type == DATA


def test_data_counts_once_and_only_between_its_sessions_ephids(talking):
    data, stranger = talking.last(DATA), talking.a.identity(Kind.DATA).address
    talking.deliver(data)
    talking.deliver(data._replace(source=stranger))
    talking.deliver(data._replace(destination=talking.published.certificate.address))
    assert talking.rejections == [
        "the packet was seen before",
        "the packet's EphIDs are not its session's",
        "the packet belongs to no session",
    ]


def test_large_frames_travel_in_pieces_that_fit(talking):
    largest = talking.connection.room - FRAME_HEADER_SIZE
    sizes = [largest, largest + 1, 0xFFFF]
    for size in sizes:
        talking.say(bytes(size))
    assert [len(frame) for frame in talking.at_server.frames[1:]] == sizes
    assert max(len(packet.encode()) for _, packet in talking.sent) == limits.MIN_PATH_PACKET


def _with_anothers_certificate(call):
    victim, own = call.a.identity(Kind.DATA), call.a.identity(Kind.DATA)
    return victim._replace(keys=own.keys)


@pytest.mark.parametrize(
    ("caller", "reason"),
    [
        (lambda call: call.a.identity(Kind.DATA, lifetime=0), "expired"),
        (lambda call: call.a.identity(Kind.SERVE), "cannot open a session"),
        (lambda call: Certifier(1).identity(Kind.DATA), "signature does not verify"),
        (lambda call: Certifier(3).identity(Kind.DATA), "no current key of AS"),
        (_with_anothers_certificate, "not made with its certificate's key"),
    ],
)
def test_a_caller_with_a_bad_certificate_gets_no_answer(call, caller, reason):
    call.deliver(call.init(caller(call)))
    call.run()
    assert reason in call.rejections[0]
    assert (call.sent, call.server.connections) == ([], [])


def test_a_caller_must_show_the_certificate_of_its_own_ephid(call):
    real, claimed = call.a.identity(Kind.DATA), call.a.identity(Kind.DATA).address
    lying = real._replace(certificate=real.certificate._replace(address=claimed))
    call.deliver(call.init(lying))
    assert call.rejections == ["the certificate is not that of the packet's source"]


def test_an_answer_from_another_as_is_refused(call):
    call.serving = Identity.of(call.a.credential(Kind.SERVE), bytes(16))
    call.dial().run()
    assert call.rejections == ["the RESP comes from another AS than the one called"]


def test_only_published_ephids_answer(talking):
    talking.deliver(talking.init(talking.a.identity(Kind.DATA), target=talking.serving.certificate))
    assert talking.rejections == ["the EphID is not listening"]


def test_an_init_is_tried_against_each_certificate_of_the_ephid(call):
    ephid = call.published.certificate.address.ephid
    call.listener.credentials.insert(0, call.b.credential(Kind.RECEIVE, ephid=ephid))
    call.dial().say(b"hello")
    assert call.at_server.frames == [b"hello"]


def test_one_ephid_cannot_flood_a_server_with_handshakes(call):
    flooder = call.a.identity(Kind.DATA)
    for _ in range(50):
        call.deliver(call.init(flooder))
    assert len(call.server.connections) == limits.HANDSHAKES_PER_EPHID[1]
    call.dial().say(b"honest")
    assert call.at_server.frames == [b"honest"]


def test_a_full_server_refuses_new_connections_and_keeps_the_old(talking):
    talking.server.guards["incoming_connections"].size = 1
    talking.deliver(talking.init(talking.a.identity(Kind.DATA)))
    talking.run(200)
    talking.say(b"kept")
    assert talking.rejections == ["there is no room for another connection"]
    assert talking.at_server.frames[-1] == b"kept"


def test_neither_one_ephid_nor_one_as_can_take_all_the_room(call, monkeypatch):
    call.server.guards["incoming_connections"].size = 8
    monkeypatch.setattr(limits, "MAX_CONNECTIONS_PER_EPHID", 2)
    for expected in (2, 4, 6, 6):
        greedy = call.a.identity(Kind.DATA)
        for _ in range(5):
            call.deliver(call.init(greedy))
        assert len(call.server.connections) == expected
    call.deliver(call.init(call.b.identity(Kind.DATA)))
    assert len(call.server.connections) == 7
    call.run(limits.CONNECT_TIMEOUT)
    call.deliver(call.init(greedy))
    assert len(call.server.connections) == 1


def test_a_packet_full_of_pings_gets_one_pong(talking):
    session = talking.connection.session
    pings = Frame(FrameType.PING, 0, b"ping").encode() * 150
    talking.deliver(Packet.decode(session.seal(pings, talking.now.unix)))
    talking.run()
    assert len(talking.times_of(DATA, 2)) == 2


def test_a_connection_follows_its_server_to_a_new_certificate(talking):
    old, new = talking.published, talking.b.credential(Kind.RECEIVE)
    talking.listener.credentials = [new, old]
    talking.server.listeners[new.certificate.address.ephid] = talking.listener
    talking.run(REKEYED)  # the first announcement is missed, and the next session repeats it
    del talking.server.listeners[old.certificate.address.ephid]
    talking.run(300)
    talking.say(b"still here")
    assert talking.last(INIT).destination == new.certificate.address
    assert talking.at_server.connections == talking.server.connections * 2


@pytest.mark.parametrize(
    "successor",
    [
        lambda it: it.a.credential(Kind.RECEIVE),
        lambda it: it.b.credential(Kind.SERVE),
        lambda it: Certifier(2).credential(Kind.RECEIVE),
    ],
    ids=["of another AS", "not receive-only", "forged"],
)
def test_a_false_successor_is_not_called(talking, successor):
    frame = Frame(FrameType.NEW_CERT, 0, successor(talking).certificate.encoded)
    talking.server.connections[0].send(frame, talking.now)
    talking.run(REKEYED)
    assert len(talking.rejections) == 1
    assert talking.last(INIT).destination == talking.published.certificate.address


def test_both_ends_have_one_channel_binding_that_new_keys_do_not_change(talking):
    first = talking.connection.binding
    talking.run(REKEYED)
    assert first == talking.connection.binding == talking.server.connections[0].binding
    talking.dial().say(b"another", seconds=2)
    assert len(talking.connection.binding) == 32
    assert talking.connection.binding != first


def test_a_connection_resumes_after_its_machine_slept_past_its_keys(talking):
    talking.time = 290
    talking.say(b"awake")
    assert talking.times_of(INIT) == [0, 290]
    assert talking.at_server.connections == talking.server.connections * 2
