"""The records of subscribers, their credentials, and the imports that add them."""

from typing import NamedTuple

from apnactl.policy import DEFAULT_CLASS
from apnactl.store.records.base import Record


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
    moved: float = 0
    access_point_hid: int = 0  # the HID under which it has said that it is an access point

    @property
    def is_access_point(self) -> bool:
        return self.hid == self.access_point_hid


class Login(Record, frozen=True):
    """An index from a host's public key, or an invitation token's hash, to its subscriber."""

    KIND = "login"
    KEY = ("credential",)
    SECRET_KEY = True
    credential: bytes
    subscriber: str


class Change(NamedTuple):
    """One row of an import. A field that is None keeps its stored value."""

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
