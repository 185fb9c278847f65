"""Everything that an AS stores. Times are Unix seconds, and IPv4 addresses are integers."""

from typing import ClassVar, Literal

import msgspec

from apnactl.protocol.ephid import HID_BITS
from apnactl.protocol.identity import StoredCredential
from apnactl.protocol.limits import EVIDENCE_MAX_AGE


class Record(msgspec.Struct, frozen=True):
    KIND: ClassVar[str]
    KEY: ClassVar[tuple[str, ...]] = ()  # the fields that identify it; none if there is only one
    SECRET_KEY: ClassVar[bool] = False  # whether those fields tell something about a subscriber

    @classmethod
    def key_for(cls, *fields: object) -> str:
        """With fewer fields than `KEY` has, this is a prefix of the keys that begin with them."""
        return "".join(f"{f.hex() if isinstance(f, bytes) else f}/" for f in fields)

    @property
    def key_fields(self) -> tuple[object, ...]:
        return tuple(getattr(self, name) for name in self.KEY)

    @property
    def delete_at(self) -> int | None:
        return None


class SecretKeySet(msgspec.Struct, frozen=True):
    id: int
    signing: bytes
    pair: bytes


class Authority(Record, frozen=True):
    """The AS itself: its descriptor, and the secrets behind the keys in it."""

    KIND = "authority"
    descriptor: bytes
    key_sets: list[SecretKeySet]
    aa_credentials: list[StoredCredential]  # newest first
    registry_key: bytes
    replay_key: bytes


class EphidKey(Record, frozen=True):
    KIND = "ephid-key"
    KEY = ("slot",)
    slot: int
    generation: int
    k_a: bytes


class IvCounter(Record, frozen=True):
    """Every counter below `next` was leased to some process, and is never used again."""

    KIND = "iv-counter"
    KEY = ("generation",)
    generation: int
    next: int


class Peer(Record, frozen=True):
    KIND = "peer"
    KEY = ("aid",)
    aid: int
    descriptor: bytes


class Subscriber(Record, frozen=True):
    KIND = "subscriber"
    KEY = ("name",)
    SECRET_KEY = True
    name: str
    created: int
    token_hash: bytes  # of the latest invitation
    token_used: bool = False
    host_key: bytes | None = None
    hid: int | None = None


class Login(Record, frozen=True):
    """Finds the subscriber for a host's public key or for the hash of an invitation's token."""

    KIND = "login"
    KEY = ("credential",)
    SECRET_KEY = True
    credential: bytes
    subscriber: str


class Host(Record, frozen=True):
    """The paper's `host_info`."""

    KIND = "host"
    KEY = ("hid",)
    hid: int
    subscriber: str | None  # None for the AS's own services
    k_ha: bytes
    mac_algorithm: int
    address: int
    created: int
    lease_end: int
    udp_port: int = 0
    control_ephid: bytes = b""

    @classmethod
    def key_for(cls, *fields: object) -> str:
        """The HID's bits, lowest first: hosts that would share a router's slot share a prefix."""
        return "".join(f"{hid:0{HID_BITS}b}"[::-1] for hid in fields)


class Occupant(Record, frozen=True):
    """Which host holds an address."""

    KIND = "occupant"
    KEY = ("address",)
    SECRET_KEY = True
    address: int
    hid: int


class Binding(Record, frozen=True):
    """Whose an HID is or was. While this exists, the HID is not given out again."""

    KIND = "binding"
    KEY = ("hid",)
    hid: int
    subscriber: str | None
    address: int
    created: int
    retired: int | None = None
    keep_until: int | None = None

    @property
    def delete_at(self) -> int | None:
        return self.keep_until


class RetiredKey(Record, frozen=True):
    """Kept while evidence can still arrive, so that a host cannot escape by bootstrapping again."""

    KIND = "retired-key"
    KEY = ("hid",)
    hid: int
    k_ha: bytes
    mac_algorithm: int
    retired: int

    @property
    def delete_at(self) -> int:
        return self.retired + EVIDENCE_MAX_AGE


class Services(Record, frozen=True):
    """The host that the MS and the AA run as. It receives for the well-known AA EphID."""

    KIND = "services"
    hid: int
    credentials: dict[str, list[StoredCredential]]  # by service, newest first


class Revocation(Record, frozen=True):
    """An entry of the paper's `revoked_ids`."""

    KIND = "revocation"
    KEY = ("ephid",)
    ephid: bytes
    hid: int
    expires: int
    time: int
    cause: Literal["shutoff", "operator", "host"]
    requester_aid: int | None = None

    @property
    def delete_at(self) -> int:
        return self.expires


class BlockedPair(Record, frozen=True):
    KIND = "blocked-pair"
    KEY = ("ephid", "peer_aid", "peer_ephid")
    ephid: bytes
    peer_aid: int
    peer_ephid: bytes
    expires: int
    time: int

    @property
    def delete_at(self) -> int:
        return self.expires


class AuditEntry(Record, frozen=True):
    KIND = "audit"
    KEY = ("number",)
    number: int
    time: int
    user: str
    action: str
    subject: str
    reason: str
