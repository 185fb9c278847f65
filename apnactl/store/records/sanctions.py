"""The records that a shutoff leaves."""

from typing import Literal, NamedTuple

from apnactl.policy import Sanctions
from apnactl.store.records.base import Record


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


class Strike(NamedTuple):
    ephid: bytes
    aid: int
    time: int


class Standing(Record, frozen=True):
    """The strikes against a subscriber, which a new HID does not erase."""

    KIND = "standing"
    KEY = ("subscriber",)
    SECRET_KEY = True
    subscriber: str
    strikes: list[Strike]  # oldest first
    since_new_hid: int  # how many of them came after that sanction
    keep_until: int

    def slowed_until(self, rules: Sanctions) -> int:
        """Returns when too few strikes, or too few of their ASes, are left to slow the host."""
        strikes, ases = rules.slowing
        by_time = sorted(self.strikes, key=lambda it: it.time)
        latest_of_each = sorted({it.aid: it.time for it in by_time}.values())
        if not 0 < strikes <= len(by_time) or len(latest_of_each) < ases:
            return 0
        return min(by_time[-strikes].time, latest_of_each[-ases]) + rules.window

    @property
    def delete_at(self) -> int:
        return self.keep_until


class Report(Record, frozen=True):
    """An event that an operator should look into."""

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
