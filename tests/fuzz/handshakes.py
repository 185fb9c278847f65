"""Targets for what an INIT and a RESP hold. It is sealed here, or no mutation would be read."""

from unittest import mock

from apnactl.base.clock import Now
from apnactl.crypto import noise
from apnactl.transport import handshake
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.verified import VerifiedCertificates
from apnactl.wire.frames import Frame, FrameType, encode_frames
from apnactl.wire.packet import Packet, PacketType
from tests.fuzz.target import target
from tests.fuzz.wire import AA, AS, HOST, KEYS
from tests.support.memory import EPOCH

NOW = Now(0, EPOCH)
PROLOGUE = handshake._prologue(HOST.address, AA)
CALLER = Identity.of(Credential(HOST, KEYS), bytes(16))
ADMITS_ALL = mock.Mock(admits=lambda *_: True)

AFTER_CERTIFICATE = bytes(range(24))
EARLY = encode_frames([Frame(FrameType.IP, 17, bytes(9))])


@target(HOST.encoded + AFTER_CERTIFICATE, HOST.encoded + AFTER_CERTIFICATE + EARLY)
def init(data):
    sealed = noise.Initiation(PROLOGUE, KEYS.exchange, KEYS.public.exchange, data, None).message
    packet = Packet(PacketType.INIT, HOST.address, AA.address, sealed, EPOCH, 0)
    incoming = handshake.IncomingHandshake(
        packet, [Credential(AA, KEYS)], VerifiedCertificates({2: AS}.get, 1), NOW
    )
    incoming.take_early_data(ADMITS_ALL, NOW)
    assert incoming.peer == HOST
    assert data[len(HOST.encoded + AFTER_CERTIFICATE) :].startswith(encode_frames(incoming.early))


@target(HOST.encoded + AFTER_CERTIFICATE)
def resp(data):
    outgoing = handshake.OutgoingHandshake(CALLER, AA, 1, handshake.NO_TOKEN, NOW)
    sealed, _ = noise.Response(PROLOGUE, KEYS.exchange, outgoing.payload).finish(data, None)
    payload = bytes(handshake.INDEX_SIZE) + sealed
    packet = Packet(PacketType.RESP, HOST.address, HOST.address, payload, EPOCH, 0)
    assert (
        outgoing.finish(packet, VerifiedCertificates({2: AS}.get, 1), NOW).session.peer_address
        == HOST.address
    )
