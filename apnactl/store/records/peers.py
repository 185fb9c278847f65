"""The records of other ASes: whom this one trusts and why, whom it blocks, and its own proof."""

from collections.abc import Container
from typing import Literal

from apnactl.store.records.base import Record

Proof = Literal["pinned", "rpki", "dnssec"]


class Peer(Record, frozen=True):
    """Another AS. The fields after `proof` are only for one that was discovered."""

    KIND = "peer"
    KEY = ("aid",)
    aid: int
    descriptor: bytes
    checked: int = 0  # when its descriptor, and any proof, were last found to be current
    proof: Proof = "pinned"
    proven_until: int = 0  # the trust ends then, unless the proof has been checked again
    checklist: bytes = b""
    signed: int = 0  # when the checklist was made
    found: int = 0  # when it was discovered
    used: int = 0  # when it was last known to be in use, or 0 if it never was

    @property
    def is_pinned(self) -> bool:
        return self.proof == "pinned"

    def is_proven(self, accepted: Container[str], unix: float) -> bool:
        """Says whether its proof suffices now. It may still be blocked."""
        return self.is_pinned or (self.proof in accepted and unix < self.proven_until)


class BlockedAs(Record, frozen=True):
    """An AID, or every AS whose descriptor has an AS number, that gets no packets in or out."""

    KIND = "blocked-as"
    KEY = ("by", "number")
    by: Literal["aid", "asn"]
    number: int
    time: int = 0


class OwnChecklist(Record, frozen=True):
    """The RPKI Signed Checklist that this AS publishes, for as long as it is about `claim`."""

    KIND = "own-checklist"
    claim: str
    checklist: bytes
    expires: int
