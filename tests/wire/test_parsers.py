"""Whatever the bytes, a parser returns or raises ProtocolError."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.errors import ProtocolError
from apnactl.wire import bootstrap, control
from apnactl.wire.certificate import Certificate
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.frames import Frame, decode_frames
from apnactl.wire.invitation import Invitation
from apnactl.wire.ipv4 import Datagram
from apnactl.wire.packet import Packet
from apnactl.wire.shutoff import ShutoffRequest
from tests.wire.test_vectors import LEASE, vector

SAMPLES = {
    Packet.decode: vector("packet.from_host"),
    Certificate.decode: vector("certificate.client"),
    Descriptor.decode: vector("descriptor.with_extension"),
    ShutoffRequest.decode: vector("packet.shutoff_request"),
    Datagram.decode: vector("packet.in_udp"),
    control.Lease.decode: LEASE.encode(),
    control.IssueRequest.decode: bytes([2, 0, 1]) + bytes(64),
    control.Notice.decode: bytes(37),
    control.Message.decode: bytes(12),
    bootstrap.Request.decode: bootstrap.Request(1, b"token", 0, (1,)).encode(),
    bootstrap.Grant.decode: bytes(51) + LEASE.encode(),
}


def name(parser):
    return parser.__self__.__name__


@pytest.mark.parametrize("parser", SAMPLES, ids=name)
def test_every_truncation_is_refused(parser):
    sample = SAMPLES[parser]
    assert parser(sample)
    for length in range(len(sample)):
        with pytest.raises(ProtocolError):
            parser(sample[:length])


@pytest.mark.parametrize("parser", SAMPLES, ids=name)
@given(at=st.integers(0, 400), junk=st.binary(max_size=8), removed=st.integers(0, 8))
def test_damage_is_refused_or_read_as_the_same_type(parser, at, junk, removed):
    sample = SAMPLES[parser]
    at %= len(sample)
    with suppress(ProtocolError):
        assert isinstance(parser(sample[:at] + junk + sample[at + removed :]), parser.__self__)


def test_no_byte_of_a_descriptor_can_change():
    sample = vector("descriptor.with_extension")
    for at in range(len(sample)):
        with pytest.raises(ProtocolError):
            Descriptor.decode(sample[:at] + bytes([sample[at] ^ 1]) + sample[at + 1 :])


@pytest.mark.parametrize("kind", [Certificate, Descriptor, Invitation])
@given(prefix=st.sampled_from(["", "apna1-", "v=apna1 ", "v=apna1-as "]), text=st.text())
def test_other_text_is_refused(kind, prefix, text):
    with pytest.raises(ProtocolError):
        kind.from_text(prefix + text)


def test_an_invitation_survives_mail_but_not_a_typing_error():
    text = vector("bootstrap.invitation").decode()
    mangled = f" {text[:50].upper()}\r\n  {text[50:]}\n"
    assert Invitation.from_text(mangled) == Invitation.from_text(text)
    for at in range(len("apna1-"), len(text)):
        with pytest.raises(ProtocolError, match="typing error"):
            Invitation.from_text(text[:at] + ("b" if text[at] == "a" else "a") + text[at + 1 :])


def test_padding_ends_the_frames_and_an_overrun_voids_them():
    first = Frame(200, 1, b"abc")
    assert decode_frames(first.encode() + b"\0\xff\xff") == [first]
    for overrun in (b"\1", b"\1\0\0\2x"):
        with pytest.raises(ProtocolError, match="overruns"):
            decode_frames(first.encode() + overrun)
