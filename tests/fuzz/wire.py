"""Targets for the messages of the wire format."""

from apnactl.crypto.ephid import WELL_KNOWN_AA, Kind
from apnactl.crypto.mac import with_hop_tag
from apnactl.crypto.primitives import SIGNATURE_SIZE, ExchangeKey, SignatureKey
from apnactl.router import errors, layout
from apnactl.transport import fragments
from apnactl.wire import bootstrap, control, ethernet, ipv4, ipv6
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.descriptor import Descriptor, KeySet, verify_certificate
from apnactl.wire.encapsulation import decapsulate, encapsulate, encapsulate6
from apnactl.wire.frames import Frame, FrameType, decode_frames, encode_frames
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.invitation import Invitation
from apnactl.wire.ipv4 import Datagram
from apnactl.wire.packet import Address, Packet, PacketType
from apnactl.wire.shutoff import ShutoffRequest
from tests.fuzz.target import as_argument, joined, no_refusal, pieces_of, target
from tests.support.memory import EPOCH

# Fixed keys, so that an input means the same in every process.
KEYS = PrivateKeys(ExchangeKey(b"x" * 32), SignatureKey(b"s" * 32))
SIGNER, REGISTRY = SignatureKey(b"a" * 32), ExchangeKey(b"r" * 32)
END = EPOCH + 900

PACKET = Packet(PacketType.DATA, Address(1, b"s" * 16), Address(2, b"d" * 16), bytes(24), EPOCH, 7)
HOST = Certificate.issue(SIGNER, 0, Kind.DATA, PACKET.destination, END, KEYS.public)
AA = Certificate.issue(SIGNER, 0, Kind.RECEIVE, Address(2, WELL_KNOWN_AA), END, KEYS.public)
KEY_SETS = tuple(KeySet(n, EPOCH - n, END, SIGNER.public, REGISTRY.public) for n in range(2))
AS = Descriptor(2, 64496, 1, END, True, 1468, KEY_SETS, AA).signed_by(SIGNER)
LEASE = control.Lease(b"c" * 16, END, HOST, AA)
GRANT = bootstrap.Grant(True, b"k" * 32, 1, 1468, EPOCH + 0.5, 2, 3, LEASE, True, (4, 5))
REQUEST = bootstrap.Request(1, b"token", 4754, (1, 2), True, 9)
NEAR6, FAR6 = 0x20010DB8 << 96 | 1, 0x20010DB8 << 96 | 2
TOO_BIG = Icmp.error(IcmpType.TOO_BIG, 1300, PACKET.encode())


def round_trip(kind, data):
    """Reserved bits may be lost on the way, and nothing else."""
    value = kind.decode(data)
    with no_refusal():
        again = kind.decode(value.encode())
    if "unix" in value._fields:  # a float, of which the wire has milliseconds modulo 2^32 s
        assert abs((again.unix - value.unix + 1) % 2**32 - 1) < 0.0011
        again = again._replace(unix=value.unix)
    assert again == value
    return value


def text_round_trip(value):
    with no_refusal():
        assert type(value).from_text(value.to_text()) == value


@target(*(encapsulate(PACKET.encode(), 1, 2, ports).encode() for ports in (None, (1, 4754))))
def packet(data):
    inner = decapsulate(round_trip(Datagram, data))
    assert Packet.decode(inner).encode() == inner


IN_IPV6 = encapsulate6(PACKET.encode(), NEAR6, FAR6, (1, 4754))


@target(
    *(bytes(12) + tags + b"\x86\xdd" + IN_IPV6 for tags in (b"", b"\x88\xa8\0\1\x81\0\0\2")),
    bytes(12) + b"\x86\xdd" + ipv6.encode(NEAR6, FAR6, ipv6.FRAGMENT, b"\x11\0\0\1" + bytes(20)),
)
def ipv6_frame(data):
    datagram = ipv6.decode(data[ethernet.find_ip(data)[1] :])
    if datagram.protocol != ipv6.FRAGMENT:
        with no_refusal():
            assert ipv6.decode(ipv6.encode(*datagram[:5]))[:5] == datagram[:5]


@target(
    encode_frames([Frame(FrameType.IP, 17, bytes(9)), Frame(FrameType.CLOSE)]) + bytes(3),
    joined(*(it.encode() for it in fragments.split(Frame(FrameType.IP, 6, bytes(1100)), 1))),
)
def frames(data):
    reassembler = fragments.Reassembler()
    for plaintext in pieces_of(data):
        found = decode_frames(plaintext)
        encoded = encode_frames(found)
        assert plaintext[: len(encoded) + 1] in (encoded, encoded + b"\0")
        for frame in found:
            if frame.type == FrameType.FRAG and (whole := reassembler.add(0, frame, 0)):
                assert whole.type != FrameType.FRAG
                assert decode_frames(whole.encode()) == [whole]


@target(HOST.encoded, AA.encoded)
def certificate(data):
    value = Certificate.decode(data)
    text_round_trip(value)
    verify_certificate(value, {2: AS}.get, EPOCH)
    assert value in (HOST, AA)


@target(
    *(it.encoded[:-SIGNATURE_SIZE] for it in (AS, AS._replace(address6=FAR6).signed_by(SIGNER)))
)
def descriptor(data):
    """It is signed here, or no mutation would get past the signature."""
    value = Descriptor.decode(data + SIGNER.sign("as", data))
    text_round_trip(value)
    assert value.current_key_set(EPOCH) in (None, *value.key_sets)
    with no_refusal():
        assert value.signed_by(SIGNER)._replace(encoded=value.encoded) == value


@target(HOST.to_text().encode(), AS.to_text().encode())
def armour(data):
    text = as_argument(data)
    text_round_trip((Descriptor if "-as" in text else Certificate).from_text(text))


@target(
    *(Invitation(1, 9755, REGISTRY.public, b"t" * 18, it).to_text().encode() for it in (0, FAR6))
)
def invitation(data):
    text_round_trip(Invitation.from_text(as_argument(data)))


@target(
    REQUEST.encode(), *(REQUEST._replace(credential=b"", address=it).encode() for it in (0, NEAR6))
)
def bootstrap_request(data):
    round_trip(bootstrap.Request, data)


@target(GRANT.encode(), GRANT._replace(router=NEAR6, other_registries=(FAR6,)).encode())
def bootstrap_grant(data):
    round_trip(bootstrap.Grant, data)


def _host_side():
    return bootstrap.HostSide(KEYS.exchange, REGISTRY.public, ExchangeKey(b"e" * 32))


def _registry_side(step1):
    return bootstrap.RegistrySide(REGISTRY, step1, ExchangeKey(b"f" * 32))


def _four_steps():
    host = _host_side()
    registry = _registry_side(host.step1)
    return (
        host.step1,
        registry.step2,
        host.step3(registry.step2, REQUEST),
        registry.answer(control.Status.DONE, GRANT.encode()),
    )


STEPS = _four_steps()


@target(*STEPS)
def bootstrap_steps(data):
    """The input takes the place of the step that it claims to be."""
    steps = [data if n == bootstrap.step_of(data) else it for n, it in enumerate(STEPS, 1)]
    host, registry = _host_side(), _registry_side(steps[0])
    host.step3(steps[1], REQUEST)
    assert (registry.open(steps[2]), host.finish(steps[3])) == (REQUEST.encode(), GRANT)
    assert tuple(steps) == STEPS


ISSUE = control.IssueRequest(Kind.DATA, control.Lifetime.SHORT, [KEYS.public] * 2)


@target(
    *(
        control.Message(op, 1, EPOCH + 0.25, body, is_reply).encode()
        for op, is_reply, body in (
            (control.Op.ISSUE, False, ISSUE.encode()),
            (control.Op.ISSUE, True, HOST.encoded + AA.encoded),
            (control.Op.RENEW, True, LEASE.encode()),
            (control.Op.NOTICE, False, control.Notice(3, *HOST.address[1:], AA.address).encode()),
            (control.Op.STRIKES, True, control.encode_strikes([(b"e" * 16, 2)] * 2)),
        )
    )
)
def control_message(data):
    message = round_trip(control.Message, data)
    body = message.body
    match message.op, message.is_reply:
        case control.Op.ISSUE, False:
            assert control.IssueRequest.decode(body).encode() == body
        case control.Op.ISSUE, True:
            assert b"".join(it.encoded for it in control.decode_certificates(body)) == body
        case control.Op.RENEW, True:
            round_trip(control.Lease, body)
        case control.Op.NOTICE, False:
            assert control.Notice.decode(body).encode() == body
        case control.Op.STRIKES, True:
            assert control.encode_strikes(control.decode_strikes(body)) == body


@target(TOO_BIG.encode(), Icmp(IcmpType.ECHO, 1, bytes(72)).encode())
def icmp(data):
    message = round_trip(Icmp, data)
    if message.is_error:
        assert b"".join(it.ephid for it in message.quoted) == message.data[24:56]


HOP_KEY = b"h" * 16
PEERS = {PACKET.destination.aid.to_bytes(4): layout.PEER.pack(key=HOP_KEY)}
SENT = with_hop_tag(HOP_KEY, PACKET._replace(payload=bytes(80)).encode())


@target(
    *(
        bytes([kind, code, 0, 0, 5, 0]) + encapsulate(SENT, 1, 2, ports).encode()
        for kind, code in ((3, 1), (3, 4), (11, 0))
        for ports in (None, (1, 4754))
    )
)
def transit_error(data):
    """The checksum is put in here."""
    message = data[:2] + (-ipv4.word_sum(data) % 0xFFFF).to_bytes(2) + data[2:]
    error = errors.from_transit(Datagram(3, 1, ipv4.ICMP, message).encode(), PEERS, EPOCH)
    assert round_trip(Icmp, error.encode()).quoted == (PACKET.source, PACKET.destination)


@target(
    *(
        bytes([kind, 0, 0, 0, 0, 0, 5, 0]) + encapsulate6(SENT, NEAR6, FAR6, (1, 4754))
        for kind in (1, 2, 3)
    )
)
def transit_error6(data):
    error = errors.from_transit6(data, FAR6, PEERS, EPOCH)
    assert round_trip(Icmp, error.encode()).quoted == (PACKET.source, PACKET.destination)


SHUTOFFS = [ShutoffRequest.sign(PACKET, requester, KEYS) for requester in (HOST, AA)]


@target(*(it.encode() for it in SHUTOFFS))
def shutoff(data):
    request = ShutoffRequest.decode(data)
    assert request.encode() == data
    request.verify(1, {2: AS}.get, EPOCH)
    assert request in SHUTOFFS
