"""INIT and RESP: one round trip from two certificates to a session."""

from collections.abc import Sequence
from struct import Struct
from typing import NamedTuple

from apnactl.errors import ProtocolError
from apnactl.protocol import noise
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.clock import Now, wire_time
from apnactl.protocol.crypto import ExchangeKey, label
from apnactl.protocol.descriptor import Descriptors, verify_certificate
from apnactl.protocol.ephid import Kind
from apnactl.protocol.identity import Credential, Identity
from apnactl.protocol.packet import Address, Packet, addressing
from apnactl.protocol.reader import Reader
from apnactl.protocol.session import Session

INDEX_SIZE = 4
NO_TOKEN = bytes(16)

_INIT = Struct("!II16s")  # after the certificate: index, time, resume token
_RESP = Struct("!IB3x16s")  # after the certificate: index, flags, resume token
_RESUMED = 0x02


class Established(NamedTuple):
    session: Session
    token: bytes
    resumed: bool


class OutgoingHandshake:
    """One attempt. `payload` is that of its INIT."""

    def __init__(
        self,
        local: Identity,
        target: Certificate,
        index: int,
        token: bytes,
        now: Now,
        ephemeral: ExchangeKey | None = None,
    ) -> None:
        self.local = local
        self.started = now.monotonic
        self._target = target
        self._index = index
        self._noise = noise.Initiation(
            _prologue(local.address, target),
            local.keys.exchange,
            target.keys.exchange,
            local.certificate.encoded + _INIT.pack(index, wire_time(now.unix), token),
            ephemeral,
        )
        self.payload = self._noise.message

    def finish(self, resp: Packet, descriptors: Descriptors, now: Now) -> Established:
        plaintext, transport = self._noise.finish(resp.payload[INDEX_SIZE:])
        reader = Reader(plaintext, "RESP")
        peer = Certificate.read(reader)
        peer_index, flags, token = reader.unpack(_RESP)
        if peer.address.aid != self._target.address.aid:
            raise ProtocolError("the RESP comes from another AS than the one called")
        _verify_sender(peer, resp, descriptors, now)
        session = Session(transport, self.local, self._index, peer, peer_index, now)
        return Established(session, token, bool(flags & _RESUMED))


class IncomingHandshake:
    """An INIT that proved authentic. Its early frames, if any, are not taken."""

    def __init__(
        self, init: Packet, called: Sequence[Credential], descriptors: Descriptors, now: Now
    ) -> None:
        self._noise = _open_init(init, called)
        reader = Reader(self._noise.payload, "INIT")
        self.peer = Certificate.read(reader)
        self._peer_index, _, token = reader.unpack(_INIT)
        self.token: bytes = token
        if self.peer.keys.exchange != self._noise.initiator:
            raise ProtocolError("the INIT was not made with its certificate's key")
        if self.peer.kind not in (Kind.DATA, Kind.SERVICE):
            raise ProtocolError(f"an EphID of kind {self.peer.kind.name} cannot open a session")
        _verify_sender(self.peer, init, descriptors, now)

    def finish(
        self,
        local: Identity,
        index: int,
        token: bytes,
        now: Now,
        ephemeral: ExchangeKey | None = None,
    ) -> tuple[bytes, Session]:
        """Returns the payload of the RESP. Answering with the INIT's own token means "resumed"."""
        flags = _RESUMED if token == self.token else 0
        plaintext = local.certificate.encoded + _RESP.pack(index, flags, token)
        message, transport = self._noise.finish(plaintext, ephemeral)
        session = Session(transport, local, index, self.peer, self._peer_index, now)
        return self._peer_index.to_bytes(INDEX_SIZE) + message, session


def _prologue(initiator: Address, target: Certificate) -> bytes:
    return label("session") + addressing(initiator, target.address) + target.encoded


def _open_init(init: Packet, called: Sequence[Credential]) -> noise.Response:
    for certificate, keys in called:
        try:
            return noise.Response(_prologue(init.source, certificate), keys.exchange, init.payload)
        except ProtocolError:
            continue
    raise ProtocolError("the INIT was made for none of this EphID's certificates")


def _verify_sender(peer: Certificate, packet: Packet, descriptors: Descriptors, now: Now) -> None:
    if peer.address != packet.source:
        raise ProtocolError("the certificate is not that of the packet's source")
    verify_certificate(peer, descriptors, now.unix)
