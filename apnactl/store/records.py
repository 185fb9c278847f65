"""All that an AS or access point stores. Times are Unix seconds, and IPv4 addresses integers."""

from typing import ClassVar, Literal, NamedTuple

import msgspec

from apnactl.base.limits import EVIDENCE_MAX_AGE
from apnactl.crypto.ephid import HID_BITS, Kind
from apnactl.defaults import ROLES
from apnactl.policy import DEFAULT_CLASS
from apnactl.transport.identity import StoredCredential

KINDS: dict[str, type["Record"]] = {}

_HID_FORMAT = f"0{HID_BITS}b"


class Record(msgspec.Struct, frozen=True):
    KIND: ClassVar[str]
    KEY: ClassVar[tuple[str, ...]] = ()  # the fields that identify it; none if there is only one
    SECRET_KEY: ClassVar[bool] = False  # whether those fields tell something about a subscriber

    def __init_subclass__(cls) -> None:
        KINDS[cls.KIND] = cls

    @classmethod
    def key_for(cls, *fields: object) -> str:
        """With fewer fields than `KEY` has, this is a prefix of the keys that begin with them."""
        return "".join([f"{f.hex() if isinstance(f, bytes) else f}/" for f in fields])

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


class Proposal(msgspec.Struct, frozen=True):
    """A descriptor that awaits the root's signature, and the secrets that are new in it."""

    draft: bytes
    key_set: SecretKeySet
    aa_credential: StoredCredential


class AppliedPolicy(Record, frozen=True):
    KIND = "policy"
    text: str
    earlier_ephids_until: int = 0  # the latest expiry that any earlier policy could give


class Authority(Record, frozen=True):
    """The AS itself: its descriptor, and the secrets behind the keys in it."""

    KIND = "authority"
    descriptor: bytes
    key_sets: list[SecretKeySet]
    aa_credentials: list[StoredCredential]  # newest first
    replay_key: bytes
    key_set_made: int
    ephid_slot: int = 0  # the one whose key is issued under
    proposal: Proposal | None = None


class RegistryKey(Record, frozen=True):
    KIND = "registry-key"
    secret: bytes


class EphidKey(Record, frozen=True):
    KIND = "ephid-key"
    KEY: ClassVar[tuple[str, ...]] = ("slot",)
    slot: int
    generation: int
    k_a: bytes
    created: int = 0
    last_expiry: int | None = None  # of its EphIDs, once no more are issued
    keep_until: int | None = None
    oldest_layout: int = 1  # that an EphID under it can have

    @property
    def delete_at(self) -> int | None:
        return self.keep_until


class OldEphidKey(EphidKey, frozen=True):
    """Routers no longer have it. It is kept for traces."""

    KIND = "old-ephid-key"
    KEY = ("slot", "generation")


class IvCounter(Record, frozen=True):
    """From format 1, in which IVs were leased. It goes when its key is replaced."""

    KIND = "iv-counter"
    KEY = ("generation",)
    generation: int
    next: int


class Clock(Record, frozen=True):
    """A time that has certainly come, whatever a machine's clock says."""

    KIND = "clock"
    unix: int
    is_agreed: bool = False  # by the system clock of the machine that wrote it


class Peer(Record, frozen=True):
    KIND = "peer"
    KEY = ("aid",)
    aid: int
    descriptor: bytes
    checked: int = 0  # when it was last known to be the newest


class Subscriber(Record, frozen=True):
    KIND = "subscriber"
    KEY = ("name",)
    SECRET_KEY = True
    name: str
    created: int
    class_name: str = DEFAULT_CLASS
    suspended: bool = False
    token_hash: bytes = b""  # of the latest invitation
    token_expires: int = 0
    token_used: bool = False
    host_key: bytes | None = None
    password_checked: int | None = None  # if that is how its host last got in
    hid: int | None = None
    new_hids_until: float = 0  # up to when its quota of them is spent
    served_by: int = 0  # the machine whose MS counts its other quotas
    moved: float = 0  # when that took over from another


class Strike(NamedTuple):
    ephid: bytes
    aid: int
    time: int


class Standing(Record, frozen=True):
    """What is held against a subscriber. A new HID does not wipe it."""

    KIND = "standing"
    KEY = ("subscriber",)
    SECRET_KEY = True
    subscriber: str
    strikes: list[Strike]  # oldest first
    since_new_hid: int  # how many of them came after that sanction
    keep_until: int

    @property
    def delete_at(self) -> int:
        return self.keep_until


class Report(Record, frozen=True):
    """A call for an operator."""

    KIND = "report"
    KEY = ("cause", "subject")
    SECRET_KEY = True
    cause: Literal["strikes", "guessing", "guessing_as"]
    subject: str  # a subscriber, or for the last cause an AID
    count: int
    time: int
    keep_until: int

    @property
    def delete_at(self) -> int:
        return self.keep_until


class Change(NamedTuple):
    """One row of an import. What is None stays as it is."""

    name: str
    class_name: str | None
    suspended: bool | None
    invite: bool = False
    token_hash: bytes = b""


class ImportBatch(Record, frozen=True):
    """Rows that take effect if and when their import is committed."""

    KIND = "import-batch"
    KEY = ("started", "number")
    started: int  # in nanoseconds, which name the import
    number: int
    changes: list[Change]
    user: str
    reason: str


class CommittedImport(Record, frozen=True):
    KIND = "import"
    KEY = ("started",)
    started: int
    batches: int
    done: int = 0


class Login(Record, frozen=True):
    """Finds the subscriber for a host's public key or for the hash of an invitation's token."""

    KIND = "login"
    KEY = ("credential",)
    SECRET_KEY = True
    credential: bytes
    subscriber: str


class Place(NamedTuple):
    """Where a host's packets are delivered."""

    address: int
    udp_port: int = 0
    is_behind_nat: bool = False

    @property
    def occupies(self) -> tuple[int, int]:
        """A whole address, or behind a NAT one of its ports."""
        return self.address, self.udp_port if self.is_behind_nat else 0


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
    suspended: bool = False
    is_behind_nat: bool = False

    @property
    def place(self) -> "Place":
        return Place(self.address, self.udp_port, self.is_behind_nat)

    @classmethod
    def key_for(cls, *fields: object) -> str:
        """The HID's bits, lowest first: hosts that would share a router's slot share a prefix."""
        return format(fields[0], _HID_FORMAT)[::-1] if fields else ""


class Occupant(Record, frozen=True):
    """Which host holds a place."""

    KIND = "occupant"
    KEY = ("address", "port")
    SECRET_KEY = True
    address: int
    port: int
    hid: int


class Binding(Record, frozen=True):
    """Whose an HID is or was."""

    KIND = "binding"
    KEY = ("hid",)
    hid: int
    subscriber: str | None
    address: int
    created: int
    class_name: str = DEFAULT_CLASS  # as it was on retirement
    retired: int | None = None
    keep_until: int | None = None

    @property
    def delete_at(self) -> int | None:
        return self.keep_until


class RestingHid(Record, frozen=True):
    """While an EphID of it can be unexpired, an HID must not pass to anyone else."""

    KIND = "resting-hid"
    KEY = ("hid",)
    hid: int
    until: int

    @property
    def delete_at(self) -> int:
        return self.until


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
    """One machine of the AS, and the host that its services run as."""

    KIND = "services"
    KEY = ("address",)
    hid: int
    credentials: dict[str, list[StoredCredential]]  # by service, newest first
    address: int = 0  # its inside address
    roles: tuple[str, ...] = ROLES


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


class UpstreamRecord(Record, frozen=True):
    """An access point's enrolment with one provider."""

    KIND = "upstream"
    KEY = ("registry_key",)
    registry_key: bytes
    address: str
    port: int
    login: bytes
    key: bytes
    aid: int
    others: tuple[str, ...] = ()  # addresses of further registries


class EphidInfo(Record, frozen=True):
    """The paper's `EphID_info`: what an access point knows of an EphID that it cannot open."""

    KIND = "ephid-info"
    KEY = ("ephid",)
    ephid: bytes
    kind: Kind
    hid: int  # of the client
    expires: int
    aid: int
    via: bytes  # the fingerprint of the access point's own HID, to which it was issued
    keep_until: int
    struck: bool = False  # it earns no second strike, even after a pardon
    earlier: tuple[bytes, ...] = ()  # of a control EphID, those before it that are still kept

    @property
    def delete_at(self) -> int:
        return self.keep_until


class AuditEntry(Record, frozen=True):
    KIND = "audit"
    KEY = ("number",)
    number: int
    time: int
    user: str
    action: str
    subject: str
    reason: str
    previous: bytes  # the hash of the entry before

    @classmethod
    def key_for(cls, *fields: object) -> str:
        return "".join(f"{number:012}" for number in fields)


class AuditHead(Record, frozen=True):
    """The last entry, so that the log cannot be cut short unnoticed."""

    KIND = "audit-head"
    number: int
    hash: bytes
