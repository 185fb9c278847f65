"""`as proof`, with the real rpki-client and Knot."""

import base64
import tempfile
import time
from pathlib import Path

import pytest

from apnactl.dns import as_records
from apnactl.errors import UserError
from apnactl.lab.rpki import Rpki
from apnactl.runtime.clock import iso
from apnactl.wire.descriptor import Descriptor
from tests.admin.reverse_zones import CLASSLESS, WHOLE, ReverseZones

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def rpki():
    with tempfile.TemporaryDirectory() as directory:
        Path(directory).chmod(0o755)  # for rpki-client's user
        made = Rpki(Path(directory))
        made.create()
        made.add_holder("holder", ["203.0.113.0/24"], ["64496"])
        yield made


@pytest.fixture
def sh(sh, rpki):
    settings = f'discovery.rpki_cache = "{rpki.cache}"\ndiscovery.rpki_tals = "{rpki.tals}"\n'
    sh.config.write_text(sh.config.read_text() + settings)
    return sh


def signed(sh, rpki, **options):
    asked = sh.json("as", "proof", "request")
    resources = {"addresses": [asked["prefix"]], "numbers": [str(asked["asn"])]}
    return rpki.sign("holder", sh("as", "proof", "request"), **resources | options)


def install(sh, checklist):
    return sh.json("as", "proof", "install", "-", "--reason=why", stdin=checklist)


def test_a_checklist_is_installed_once_in_any_form_and_removed(sh, rpki):
    checklist = signed(sh, rpki, ends=(end := int(time.time()) + 99 * 86400))
    text = base64.encodebytes(checklist).replace(b"\n", b"\r\n")
    for form in checklist, text, b"-----BEGIN CMS-----\n" + text + b"-----END CMS-----\n":
        assert install(sh, form)["expires"] == iso(end)
    assert f"root key until {iso(end)}".encode() in sh("as", "proof", "show")
    sh("as", "proof", "remove", "--reason=why")
    assert sh.json("as", "proof", "show")["checklist"] == "none"
    with pytest.raises(UserError, match="has no checklist"):
        sh("as", "proof", "remove")
    entries = [(it["action"], it["reason"]) for it in sh.json("as", "audit")[1:]]
    assert entries == [("install-proof", "why"), ("remove-proof", "why")]


def test_a_checklist_that_is_wrong_or_cannot_be_checked_replaces_nothing(sh, rpki):
    install(sh, signed(sh, rpki))
    before = sh.json("as", "proof", "show")
    rpki.revoke("holder", revoked := signed(sh, rpki))
    for cause, file in {
        "revoked": revoked,
        "for another file": rpki.sign("holder", b"other"),
        "does not cover the address": signed(sh, rpki, addresses=["203.0.113.2/32"]),
        "not an RPKI Signed Checklist": sh("as", "proof", "request"),
        "may have 16,384": b"0" * 16385,
    }.items():
        with pytest.raises(UserError, match=cause):
            install(sh, file)
    sh.config.write_text(sh.config.read_text().replace(str(rpki.tals), str(sh.directory)))
    with pytest.raises(UserError, match="no trust anchor"):
        install(sh, signed(sh, rpki))
    assert sh.json("as", "proof", "show") == before


def test_knot_loads_what_is_shown(sh, rpki, tmp_path):
    install(sh, checklist := signed(sh, rpki))
    descriptor = Descriptor.from_text(sh("as", "descriptor").decode())
    pasted = {
        WHOLE: sh("as", "proof", "show").decode(),
        CLASSLESS: sh("as", "proof", "show", "--zone", CLASSLESS).decode(),
    }
    assert f"alias 1.{WHOLE}. CNAME 1.{CLASSLESS}.\n" in pasted[CLASSLESS]
    with ReverseZones(tmp_path).serving(pasted) as zones:
        for zone in pasted:
            assert zones.texts(zone) == as_records.texts_of(descriptor, checklist)


def test_a_checklist_that_has_expired_or_has_an_old_key_is_not_shown(sh, rpki, monkeypatch):
    def shown():
        result = sh.json("as", "proof", "show")
        return result["checklist"], len(result["records"]), len(result["warnings"])

    install(sh, signed(sh, rpki, ends=(end := time.time() + 99 * 86400)))
    assert shown() == ("current", 2, 0)
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: end)
        assert shown() == ("expired", 1, 1)
    sh("as", "rotate-keys", "--leaked=root")
    assert shown() == ("superseded", 1, 1)
