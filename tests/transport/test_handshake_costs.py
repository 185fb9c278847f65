"""The work that handshakes save: keys that are made ahead, and signatures that are checked once."""

import pytest

from apnactl.base import limits
from apnactl.base.clock import Now
from apnactl.crypto.ephid import Kind
from apnactl.crypto.primitives import KEY_SIZE, ExchangeKey, SignatureKey
from apnactl.errors import ProtocolError
from apnactl.transport.ephemeral_keys import EphemeralKeys
from apnactl.transport.handshake import INDEX_SIZE
from apnactl.transport.verified import VerifiedCertificates
from apnactl.wire.certificate import Certificate
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import Packet, PacketType


@pytest.fixture
def checked(monkeypatch):
    """The certificates whose signatures have been checked."""
    seen, check = [], Certificate.check_signature
    monkeypatch.setattr(
        Certificate, "check_signature", lambda *it: (seen.append(it[0]), check(*it))
    )
    return seen


@pytest.fixture
def made(monkeypatch):
    """The public halves of the X25519 keys that have been generated."""
    keys, generate = [], ExchangeKey.generate

    def record():
        keys.append((key := generate()).public)
        return key

    monkeypatch.setattr(ExchangeKey, "generate", record)
    return keys


def ephemeral_keys(call):
    starts = {PacketType.INIT: 0, PacketType.RESP: INDEX_SIZE}
    return [it.payload[starts[it.type] :][:KEY_SIZE] for _, it in call.sent if it.type in starts]


def test_both_sides_use_keys_that_were_made_ahead_and_none_twice(made, call):
    call.dial().say(b"first", 0.1)
    for _ in range(20):
        ready = set(made)
        call.dial().say(b"hello", 0.1)
        assert set(ephemeral_keys(call)[-2:]) <= ready
    assert len(set(ephemeral_keys(call))) == 42


def test_no_key_from_before_a_restore_is_used(made, call):
    call.dial().say(b"first", 0.1)
    copied = set(made)
    call.client.discard_keys(call.now)
    call.server.discard_keys(call.now)
    call.dial().say(b"hello")
    assert call.at_server.frames[-1] == b"hello"
    assert not copied & set(ephemeral_keys(call)[2:])


@pytest.mark.parametrize("later", [Now(11, 0), Now(0, 11)])
def test_spare_keys_grow_old_by_either_clock(made, later):
    keys = EphemeralKeys(lambda _: None)
    keys.refill(Now(0, 0))
    spares = set(made)
    assert keys.take(Now(9, 9)).public in spares
    assert keys.take(later).public not in spares


def test_no_certificate_is_verified_twice(checked, call):
    callers = [call.a.identity(Kind.DATA) for _ in range(2)]
    for caller in callers:
        call.dial(caller).say(b"hello", 2 * limits.REKEY_AFTER)
    assert len(call.times_of(PacketType.RESP, 2)) > 4
    assert checked == [callers[0].certificate, call.serving.certificate, callers[1].certificate]


def test_a_known_certificate_still_needs_its_time_and_its_key(call):
    verified = VerifiedCertificates(call.descriptors.get, 4)
    known, called, unix = (
        call.a.credential(Kind.DATA).certificate,
        call.serving.address,
        call.now.unix,
    )
    verified.verify(known, called, unix)
    with pytest.raises(ProtocolError, match="expired"):
        verified.verify(known, called, known.expires)
    (key_set,) = call.a.descriptor.key_sets
    replaced = key_set._replace(signing_key=SignatureKey.generate().public)
    for key_sets, why in ((), "no current key"), ((replaced,), "does not verify"):
        call.descriptors[1] = call.a.descriptor._replace(key_sets=key_sets)
        for _ in range(2):
            with pytest.raises(ProtocolError, match=why):
                verified.verify(known, called, unix)


def test_the_memory_is_bounded_and_apart_for_each_name(checked, call):
    verified = VerifiedCertificates(call.descriptors.get, 2)
    a, b, c = (call.a.credential(Kind.DATA).certificate for _ in range(3))
    for certificate in (a, b, a, c, a, b):
        verified.verify(certificate, call.serving.address, call.now.unix)
    verified.verify(b, call.published.certificate.address, call.now.unix)
    assert checked == [a, b, c, b, b]


def test_a_responder_takes_a_packet_in_a_replaced_session_only_for_a_while(talking):
    old = talking.connection.session
    late = []
    for body in (b"in time", b"too late"):
        talking.connection.send(Frame(FrameType.IP, 17, body), talking.now)
        late += map(Packet.decode, talking.intercept())
    talking.connection.move(talking.now)
    while talking.connection.session is old:
        talking.run(1)
    for packet in late:
        talking.run(limits.RETIRE_AFTER - 2)
        talking.deliver(packet)
    assert talking.at_server.frames == [b"hello", b"in time"]


def test_many_due_timers_leave_turns_for_reading_answers(call):
    for _ in range(40):
        call.dial()
    assert call.client.run_timers(call.now) <= call.now.monotonic
    assert len(call.intercept()) == 16
    call.run()
    assert len(call.server.connections) == 24
