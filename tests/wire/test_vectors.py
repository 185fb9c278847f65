"""apnactl writes and reads exactly the frozen bytes."""

import json
from pathlib import Path

import pytest

from apnactl.base.clock import Now
from apnactl.crypto import mac
from apnactl.crypto.ephid import WELL_KNOWN_AA, Contents, EphidCipher, Kind
from apnactl.crypto.primitives import ExchangeKey, SignatureKey
from apnactl.errors import ProtocolError
from apnactl.transport import fragments
from apnactl.transport.handshake import NO_TOKEN, IncomingHandshake, OutgoingHandshake
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.tokens import TokenKey
from apnactl.transport.verified import VerifiedCertificates
from apnactl.wire import bootstrap, control
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.descriptor import Descriptor, KeySet
from apnactl.wire.encapsulation import decapsulate, encapsulate
from apnactl.wire.frames import Frame, FrameType, decode_frames
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.invitation import Invitation
from apnactl.wire.ipv4 import Datagram
from apnactl.wire.packet import Address, Packet, PacketType
from apnactl.wire.shutoff import ShutoffRequest
from tests.vectors import generate
from tests.vectors.generate import EXPIRES, TIME, aes, secret

FROZEN = json.loads(Path(generate.__file__).with_name("wire.json").read_text())
AID_A, AID_B, ROUTER = 0xCB007101, 0xCB007105, 0xC6336401
NOW = Now(0, TIME)
K_HA = secret(5)


def vector(path):
    group, name = path.split(".")
    return bytes.fromhex(FROZEN[group][name])


def keys(number):
    return PrivateKeys(ExchangeKey(secret(number)), SignatureKey(secret(number + 1)))


def credential(name, number):
    return Credential(Certificate.decode(vector(f"certificate.{name}")), keys(number))


CLIENT, PUBLISHED = credential("client", 20), credential("published", 22)
SERVING, MS = credential("serving", 24), credential("ms", 26)
DESCRIPTORS = {d.aid: d for d in (Descriptor.decode(vector(f"descriptor.{n}")) for n in "ab")}
LEASE = control.Lease(vector("ephid.control"), EXPIRES, MS.certificate, MS.certificate)


def between(kind, source, destination, payload):
    ends = source.certificate.address, destination.certificate.address
    return Packet(kind, *ends, payload, TIME, 0xDEADBEEF)


def test_the_generator_still_gives_the_frozen_vectors():
    assert generate.vectors() == FROZEN


def test_sizes():
    sizes = {"ephid.client": 16, "certificate.client": 172, "descriptor.a": 368}
    sizes |= {"session.init": 292, "session.resp": 248}
    assert {name: len(vector(name)) for name in sizes} == sizes


def test_ephid():
    cipher, contents = EphidCipher(secret(1), slot=1), Contents(Kind.DATA, 0x1234567, EXPIRES)
    ephid = cipher.seal(contents, 0x40000001)
    plaintext, iv, two = bytes.fromhex(f"21234567{EXPIRES:08x}"), ephid[8:12], (2).to_bytes(4)
    tag = aes(cipher.k_tag, plaintext + iv + two)[:4]
    pad = aes(cipher.k_enc, iv + tag + two + bytes(4))
    assert ephid == bytes(a ^ b for a, b in zip(plaintext, pad, strict=False)) + iv + tag
    assert cipher.open(ephid) == contents


def test_an_ephid_of_layout_1_opens_only_under_a_key_of_its_time():
    assert EphidCipher(secret(1), 1, 1).open(vector("ephid.client")) == (2, 0x1234567, EXPIRES)
    with pytest.raises(ProtocolError, match="tag"):
        EphidCipher(secret(1), 1).open(vector("ephid.client"))


def test_certificate():
    address = Address(AID_A, vector("ephid.client"))
    issued = Certificate.issue(
        SignatureKey(secret(2)), 7, Kind.DATA, address, EXPIRES, keys(20).public
    )
    assert issued == CLIENT.certificate
    assert len(issued.to_text()) == 240
    assert Certificate.from_text(issued.to_text()) == issued


def test_descriptor():
    signer = SignatureKey(secret(2))
    key_set = KeySet(7, TIME - 60, TIME + 86400, signer.public, ExchangeKey(secret(4)).public)
    aa = Certificate.issue(
        signer, 7, Kind.RECEIVE, Address(AID_A, WELL_KNOWN_AA), EXPIRES, keys(10).public
    )
    unsigned = Descriptor(AID_A, 64496, 3, TIME + 86400, True, 1468, (key_set,), aa)
    assert unsigned.signed_by(SignatureKey(secret(3))).encoded == vector("descriptor.a")
    extended = Descriptor.decode(vector("descriptor.with_extension"))
    assert extended._replace(root_key=b"", encoded=b"") == unsigned


def test_session():
    client, server = Identity.of(CLIENT, bytes(16)), Identity.of(SERVING, bytes(16))
    calling = OutgoingHandshake(
        client, PUBLISHED.certificate, 0x11111111, NO_TOKEN, NOW, ExchangeKey(secret(40))
    )
    assert calling.payload == vector("session.init")

    init = between(PacketType.INIT, CLIENT, PUBLISHED, calling.payload)
    called = IncomingHandshake(init, [PUBLISHED], VerifiedCertificates(DESCRIPTORS.get, 1), NOW)
    token = vector("session.token")
    resp, at_server = called.finish(server, 0x22222222, token, NOW, ExchangeKey(secret(41)))
    assert resp == vector("session.resp")

    answer = between(PacketType.RESP, SERVING, CLIENT, resp)
    at_client, *rest = calling.finish(answer, VerifiedCertificates(DESCRIPTORS.get, 1), NOW)
    assert rest == [token, False, False]
    frames = [Frame(FrameType.IP, 17, b"hello"), Frame(FrameType.PING, 0, b"ping")]
    plaintext = b"".join(frame.encode() for frame in frames)
    assert plaintext == vector("session.frames")
    for name, sender, receiver, ends in (
        ("client_data_0", at_client, at_server, (CLIENT, SERVING)),
        ("client_data_1", at_client, at_server, (CLIENT, SERVING)),
        ("server_data_0", at_server, at_client, (SERVING, CLIENT)),
    ):
        published = vector(f"session.{name}")
        assert_is_padded(Packet.decode(sender.seal(plaintext, NOW.unix)).payload, published)
        assert receiver.open(between(PacketType.DATA, *ends, published), NOW) == frames

    at_client.peer_tokens = TokenKey(secret(60)[:16])
    ends = Address(AID_A, secret(61)[:16]), SERVING.certificate.address
    published = vector("session.client_data_ot_2")
    assert_is_padded(at_client.seal_once(plaintext, *ends), published)
    once = Packet(PacketType.DATA_OT, *ends, published, 0, 0)
    assert at_server.open_numbered(once, 2, NOW) == frames


def assert_is_padded(payload, published):
    """The vectors have no padding, so ours differ from them from where their tag begins."""
    assert payload.startswith(published[:-16])
    assert 72 + len(payload) == 128


def test_early_data():
    frames = decode_frames(vector("session.frames"))
    client, key = Identity.of(CLIENT, bytes(16)), ExchangeKey(secret(40))
    calling = OutgoingHandshake(client, PUBLISHED.certificate, 1, NO_TOKEN, NOW, key, frames)
    assert calling.payload == vector("session.early_init")


def test_icmp():
    error = Icmp.error(IcmpType.TOO_BIG, 1300, vector("packet.between_ases"))
    assert error.encode() == vector("packet.too_big")
    assert Icmp.decode(vector("packet.too_big")).quoted == (
        CLIENT.certificate.address,
        SERVING.certificate.address,
    )


def test_fragments():
    (whole,), pieces = (decode_frames(vector(f"fragments.{n}")) for n in ("whole", "pieces"))
    assert fragments.split(whole, 9) == pieces
    reassembler = fragments.Reassembler()
    assert [reassembler.add("s", piece, 0) for piece in reversed(pieces)] == [None, whole]


def test_header_and_tags():
    host_keys = mac.HostKeys.derive(K_HA)
    packet = between(PacketType.DATA, CLIENT, SERVING, vector("session.client_data_0"))
    from_host = mac.with_mac(host_keys.mac, packet.encode())
    assert from_host == vector("packet.from_host")
    assert mac.with_hop_tag(host_keys.down, from_host) == vector("packet.to_host")

    a, b = ExchangeKey(secret(4)), ExchangeKey(secret(6))
    pair_key = mac.pair_key(a, AID_A, b.public, AID_B, sending=True)
    assert pair_key == vector("packet.pair_key")
    assert pair_key == mac.pair_key(b, AID_B, a.public, AID_A, sending=False)
    assert pair_key != mac.pair_key(b, AID_B, a.public, AID_A, sending=True)
    selected = Packet.decode(from_host)._replace(keysel=mac.keysel(23, 2)).encode()
    assert mac.with_hop_tag(pair_key, selected) == vector("packet.between_ases")
    assert mac.has_valid_mac(host_keys.mac, vector("packet.between_ases"))


@pytest.mark.parametrize("form", ["gre", "udp"])
def test_encapsulation(form):
    packet, frozen = vector("packet.between_ases"), vector(f"packet.in_{form}")
    ports = (int.from_bytes(frozen[20:22]), 4754) if form == "udp" else None
    assert encapsulate(packet, AID_A, AID_B, ports).encode() == frozen
    assert decapsulate(Datagram.decode(frozen)) == packet


def test_shutoff_request():
    request = ShutoffRequest.sign(Packet.decode(vector("packet.to_host")), *SERVING)
    assert request.encode() == vector("packet.shutoff_request")
    assert ShutoffRequest.decode(request.encode()) == request
    request.verify(AID_A, DESCRIPTORS.get, TIME)


def test_bootstrap():
    registry_key, token = ExchangeKey(secret(31)), secret(50)[:18]
    invitation = Invitation(ROUTER, 9755, registry_key.public, token)
    assert invitation.to_text().encode() == vector("bootstrap.invitation")
    assert Invitation.from_text(invitation.to_text()) == invitation

    request = bootstrap.Request(bootstrap.Method.INVITATION, token, 40000, (2, 1), True)
    grant = bootstrap.Grant(True, K_HA, 1, 1468, TIME + 0.25, AID_A, ROUTER, LEASE)
    host = bootstrap.HostSide(ExchangeKey(secret(30)), registry_key.public, ExchangeKey(secret(40)))
    registry = bootstrap.RegistrySide(registry_key, host.step1, ExchangeKey(secret(41)))
    steps = [
        host.step1,
        registry.step2,
        host.step3(registry.step2, request),
        registry.answer(control.Status.DONE, grant.encode()),
    ]
    assert steps == [vector(f"bootstrap.step{n}") for n in (1, 2, 3, 4)]
    assert bootstrap.Request.decode(registry.open(steps[2])) == request
    assert host.finish(steps[3]) == grant


@pytest.mark.parametrize(
    ("name", "op", "is_reply", "body"),
    [
        ("issue", 1, False, control.IssueRequest(Kind.DATA, 0, [keys(20).public]).encode()),
        ("issue_reply", 1, True, CLIENT.certificate.encoded),
        ("renew_reply", 5, True, LEASE.encode()),
        (
            "notice",
            7,
            False,
            control.Notice(1, vector("ephid.client"), SERVING.certificate.address).encode(),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_control(name, op, is_reply, body):
    from_host = name == "issue"
    ends = [Address(AID_A, LEASE.control_ephid), MS.certificate.address][:: 1 if from_host else -1]
    message = control.Message(op, 77, TIME + 0.25, body, is_reply)
    sealed = control.Channel(K_HA, at_host=from_host).seal(message, *ends, bytes(range(12)))
    assert sealed == vector(f"control.{name}")
    packet = Packet(PacketType.CTRL, *ends, sealed, TIME, 0)
    assert control.Channel(K_HA, at_host=not from_host).open(packet) == message
