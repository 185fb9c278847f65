"""The records of the AS itself: its policy, keys, time, machines and audit log."""

from typing import ClassVar

import msgspec

from apnactl.defaults import ROLES
from apnactl.store.records.base import Record
from apnactl.transport.identity import StoredCredential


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
    earlier_ephids_until: int = 0
    defaults: dict[str, str] = msgspec.field(default_factory=dict)  # TOML, for keys a file lacks


class Authority(Record, frozen=True):
    """The AS's own descriptor, and the secrets behind the keys in it."""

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
    """An EphID key that routers no longer have, which is kept for traces."""

    KIND = "old-ephid-key"
    KEY = ("slot", "generation")


class IvCounter(Record, frozen=True):
    """The counter from which format 1 leased IVs. It is deleted when its key is replaced."""

    KIND = "iv-counter"
    KEY = ("generation",)
    generation: int
    next: int


class Clock(Record, frozen=True):
    """A time that has certainly come, whatever a machine's clock says."""

    KIND = "clock"
    unix: int
    is_agreed: bool = False


class Services(Record, frozen=True):
    """One machine of the AS, and the host that its services run as."""

    KIND = "services"
    KEY = ("address",)
    hid: int
    credentials: dict[str, list[StoredCredential]]  # by service, newest first
    address: int = 0  # its inside address
    roles: tuple[str, ...] = ROLES
    address6: int = 0  # at which hosts reach it by IPv6, if they can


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
    """The number and hash of the last audit entry, which show if the log was cut short."""

    KIND = "audit-head"
    number: int
    hash: bytes
