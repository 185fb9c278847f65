"""Targets for a stranger's RPKI Signed Checklist, and for what rpki-client says about it."""

import base64
import json
from pathlib import Path

from apnactl.control.peers import rpki
from apnactl.control.peers.signer import signer_of
from apnactl.errors import UserError
from apnactl.wire.claim import Claim
from tests.fuzz.target import joined, pieces_of, target

_CLAIM = Claim(0xC0000209, 64500, bytes(32))
_ADDRESSES = {"min": "192.0.2.1", "max": "192.0.2.9"}


def _report(*resources):
    files = [{"hash_digest": base64.b64encode(min(_CLAIM.digests)).decode()}]
    report = {"signed_with_resources": resources, "filenamesandhashes": files, "validation": "OK"}
    return joined(json.dumps(report).encode(), b"rpki-client: rsync://a/b.cer: certificate revoked")


@target(Path(__file__).with_name("checklist.sig").read_bytes())  # made by the lab's RPKI
def checklist_signer(data):
    signer_of(data)


@target(
    _report({"asid": 64500}, {"ip_prefix": "2001:db8::/32"}, {"ip_prefix": "192.0.2.0/24"}),
    _report({"asrange": {"min": 1, "max": 64500}}, {"ip_range": _ADDRESSES}),
)
def rpki_verdict(data):
    output, *warnings = pieces_of(data)
    try:
        rpki.judge(output, b"".join(warnings).decode(errors="replace"), _CLAIM)
    except UserError as error:
        if not str(error).isprintable():
            raise AssertionError("a stranger's text reached a message unescaped") from error
        raise
