"""The parts of the wire format that carry IPv6, against bytes that are put together here."""

import base64
import zlib
from ipaddress import IPv6Address

import pytest

from apnactl.crypto.primitives import SIGNATURE_SIZE
from apnactl.errors import ProtocolError
from apnactl.router.tables.peering import address_of
from apnactl.wire import ipv6
from apnactl.wire.bootstrap import Grant, Request
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.icmp import Icmp
from apnactl.wire.invitation import Invitation
from tests.fuzz.wire import AS, GRANT, PACKET, REQUEST, SIGNER

ONE, TWO = IPv6Address("2001:db8::1"), IPv6Address("fd00::2")
UNUSABLE = [IPv6Address(it) for it in ("::", "::1", "::ffff:192.0.2.1", "fe80::1", "ff02::1")]


def with_extensions(extensions):
    body = AS.encoded[:22] + len(extensions).to_bytes(2) + AS.encoded[24:-SIGNATURE_SIZE]
    return body + extensions + SIGNER.sign("as", body + extensions)


def test_a_descriptor_gives_its_address_in_an_extension():
    expected = with_extensions(b"\0\6\0\x10" + ONE.packed)
    assert AS._replace(address6=int(ONE)).signed_by(SIGNER).encoded == expected
    after_an_unknown_one = with_extensions(b"\0\x63\0\3new\0\6\0\x10" + TWO.packed)
    assert Descriptor.decode(after_an_unknown_one).address6 == int(TWO)


@pytest.mark.parametrize(
    "extensions",
    [
        b"?",
        b"\0\x63\0\x10" + ONE.packed,
        b"\0\6\0\x11" + ONE.packed,
        b"\0\6\0\4abcd",
        *(b"\0\6\0\x10" + it.packed for it in UNUSABLE),
    ],
)
def test_a_descriptor_with_a_useless_extension_is_taken_without_it(extensions):
    assert Descriptor.decode(with_extensions(extensions))[:-1] == AS[:-1]


def test_a_request_ends_with_the_hosts_address():
    request = REQUEST._replace(address=int(ONE))
    assert request.encode() == REQUEST.encode()[:-4] + ONE.packed
    assert Request.decode(request.encode()) == request


def test_a_grant_lists_the_router_and_the_other_registries_after_the_lease():
    plain = GRANT._replace(router=0, other_registries=()).encode()
    flagged = bytes([plain[0] | 8]) + plain[1:]
    grant = GRANT._replace(router=int(ONE), other_registries=(int(TWO),))
    assert grant.encode() == flagged + ONE.packed + TWO.packed
    assert Grant.decode(grant.encode()) == grant
    for tail in (b"", ONE.packed + bytes(4), *(it.packed for it in UNUSABLE)):
        with pytest.raises(ProtocolError):
            Grant.decode(flagged + tail)


def test_an_invitation_grows_only_for_an_ipv6_address():
    short = Invitation(0xC0000201, 9755, b"k" * 32, b"t" * 18)
    body = b"\xc0\0\2\1\x26\x1b" + b"k" * 32 + b"t" * 18
    for invitation, data, addresses in (
        (short, body, ["192.0.2.1"]),
        (
            short._replace(registry_address6=int(ONE)),
            body + ONE.packed + bytes(4),
            [str(ONE), "192.0.2.1"],
        ),
    ):
        text = "apna1-" + base64.b32encode(data + zlib.crc32(data).to_bytes(4)).decode().lower()
        assert (invitation.to_text(), Invitation.from_text(text)) == (text, invitation)
        assert invitation.addresses == addresses


def test_time_exceeded_names_an_ipv6_router_and_keeps_its_size():
    encoded = Icmp.time_exceeded(int(ONE), PACKET.encode()).encode()
    assert (encoded[:8], encoded[64:]) == (b"\x0b" + bytes(7), ONE.packed)
    error = Icmp.decode(encoded)
    assert (error.router, error.quoted) == (int(ONE), (PACKET.source, PACKET.destination))


def test_the_addresses_of_one_64_count_as_one_client():
    clients = "2001:db8::1", "2001:db8::ffff:0:0:2", "2001:db8:0:1::1", "192.0.2.1", "192.0.2.2"
    first, second, *others = map(ipv6.network_of, clients)
    assert first == second
    assert len({first, *others}) == 4


def test_a_peer_is_sent_to_by_ipv6_only_if_both_ases_have_an_address():
    ours, theirs = AS._replace(address6=int(ONE)), AS._replace(address6=int(TWO))
    pairs = (ours, theirs), (ours, AS), (AS, theirs)
    assert [address_of(*pair) for pair in pairs] == [int(TWO), AS.aid, AS.aid]
