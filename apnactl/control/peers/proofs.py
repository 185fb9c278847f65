"""Decides what the proofs in an AS's records are worth.

DNS only carries a checklist, so nothing that DNS says or withholds ends the trust in a peer whose
stored checklist still holds. DNSSEC counts where no checklist does, unless the AS publishes one
that is invalid.
"""

from collections.abc import Awaitable, Callable, Container
from typing import NamedTuple

from apnactl.base.clock import has_passed
from apnactl.control.keys.authority import decode_descriptor, made_at
from apnactl.control.peers.rpki import InvalidChecklistError, UndecidedError, Validity
from apnactl.dns.as_records import AsRecords
from apnactl.errors import UserError
from apnactl.store.records import Peer, Proof
from apnactl.wire.claim import Claim
from apnactl.wire.descriptor import Descriptor

# A descriptor that is dated further ahead must not outrank a new root key.
_CLOCK_TOLERANCE = 60  # seconds


class Proven(NamedTuple):
    descriptor: Descriptor
    proof: Proof
    expires: int
    checklist: bytes = b""
    signed: int = 0


class Refuted(NamedTuple):
    """The AS has no proof that suffices, which ends any trust in it."""

    cause: str


class Undecided(NamedTuple):
    """The proof cannot be checked now, so a peer stays trusted until its grace is over."""

    cause: str


Finding = Proven | Refuted | Undecided


class Witnesses(NamedTuple):
    """The two checks, each of which is made only if the decision needs it."""

    validate: Callable[[bytes, Claim], Awaitable[Validity]]
    signed_until: Callable[[], Awaitable[int | None]]  # raises UserError if DNS leaves a doubt


async def examine(
    records: AsRecords, known: Peer | None, accepted: Container[str], ask: Witnesses, unix: float
) -> Finding:
    """Judges the records of an AS. `known` is the discovered peer that is trusted there now."""
    current = decode_descriptor(known.descriptor) if known else None
    offered = _newer(records.descriptor, current)
    published = stored = None
    if "rpki" in accepted and offered and records.checklist:
        published = await _by_rpki(offered, records.checklist, ask)
    finding = published

    if known and current and known.proof == "rpki":
        is_same_claim = offered is not None and Claim.of(offered) == Claim.of(current)
        if isinstance(published, Proven) and published.signed >= known.signed:
            return _unexpired(published, unix)
        if published and is_same_claim and records.checklist == known.checklist:
            stored = published
        else:
            latest = offered if offered and is_same_claim else current
            stored = await _by_rpki(latest, known.checklist, ask)
        if not isinstance(stored, Refuted):
            return _unexpired(stored, unix)

    if not isinstance(published, Proven) and "dnssec" in accepted:
        finding = await _by_dnssec(offered, current, published, ask, unix)
    if stored and not isinstance(finding, Proven):
        return stored
    return _unexpired(finding or Refuted("it publishes no proof that the policy accepts"), unix)


async def _by_rpki(descriptor: Descriptor, checklist: bytes, ask: Witnesses) -> Finding:
    try:
        validity = await ask.validate(checklist, Claim.of(descriptor))
    except InvalidChecklistError as error:
        return Refuted(error.cause)
    except UndecidedError as error:
        return Undecided(error.cause)
    return Proven(descriptor, "rpki", validity.expires, checklist, validity.signed)


async def _by_dnssec(
    offered: Descriptor | None,
    current: Descriptor | None,
    checklist: Refuted | Undecided | None,
    ask: Witnesses,
    unix: float,
) -> Finding:
    try:
        expires = await ask.signed_until()
    except UserError as error:  # anyone on the path can make an answer bogus, or drop it
        return checklist if checklist and not current else Undecided(error.cause)
    if offered is None:
        return Refuted("it publishes no descriptor")
    if isinstance(checklist, Refuted):
        return checklist
    if expires is None:
        cause = checklist.cause if checklist else "it publishes no checklist"
        return Refuted(f"its reverse zone is not signed, and {cause}")
    if current and made_at(offered) < made_at(current) <= unix + _CLOCK_TOLERANCE:
        return Undecided("the zone gave an earlier root key, so the answer may be a replay")
    return Proven(offered, "dnssec", expires)


def _newer(offered: Descriptor | None, current: Descriptor | None) -> Descriptor | None:
    """Keeps a cache or a replay from bringing back keys that the same root key has withdrawn."""
    if offered and current and offered.root_key == current.root_key:
        return offered if offered.serial > current.serial else current
    return offered


def _unexpired(finding: Finding, unix: float) -> Finding:
    if isinstance(finding, Proven) and has_passed(finding.descriptor.not_after, unix):
        return Refuted("its descriptor has expired")
    if isinstance(finding, Proven) and finding.expires <= unix:
        return Refuted("its proof has expired")
    return finding
