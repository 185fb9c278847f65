"""CTRL: requests and replies between a host and its AS's management service."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from struct import Struct
from typing import NamedTuple, Self

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from apnactl.base.clock import wire_time
from apnactl.base.reader import Reader
from apnactl.crypto import primitives
from apnactl.crypto.ephid import EPHID_SIZE, Kind, parse_kind
from apnactl.errors import ProtocolError
from apnactl.wire.certificate import CERTIFICATE_SIZE, Certificate
from apnactl.wire.packet import Address, Packet, PacketType, associated_data

MAX_ISSUE_COUNT = 6
MAX_BARE_COUNT = 64
MAX_REVOKE_COUNT = 64
MAX_STRIKES_LISTED = 48
LEASE_SIZE = EPHID_SIZE + 4 + 2 * CERTIFICATE_SIZE

_CHANNEL_LABELS = primitives.label("ctrl up"), primitives.label("ctrl down")
_REPLY = 0x80
_HEAD = Struct("!BBHII")
_KEYS = Struct("!32s32s")
_NOTICE = Struct("!B16sI16s")
_STRIKE = Struct("!16sI")


class Op(IntEnum):
    ISSUE = 1
    ISSUE_BARE = 2
    CERTIFY = 3
    REVOKE = 4
    RENEW = 5
    DESCRIPTOR = 6
    NOTICE = 7
    STRIKES = 8
    PASS = 9
    ACCESS_POINT = 10


class Status(IntEnum):
    DONE = 0
    MALFORMED = 1
    REFUSED = 2
    TRY_LATER = 3
    UNKNOWN_OP = 4
    OWN_ADDRESS = 5  # only from a registry: the host has an address of the AS's services


class RetryReason(IntEnum):
    """The body of a TRY_LATER reply, which an older AS leaves empty."""

    QUOTA = 1
    BUSY = 2
    STORE = 3
    TABLE_FULL = 4
    ROUTERS = 5
    PROVIDER = 6
    RADIUS = 7
    PASSWORDS = 8
    FAULT = 9
    DISCOVERY = 10

    @classmethod
    def explain(cls, body: bytes) -> str:
        """Returns the reason in a reply's body as a clause for an error message."""
        return _EXPLANATIONS.get(int.from_bytes(body[:1]), "it gives no reason")


_EXPLANATIONS: dict[int, str] = {
    RetryReason.QUOTA: "the subscriber is over its quota",
    RetryReason.BUSY: "it has too many requests",
    RetryReason.STORE: "it cannot write to its store",
    RetryReason.TABLE_FULL: "a table of its router is full",
    RetryReason.ROUTERS: "one of its routers has not applied the change yet",
    RetryReason.PROVIDER: "the access point's provider is unreachable, or has told it to try later",
    RetryReason.RADIUS: "no RADIUS server answers it",
    RetryReason.PASSWORDS: "too many wrong passwords have come from this address",
    RetryReason.FAULT: "it has a fault, which its log names",
    RetryReason.DISCOVERY: "it is still looking for the keys of this or other ASes",
}


class Lifetime(IntEnum):
    """The lifetime class of an EphID. The AS's policy gives each class its duration."""

    SHORT = 0
    MEDIUM = 1
    LONG = 2
    PUBLISHED = 3


class NoticeReason(IntEnum):
    REVOKED = 1
    PAIR_BLOCKED = 2
    ICMP = 3
    BOOTSTRAP = 4  # an access point has moved the host to another provider
    BLOCKED = 5
    DESTINATION = 6  # to an access point, which counts shutoffs for each client


class Message(NamedTuple):
    """The plaintext of a CTRL packet. A reply repeats the `op` and `id` of its request."""

    op: int
    id: int
    unix: float
    body: bytes = b""
    is_reply: bool = False
    status: int = Status.DONE

    def reply(self, status: Status, unix: float, body: bytes = b"") -> "Message":
        return Message(self.op, self.id, unix, body, True, status)

    def encode(self) -> bytes:
        op = self.op | _REPLY if self.is_reply else self.op
        milliseconds = int(self.unix % 1 * 1000)
        return _HEAD.pack(op, self.status, milliseconds, self.id, wire_time(self.unix)) + self.body

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if len(data) < _HEAD.size:
            raise ProtocolError("the control message is cut short")
        op, status, milliseconds, ident, seconds = _HEAD.unpack_from(data)
        unix = seconds + milliseconds / 1000
        return cls(op & ~_REPLY, ident, unix, data[_HEAD.size :], bool(op & _REPLY), status)


class Channel:
    """Encrypts and decrypts CTRL payloads at one end, with keys derived from k_HA."""

    def __init__(self, k_ha: bytes, *, at_host: bool) -> None:
        up, down = map(AESGCM, primitives.kdf_each(k_ha, _CHANNEL_LABELS))
        self._send, self._receive = (up, down) if at_host else (down, up)

    def seal(
        self, message: Message, source: Address, destination: Address, nonce: bytes | None = None
    ) -> bytes:
        associated = associated_data(PacketType.CTRL, source, destination)
        return primitives.seal(self._send, message.encode(), associated, nonce)

    def open(self, packet: Packet) -> Message:
        associated = associated_data(PacketType.CTRL, packet.source, packet.destination)
        return Message.decode(primitives.unseal(self._receive, packet.payload, associated))


class IssueRequest(NamedTuple):
    """The body of ISSUE, which asks for one certified EphID for each pair of keys."""

    kind: Kind
    lifetime: Lifetime
    keys: Sequence[tuple[bytes, bytes]]  # each an exchange key and a signature key

    def encode(self) -> bytes:
        keys = b"".join(exchange + signature for exchange, signature in self.keys)
        return bytes((self.kind, self.lifetime, len(self.keys))) + keys

    @classmethod
    def decode(cls, data: bytes) -> Self:
        kind, lifetime, count = _issue_head(data[:3])
        if len(data) != 3 + count * _KEYS.size:
            raise ProtocolError("the ISSUE request has the wrong length for its count")
        return cls(kind, lifetime, list(_KEYS.iter_unpack(data[3:])))


@cache  # it stays small, as only 144 heads are valid and errors are not cached
def _issue_head(head: bytes) -> tuple[Kind, Lifetime, int]:
    kind, lifetime, count = Reader(head, "ISSUE request").take(3)
    if lifetime > max(Lifetime) or not 1 <= count <= MAX_ISSUE_COUNT:
        raise ProtocolError(f"the ISSUE request's lifetime {lifetime} or count {count} is invalid")
    return parse_kind(kind), Lifetime(lifetime), count


def decode_certificates(data: bytes) -> list[Certificate]:
    reader = Reader(data, "list of certificates")
    return [Certificate.decode(chunk) for chunk in reader.chunks(CERTIFICATE_SIZE)]


def encode_strikes(strikes: list[tuple[bytes, int]]) -> bytes:
    """Encodes strikes, each of which is an EphID and the AID that asked for its shutoff."""
    return b"".join(_STRIKE.pack(*strike) for strike in strikes)


def decode_strikes(data: bytes) -> list[tuple[bytes, int]]:
    return list(map(_STRIKE.unpack, Reader(data, "list of strikes").chunks(_STRIKE.size)))


class Lease(NamedTuple):
    """A host's control EphID and the certificates of its AS's services.

    It is the reply to RENEW, and a part of the bootstrap's grant.
    """

    control_ephid: bytes
    expires: int
    ms: Certificate
    dns: Certificate

    def encode(self) -> bytes:
        return self.control_ephid + self.expires.to_bytes(4) + self.ms.encoded + self.dns.encoded

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "lease")
        ephid, expires = reader.take(EPHID_SIZE), reader.integer(4)
        return cls(ephid, expires, Certificate.read(reader), Certificate.read(reader))


class Notice(NamedTuple):
    """The body of NOTICE, by which an AS tells a host what happened to one of its EphIDs."""

    reason: int
    own_ephid: bytes
    peer: Address  # its EphID is all zero if that whole AS is meant
    detail: bytes = b""  # an ICMP error, or what `blocks` defines

    def encode(self) -> bytes:
        return _NOTICE.pack(self.reason, self.own_ephid, *self.peer) + self.detail

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "notice")
        reason, own_ephid, *peer = reader.unpack(_NOTICE)
        return cls(reason, own_ephid, Address(*peer), reader.rest())
