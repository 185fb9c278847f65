"""The proof that this AS's root key belongs to the holder of its AID and AS number."""

import asyncio
import base64
import re
import time
from contextlib import suppress

from apnactl.admin import peers
from apnactl.admin.context import AsAdminContext, Row
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers import rpki
from apnactl.control.peers.publisher import Publication
from apnactl.dns import as_records, records
from apnactl.errors import UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import OwnChecklist
from apnactl.wire.claim import Claim
from apnactl.wire.packet import dotted

_SEQUENCE = b"\x30"  # the first byte of a checklist in DER


def request(context: AsAdminContext, reason: str) -> Row:
    claim = Claim.of(peers.current_descriptor(context, reason))
    return {"claim": claim.text, "prefix": f"{dotted(claim.aid)}/32", "asn": claim.asn}


def checklist_in(data: bytes, source: str) -> bytes:
    """Returns the checklist in a file, which may be DER, base64 or PEM."""
    if not data.startswith(_SEQUENCE):
        with suppress(ValueError):
            data = base64.b64decode(re.sub(rb"-----[A-Z0-9 ]+-----", b"", data))
    if not data.startswith(_SEQUENCE):
        raise UserError(
            f"{source} is not an RPKI Signed Checklist in DER, base64 or PEM",
            "Give the file that the registry made, whose name usually ends in .sig",
        )
    if len(data) > as_records.MAX_CHECKLIST:
        raise UserError(
            f"{source} has {len(data):,} bytes, and a checklist in DNS may have "
            f"{as_records.MAX_CHECKLIST:,}",
            "Have one made with only this AS's file, AID and AS number",
        )
    return data


def install(context: AsAdminContext, checklist: bytes, reason: str) -> Row:
    store, claim = context.store, Claim.of(peers.current_descriptor(context, reason))
    validity = asyncio.run(rpki.validate(checklist, claim, context.config.discovery))
    installed = OwnChecklist(claim.text, checklist, validity.expires)
    with store.transaction():
        if Claim.of(own_descriptor(store)) != claim:
            raise UserError(
                "this AS's root key or AS number changed while the checklist was being checked",
                "Begin again with `apnactl as proof request`",
            )
        if store.get(OwnChecklist) != installed:
            store.put(installed)
            audit.record(store, Act.of_the_user(reason), "install-proof", _subject(installed))
    return {"claim": claim.text, "signed": iso(validity.signed), "expires": iso(validity.expires)}


def remove(context: AsAdminContext, reason: str) -> Row:
    with context.store.transaction():
        if (removed := context.store.get(OwnChecklist)) is None:
            raise UserError("this AS has no checklist", "See `apnactl as proof show`")
        context.store.delete(OwnChecklist)
        audit.record(context.store, Act.of_the_user(reason), "remove-proof", _subject(removed))
    return {"claim": removed.claim, "expires": iso(removed.expires)}


def show(context: AsAdminContext, zone: str | None, reason: str) -> Row:
    """Describes the proof, with the records for a zone: by default, that of the configuration."""
    descriptor = peers.current_descriptor(context, reason)
    publication = Publication(descriptor, context.store.get(OwnChecklist), time.time())
    updated = context.config.discovery.zone
    zone = zone or (updated.name if updated else None)
    checklist, usual = publication.checklist, as_records.owner_of(descriptor.aid)
    owner = publication.owner_in(zone) if zone else usual
    return {
        "claim": Claim.of(descriptor).text,
        "checklist": publication.checklist_state,
        "expires": iso(checklist.expires) if checklist else None,
        "updated_zone": updated.name if updated else None,
        "alias": None if owner == usual else f"{usual.parent()} CNAME {owner.parent()}",
        "records": [f"{owner} {records.TTL} IN TXT {records.txt(it)}" for it in publication.texts],
        "warnings": publication.warnings,
    }


def _subject(checklist: OwnChecklist) -> str:
    return f"checklist of {checklist.claim}, until {iso(checklist.expires)}"
