"""Data in an INIT, and the guards against its replay."""

import pytest

from apnactl.base import limits
from apnactl.transport.early_data import EarlyDataGuard
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import PacketType

INIT, RESP, DATA = PacketType.INIT, PacketType.RESP, PacketType.DATA


def start_server(call, age=20):
    call.server.early_data = EarlyDataGuard(call.now)
    call.run(age)


@pytest.mark.parametrize(
    ("client_sends", "server_takes", "round_trips"),
    [(False, False, 1), (False, True, 1), (True, False, 1), (True, True, 0)],
)
def test_round_trips_before_data_can_leave(call, client_sends, server_takes, round_trips):
    if server_takes:
        start_server(call)
    crossings = []
    call.at_server.frame_received = lambda *_: crossings.append([p.type for _, p in call.sent])
    call.dial(early_data=client_sends).say(b"hello", seconds=5)
    assert crossings == [[INIT, RESP, DATA] if round_trips else [INIT]]


def test_a_replayed_init_delivers_nothing_again(call):
    start_server(call)
    call.dial(early_data=True).say(b"pay")
    for _ in range(3):  # at once, at the end of the window, and when it is forgotten
        call.deliver(call.last(INIT))
        call.run(limits.EARLY_DATA_WINDOW - 0.1)
    call.deliver(call.last(INIT))
    assert call.at_server.frames == [b"pay"]


@pytest.mark.parametrize(("delay", "frames"), [(9, [b"pay"]), (10, [])])
def test_an_init_that_was_held_back_delivers_nothing(call, delay, frames):
    start_server(call)
    call.loses = lambda packet: True
    call.dial(early_data=True).say(b"pay")
    held = call.last(INIT)
    call.run(delay)
    call.deliver(held)
    assert call.at_server.frames == frames


def test_a_server_that_has_just_started_may_have_forgotten_and_takes_none(call):
    start_server(call, age=19)
    call.loses = lambda packet: packet.type == DATA
    call.dial(early_data=True).say(b"pay")
    assert call.at_server.frames == []
    call.loses = lambda packet: False
    call.run(1)
    assert call.at_server.frames == [b"pay"]


def test_a_guard_that_is_full_takes_no_more(call, monkeypatch):
    monkeypatch.setattr(limits, "MAX_EARLY_INITS", 2)
    start_server(call)
    guard, time = call.server.early_data, int(call.now.unix)
    assert [guard.admits(time, key, call.now) for key in (b"a", b"b", b"c", b"a")] == [1, 1, 0, 0]


def test_the_answer_is_at_most_three_times_the_init_until_the_caller_confirms(call):
    start_server(call)
    call.loses = lambda packet: packet.type == DATA and packet.source.aid == 1 and call.time == 20
    call.dial(early_data=True).say(b"ask")
    for _ in range(10):
        call.server.connections[0].send(Frame(FrameType.IP, 17, bytes(200)), call.now)
    call.run()
    answered = sum(len(p.encode()) for _, p in call.sent if p.source.aid == 2)
    assert 2 < answered / len(call.last(INIT).encode()) <= 3
    call.run(1)
    assert len(call.at_client.frames) == 10


def test_what_does_not_fit_the_init_follows_in_order(call):
    start_server(call)
    call.dial(early_data=True)
    bodies = [b"a" * 800, b"b" * 800, b"c"]
    for body in bodies:
        call.connection.send(Frame(FrameType.IP, 17, body), call.now)
    call.run()
    assert call.at_server.frames == bodies
    assert 800 < len(call.last(INIT).encode()) <= limits.MIN_PATH_PACKET


@pytest.mark.parametrize("is_copied", [False, True])
def test_data_that_was_taken_is_not_sent_again_when_the_resp_is_lost(call, is_copied):
    start_server(call)
    call.loses = lambda packet: packet.type == RESP
    call.dial(early_data=True).say(b"pay")
    call.loses = lambda packet: False
    if is_copied:
        call.deliver(call.last(INIT))
    call.say(b"next", seconds=5)
    assert call.at_server.frames == [b"pay", b"next"]


@pytest.mark.parametrize("reason", ["just started", "full"])
def test_data_that_was_declined_is_not_taken_from_a_later_copy(call, monkeypatch, reason):
    start_server(call, age=19 if reason == "just started" else 20)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_EARLY_INITS", 0 if reason == "full" else 1)
        call.dial(early_data=True).say(b"pay", seconds=2)
    call.deliver(call.last(INIT))
    assert call.at_server.frames == [b"pay"]
