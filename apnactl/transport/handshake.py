"""INIT and RESP: one round trip from two certificates to a session."""

from collections.abc import Sequence
from contextlib import suppress
from struct import Struct
from typing import NamedTuple

from apnactl.base.clock import Now, wire_time
from apnactl.base.reader import Reader
from apnactl.crypto import noise
from apnactl.crypto.ephid import Kind
from apnactl.crypto.primitives import KEY_SIZE, ExchangeKey, label
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.early_data import EarlyDataGuard
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.session import Session
from apnactl.transport.verified import VerifiedCertificates
from apnactl.wire.certificate import Certificate
from apnactl.wire.frames import Frame, decode_frames, encode_frames
from apnactl.wire.packet import HEADER_SIZE, Address, Packet, addressing

INDEX_SIZE = 4
NO_TOKEN = bytes(16)

_INIT = Struct("!II16s")  # after the certificate: index, time, resume token
_RESP = Struct("!IB3x16s")  # after the certificate: index, flags, resume token
_EARLY_DATA_TAKEN, _RESUMED = 0x01, 0x02
INIT_SIZE = HEADER_SIZE + 292  # without early data


class Established(NamedTuple):
    """What the initiator learns from a RESP."""

    session: Session
    token: bytes
    resumed: bool
    early_data_taken: bool


class OutgoingHandshake:
    """One handshake attempt of an initiator. The constructor builds the INIT's `payload`."""

    def __init__(
        self,
        local: Identity,
        target: Certificate,
        index: int,
        token: bytes,
        now: Now,
        ephemeral: ExchangeKey | None = None,
        early: Sequence[Frame] = (),
    ) -> None:
        self.early = early
        self.local = local
        self.started = now.monotonic
        self.target = target
        self._index = index
        self._noise = noise.Initiation(
            _prologue(local.address, target),
            local.keys.exchange,
            target.keys.exchange,
            local.certificate.encoded
            + _INIT.pack(index, wire_time(now.unix), token)
            + encode_frames(early),
            ephemeral,
        )
        self.payload = self._noise.message

    def finish(self, resp: Packet, verified: VerifiedCertificates, now: Now) -> Established:
        plaintext, transport = self._noise.finish(resp.payload[INDEX_SIZE:])
        reader = Reader(plaintext, "RESP")
        peer = Certificate.read(reader)
        peer_index, flags, token = reader.unpack(_RESP)
        if peer.address.aid != self.target.address.aid:
            raise ProtocolError(
                "the RESP comes from another AS than the one called", Drop.BAD_CERTIFICATE
            )
        _check_source(peer, resp)
        verified.verify(peer, self.target.address, now.unix)
        session = Session(transport, self.local, self._index, peer, peer_index, now)
        return Established(session, token, bool(flags & _RESUMED), bool(flags & _EARLY_DATA_TAKEN))


class IncomingHandshake:
    """A received INIT. The constructor raises ProtocolError unless it is authentic."""

    def __init__(
        self, init: Packet, called: Sequence[Credential], verified: VerifiedCertificates, now: Now
    ) -> None:
        self.called, self._noise = _open_init(init, called)
        reader = Reader(self._noise.payload, "INIT")
        self.peer = Certificate.read(reader)
        self._peer_index, self._time, token = reader.unpack(_INIT)
        self.init = init
        self.early: list[Frame] = []
        self._early_frames = reader.rest()
        self.token: bytes = token
        if self.peer.keys.exchange != self._noise.initiator:
            raise ProtocolError(
                "the INIT was not made with its certificate's key", Drop.BAD_CERTIFICATE
            )
        if self.peer.kind not in (Kind.DATA, Kind.SERVICE):
            raise ProtocolError(
                f"an EphID of kind {self.peer.kind.name} cannot open a session", Drop.WRONG_KIND
            )
        _check_source(self.peer, init)
        verified.verify(self.peer, init.destination, now.unix)

    def take_early_data(self, guard: EarlyDataGuard, now: Now) -> None:
        """Decodes the INIT's frames into `early` if the guard admits them.

        The handshake goes on either way.
        """
        if self._early_frames and guard.admits(self._time, self.init.payload[:KEY_SIZE], now):
            with suppress(ProtocolError):
                self.early = decode_frames(self._early_frames)

    def finish(
        self,
        local: Identity,
        index: int,
        token: bytes,
        now: Now,
        ephemeral: ExchangeKey | None = None,
    ) -> tuple[bytes, Session]:
        """Returns the RESP's payload and the session.

        If `token` is the one that the INIT carried, the RESP says that the connection was resumed.
        """
        flags = (_RESUMED if token == self.token else 0) | (_EARLY_DATA_TAKEN if self.early else 0)
        plaintext = local.certificate.encoded + _RESP.pack(index, flags, token)
        message, transport = self._noise.finish(plaintext, ephemeral)
        session = Session(transport, local, index, self.peer, self._peer_index, now)
        return self._peer_index.to_bytes(INDEX_SIZE) + message, session


def _prologue(initiator: Address, target: Certificate) -> bytes:
    return label("session") + addressing(initiator, target.address) + target.encoded


def _open_init(init: Packet, known: Sequence[Credential]) -> tuple[Credential, noise.Response]:
    for called in known:
        if called.certificate.address == init.destination:
            prologue = _prologue(init.source, called.certificate)
            with suppress(ProtocolError):
                return called, noise.Response(prologue, called.keys.exchange, init.payload)
    raise ProtocolError(
        "the INIT was made for none of this EphID's certificates", Drop.BAD_CIPHERTEXT
    )


def _check_source(peer: Certificate, packet: Packet) -> None:
    if peer.address != packet.source:
        raise ProtocolError(
            "the certificate is not that of the packet's source", Drop.BAD_CERTIFICATE
        )
