"""What a flood leaves for others."""

import itertools

from apnactl.base import limits
from apnactl.crypto.ephid import Kind
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.shares import HostHints, PerAsLimiter
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import Address, Packet


def serve_with(call, hints):
    call.server = Endpoint(lambda _: None, call.descriptors.get, lambda _: None, hints)
    call.listen(call.at_server)


def test_greedy_hosts_leave_half_of_their_ases_burst_to_a_modest_one():
    shares = PerAsLimiter(100, 1000, HostHints(host_of=lambda caller: caller.ephid[0]))
    greedy, modest = [Address(1, bytes([n])) for n in range(5)], Address(1, b"m")
    assert sum(shares.admits(it, 0) for it in greedy * 1000) == 501
    assert sum(shares.admits(it, 1) for it in greedy * 1000) == 100
    assert [shares.admits(modest, 1) for _ in range(11)] == [True] * 10 + [False]


def test_an_as_whose_handshakes_are_slow_gets_fewer(call, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKES_PER_AID", (1024, 64))
    serve_with(call, HostHints(stopwatch=itertools.count(0, 8 / 1024).__next__))
    for _ in range(10):
        call.deliver(call.init(call.a.identity(Kind.DATA)))
    assert len(call.server.connections) == 64 // 16
    call.deliver(call.init(call.b.identity(Kind.DATA)))
    assert len(call.server.connections) == 5


def test_spare_time_is_neither_limited_nor_charged():
    is_idle, caller = [True], Address(1, b"")
    shares = PerAsLimiter(
        1, 2, HostHints(itertools.count().__next__, has_spare_time=lambda: is_idle[0])
    )
    for _ in range(5):
        assert shares.admits(caller, 0)
        with shares.charging_time(caller, 0):
            pass
    is_idle[0] = False
    assert [shares.admits(caller, 0) for _ in range(3)] == [True, True, False]


def test_a_pause_of_the_machine_is_not_charged_in_full():
    shares = PerAsLimiter(100, 100, HostHints(stopwatch=iter((0, 3600)).__next__))
    with shares.charging_time(caller := Address(1, b""), 0):
        assert shares.admits(caller, 0)
    assert shares.available(1, 0) == 90


def test_a_known_host_leaves_room_for_the_connections_of_another(call, monkeypatch):
    monkeypatch.setattr(limits, "MAX_INCOMING_CONNECTIONS", 20)
    modest = call.b.identity(Kind.DATA)
    serve_with(call, HostHints(host_of=lambda caller: int(caller == modest.address)))
    for _ in range(20):
        call.deliver(call.init(call.b.identity(Kind.DATA)))
    assert len(call.server.connections) == 12
    call.deliver(call.init(modest))
    assert len(call.server.connections) == 13


def test_one_ases_sessions_cannot_flush_anothers_fragments(call, monkeypatch):
    call.server.guards["partial_frames"]._limit = 4

    def halves(certifier):
        call.dial(certifier.identity(Kind.DATA)).say(b"hello")
        call.connection.send(Frame(FrameType.IP, 17, bytes(2000)), call.now)
        *_, first, second = map(Packet.decode, call.intercept())
        call.deliver(first)
        return second

    def deliver(packet):  # the client's endpoint calls from both ASes
        is_for_server = packet.destination in (
            call.published.certificate.address,
            call.serving.address,
        )
        (call.server if is_for_server else call.client).receive(packet, call.now)

    monkeypatch.setattr(call, "deliver", deliver)
    honest = halves(call.a)
    for _ in range(8):
        halves(call.b)
    assert len(call.server.guards["partial_frames"]) == 4
    call.deliver(honest)
    assert call.at_server.frames[-1] == bytes(2000)
