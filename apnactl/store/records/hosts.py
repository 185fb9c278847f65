"""The records of an HID, from its first lease until its retention ends."""

from typing import NamedTuple

from apnactl.base.limits import EVIDENCE_MAX_AGE
from apnactl.crypto.ephid import HID_BITS
from apnactl.policy import DEFAULT_CLASS
from apnactl.store.records.base import Record

_HID_FORMAT = f"0{HID_BITS}b"


class Place(NamedTuple):
    """The underlay address and port to which a host's packets are delivered."""

    address: int
    udp_port: int = 0
    is_behind_nat: bool = False

    @property
    def occupies(self) -> tuple[int, int]:
        """Returns what the host has to itself: its whole address, or one port behind a NAT."""
        return self.address, self.udp_port if self.is_behind_nat else 0


class Host(Record, frozen=True):
    """An HID with its key, address and lease. It is an entry of the paper's `host_info`."""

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
    router: int = 0  # behind a NAT, the address that it sends to, and so can receive from
    class_name: str = DEFAULT_CLASS  # its subscriber's, so that routers need not read those

    @property
    def place(self) -> "Place":
        return Place(self.address, self.udp_port, self.is_behind_nat)

    @classmethod
    def key_for(cls, *fields: object) -> str:
        """Returns the HID's bits, lowest first, so that hosts of one router slot share a prefix."""
        return format(fields[0], _HID_FORMAT)[::-1] if fields else ""


class Occupant(Record, frozen=True):
    """An index from an address and port to the host that is there."""

    KIND = "occupant"
    KEY = ("address", "port")
    SECRET_KEY = True
    address: int
    port: int
    hid: int


class Binding(Record, frozen=True):
    """The subscriber who holds or held an HID, which is kept for traces."""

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
    """A retired HID, which is not reused while one of its EphIDs can be unexpired."""

    KIND = "resting-hid"
    KEY = ("hid",)
    hid: int
    until: int

    @property
    def delete_at(self) -> int:
        return self.until


class RetiredKey(Record, frozen=True):
    """A retired HID's key, with which late evidence against that HID is still verified."""

    KIND = "retired-key"
    KEY = ("hid",)
    hid: int
    k_ha: bytes
    mac_algorithm: int
    retired: int

    @property
    def delete_at(self) -> int:
        return self.retired + EVIDENCE_MAX_AGE
