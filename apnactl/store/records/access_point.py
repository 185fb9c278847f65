"""The records that only an access point has."""

from apnactl.crypto.ephid import Kind
from apnactl.store.records.base import Record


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
    others: tuple[str, ...] = ()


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
