"""The records behind lasting blocks, which keep one subscriber from calling one destination."""

from typing import NamedTuple

from msgspec import field

from apnactl.store.records.base import Record


class Expiring(NamedTuple):
    ephid: bytes
    expires: int


class Destination(Record, frozen=True):
    """A server's name as this AS sees it: published EphIDs that one holder has signed for."""

    KIND = "destination"
    KEY = ("aid", "id")
    SECRET_KEY = True
    aid: int
    id: bytes  # the first of its EphIDs that asked for a shutoff
    ephids: list[Expiring]  # oldest first
    access_points: list[str]  # the subscribers that must hear of further EphIDs
    keep_until: int

    @property
    def delete_at(self) -> int:
        return self.keep_until


class Alias(Record, frozen=True):
    """Leads from a published EphID to its destination."""

    KIND = "alias"
    KEY = ("aid", "ephid")
    SECRET_KEY = True
    aid: int
    ephid: bytes
    destination: bytes
    keep_until: int

    @property
    def delete_at(self) -> int:
        return self.keep_until


class Tally(Record, frozen=True):
    """The shutoffs of one subscriber by one destination, and the block that they have led to."""

    KIND = "tally"
    KEY = ("subscriber", "aid", "destination")
    SECRET_KEY = True
    subscriber: str
    aid: int
    destination: bytes
    keep_until: int
    shutoffs: list[Expiring] = field(default_factory=list)  # each counts until it expires
    counted: int = 0  # how many of the latest count towards the next block
    blocks: int = 0  # how many there have been
    until: int = 0  # when the latest ends
    passes: list[Expiring] = field(default_factory=list)  # the EphIDs of open flows

    @property
    def delete_at(self) -> int:
        return self.keep_until
