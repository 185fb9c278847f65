"""Checklists of the lab's RPKI, before the rpki-client of Debian 12 and that of Debian 13."""

import asyncio
import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from ipaddress import IPv4Address
from pathlib import Path

import pytest
from msgspec.structs import replace

from apnactl.control.peers import rpki
from apnactl.control.peers.rpki import InvalidChecklistError, UndecidedError
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.dns.as_records import MAX_CHECKLIST
from apnactl.lab import der
from apnactl.lab import rpki as lab_rpki
from apnactl.lab.rpki import ANCHOR, Rpki
from apnactl.lab.waiting import eventually
from apnactl.wire.claim import Claim
from tests.deploy import systemctl
from tests.deploy.machines import ROOT
from tests.support.labs import tool

pytestmark = pytest.mark.system

CLAIM = Claim(int(IPv4Address("192.0.2.9")), 64500, bytes(range(32)))
FILE = f"{CLAIM.text}\n".encode()
ADDRESSES, NUMBERS = ["192.0.2.0/24", "198.51.100.0/24"], ["64496-64511"]
HOUR = 3600


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    made = Rpki(tmp_path_factory.mktemp("rpki"))
    made.create()
    made.add_holder("registry", ["192.0.0.0/4"], ["64000-65000"])
    made.add_holder("holder", ADDRESSES, NUMBERS, issuer="registry")
    return made


@pytest.fixture
def repository(original):
    """A copy of the RPKI, outside pytest's directories, which only root can enter."""
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        shutil.copytree(original.directory, directory, dirs_exist_ok=True)
        yield Rpki(Path(directory))


@pytest.fixture(params=["rpki-client", "rpki-client-trixie"])
def version(request, monkeypatch):
    monkeypatch.setattr(rpki, "PROGRAM", tool(request.param))


@pytest.fixture
def settings(repository):
    return DiscoverySettings(rpki_cache=repository.cache, rpki_tals=repository.tals)


@pytest.fixture
def validate(version, settings):
    def run(checklist, **changes):
        return asyncio.run(rpki.validate(checklist, CLAIM, replace(settings, **changes)))

    return run


@pytest.fixture
def good(repository):
    return repository.sign("holder", FILE)


def test_a_good_checklist_gives_the_dates_of_its_certificate(repository, validate):
    starts, ends = int(time.time()) - HOUR, int(time.time()) + HOUR
    assert validate(repository.sign("holder", FILE, starts=starts, ends=ends)) == (starts, ends)


def test_each_checklist_of_the_lab_is_newer_than_the_last(repository, good, validate):
    assert validate(repository.sign("holder", FILE)).signed > validate(good).signed


def test_the_file_may_be_among_others_and_have_any_line_ending(repository, validate):
    for file in (FILE.strip(), b"\xef\xbb\xbf" + FILE.strip() + b"\r\n"):
        validate(repository.sign("holder", b"another", file))


@pytest.mark.parametrize(
    ("addresses", "numbers"),
    [
        (["192.0.2.9/32"], ["64500"]),
        (["192.0.2.9-192.0.2.20"], ["64500-64502"]),
        (["192.0.2.1/32", "192.0.2.3-192.0.2.9"], ["64496", "64498-64500"]),
    ],
)
def test_prefixes_and_ranges_include_their_ends(repository, validate, addresses, numbers):
    validate(repository.sign("holder", FILE, addresses=addresses, numbers=numbers))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"addresses": ["198.51.100.0/24"]}, "does not cover the address 192.0.2.9"),
        ({"addresses": ["192.0.2.1-192.0.2.8", "192.0.2.10-192.0.2.20"]}, "cover the address"),
        ({"addresses": []}, "does not cover the address"),
        ({"numbers": ["64501"]}, "does not cover AS number 64500"),
        ({"numbers": ["64496-64499", "64501-64511"]}, "does not cover AS number"),
        ({"numbers": []}, "does not cover AS number"),
        ({"addresses": ["192.0.2.0/23"]}, "not subset of parent's resources"),
        ({"numbers": ["64496-64512"]}, "not subset of parent's resources"),
    ],
)
def test_other_resources_are_invalid(repository, validate, options, cause):
    with pytest.raises(InvalidChecklistError, match=cause):
        validate(repository.sign("holder", FILE, **options))


@pytest.mark.parametrize("held", [(ADDRESSES, []), ([], NUMBERS)], ids=["addresses", "numbers"])
def test_a_holder_of_one_kind_of_resource_cannot_sign_for_both(repository, validate, held):
    repository.add_holder("half", *held)
    with pytest.raises(InvalidChecklistError, match="not subset"):
        validate(repository.sign("half", FILE, addresses=ADDRESSES, numbers=NUMBERS))


def test_resources_beyond_the_checklists_own_certificate_are_invalid(
    repository, validate, monkeypatch
):
    content = der.checklist([FILE], ADDRESSES, NUMBERS)
    monkeypatch.setattr(der, "checklist", lambda *_: content)
    with pytest.raises(InvalidChecklistError, match="uncovered"):
        validate(repository.sign("holder", FILE, addresses=["198.51.100.0/24"]))


@pytest.mark.parametrize("change", [{"root_key": bytes(32)}, {"aid": 0xC000020A}, {"asn": 64501}])
def test_a_checklist_of_another_claim_is_invalid(repository, validate, change):
    with pytest.raises(InvalidChecklistError, match="for another file"):
        validate(repository.sign("holder", CLAIM._replace(**change).text.encode()))


@pytest.mark.parametrize("is_stale", [False, True])
def test_a_checklist_outside_its_dates_is_invalid_whatever_the_cache(
    repository, validate, is_stale
):
    now = time.time()
    repository.publish_crl("holder", is_stale=is_stale)
    with pytest.raises(InvalidChecklistError, match="expired at"):
        validate(repository.sign("holder", FILE, starts=now - HOUR, ends=now - 1))
    with pytest.raises(InvalidChecklistError, match="not valid before"):
        validate(repository.sign("holder", FILE, starts=now + HOUR))


def test_a_revoked_checklist_is_invalid_and_its_successor_is_not(repository, good, validate):
    successor = repository.sign("holder", FILE)
    repository.revoke("holder", good)
    with pytest.raises(InvalidChecklistError, match="certificate revoked"):
        validate(good)
    validate(successor)


@pytest.mark.parametrize("authority", ["holder", "registry"])
def test_a_revoked_authority_makes_it_invalid(repository, good, validate, authority):
    repository.revoke_holder(authority)
    with pytest.raises(InvalidChecklistError, match="issuer is not valid: certificate revoked"):
        validate(good)


def test_an_expired_or_overreaching_authority_makes_it_invalid(repository, validate):
    repository.add_holder("old", ADDRESSES, NUMBERS, ends=time.time() - HOUR)
    with pytest.raises(InvalidChecklistError, match="issuer is not valid: certificate has expired"):
        validate(repository.sign("old", FILE))
    repository.add_holder("greedy", ["0.0.0.0/0"], NUMBERS, issuer="registry")
    with pytest.raises(InvalidChecklistError, match="issuer is not valid: RFC 3779"):
        validate(repository.sign("greedy", FILE))


def test_an_altered_checklist_is_invalid(repository, good, validate):
    other = repository.sign("holder", b"another")
    wanted, had = (der.checklist([it], ADDRESSES, NUMBERS) for it in (FILE, b"another"))
    for altered in (other.replace(had, wanted), good[:-1] + bytes([good[-1] ^ 1])):
        with pytest.raises(InvalidChecklistError, match="malformed or altered"):
            validate(altered)
    year = time.strftime("%y", time.gmtime(validate(good).expires)).encode()
    prolonged = good.replace(b"\x17\x0d" + year, b"\x17\x0d49")
    with pytest.raises(InvalidChecklistError, match="certificate signature failure"):
        validate(prolonged)


def test_what_is_no_checklist_is_invalid(repository, good, validate, monkeypatch):
    monkeypatch.setattr(der, "CHECKLIST", "1.2.840.113549.1.9.16.1.24")  # that of a ROA
    others = repository.sign("holder", FILE), repository.file("holder").read_bytes()
    for data in (b"", b"garbage", good[:-1], good + b"\0", b"\x30\x80" + good[4:], *others):
        with pytest.raises(InvalidChecklistError, match="malformed"):
            validate(data)


def test_a_checklist_that_is_too_large_is_invalid(repository, validate):
    files = (bytes(it) for it in range(MAX_CHECKLIST // 32))
    with pytest.raises(InvalidChecklistError, match="more than 16384 bytes"):
        validate(repository.sign("holder", FILE, *files))


def test_an_added_certificate_cannot_make_it_seem_newer(repository, validate, monkeypatch):
    added, encode = repository.file("holder").read_bytes(), der._element

    def with_two_certificates(tag, *parts):
        is_set = tag == 0xA0 and b"holder.crl" in parts[0]
        return encode(tag, *[added] * (is_set and next(calls) == 0), *parts)

    calls = itertools.count()
    monkeypatch.setattr(der, "_element", with_two_certificates)
    with pytest.raises(InvalidChecklistError, match="one certificate"):
        validate(repository.sign("holder", FILE))


@pytest.mark.parametrize("ending", ["cer", "crl"])
@pytest.mark.parametrize(
    "uri", ["rsync://{cache}/{path}", "rsync://ta/../{path}", 'rsync://rpki.test/","error":"']
)
def test_uris_cannot_leave_the_cache_or_their_quotes(
    repository, validate, monkeypatch, uri, ending
):
    path, usual = repository.file("holder", ending).relative_to(repository.cache), lab_rpki._uri
    odd = uri.format(cache=repository.cache, path=path)
    monkeypatch.setattr(lab_rpki, "_uri", lambda *it: odd if it[1] == ending else usual(*it))
    with pytest.raises(InvalidChecklistError, match="outside the repositories"):
        validate(repository.sign("holder", FILE))


@pytest.mark.parametrize("authority", ["holder", "registry", ANCHOR])
def test_a_stale_or_missing_crl_leaves_it_undecided(repository, good, validate, authority):
    repository.publish_crl(authority, is_stale=True)
    with pytest.raises(UndecidedError, match="CRL has expired"):
        validate(good)
    repository.file(authority, "crl").unlink()
    with pytest.raises(UndecidedError):
        validate(good)
    repository.publish_crl(authority)
    validate(good)


def test_an_unknown_trust_anchor_leaves_it_undecided(repository, validate, tmp_path):
    """It looks the same as a cache that has not caught up with a new key."""
    foreign = Rpki(tmp_path)
    foreign.create()
    foreign.add_holder("foreigner", ADDRESSES, NUMBERS)
    checklist = foreign.sign("foreigner", FILE)
    with pytest.raises(UndecidedError, match="no current chain"):
        validate(checklist)
    for ending in ("cer", "crl"):
        shutil.copy(foreign.file("foreigner", ending), repository.file("foreigner", ending))
    with pytest.raises(UndecidedError):  # version 8 fails an assertion
        validate(checklist)


def test_an_expired_trust_anchor_is_not_the_checklists_fault(
    repository, good, validate, monkeypatch
):
    monkeypatch.setattr(repository, "_make_key", lambda _: None)
    repository.add_holder(ANCHOR, ["0.0.0.0/0"], ["1-65000"], ends=time.time() - HOUR)
    shutil.copy(repository.file(ANCHOR), repository.cache / "ta/lab")
    with pytest.raises(UndecidedError):
        validate(good)


def test_a_missing_cache_or_locator_leaves_it_undecided(repository, good, validate):
    (empty := repository.directory / "empty").mkdir()
    empty.chmod(0o755)
    for changes, cause in (
        ({"rpki_cache": empty}, "no current chain"),
        ({"rpki_cache": empty / "none"}, "failed: cache directory"),
        ({"rpki_tals": empty}, "no trust anchor locators"),
        ({"rpki_tals": empty / "none"}, "no trust anchor locators"),
    ):
        with pytest.raises(UndecidedError, match=cause):
            validate(good, **changes)


def test_it_runs_with_the_capabilities_of_the_unit(repository, good, version, monkeypatch):
    monkeypatch.setattr(systemctl, "UNITS", [ROOT / "deploy/systemd"])
    unit = systemctl.Unit("apnactl-as")
    kept = "".join(f",+{it[4:].lower()}" for it in unit.words["CapabilityBoundingSet"])
    script = f"""
import asyncio, os, pathlib, sys
from apnactl.control.peers import rpki
os.umask(0o{unit["UMask"]})
rpki.PROGRAM = {rpki.PROGRAM!r}
cache, tals = map(pathlib.Path, sys.argv[1:])
settings = rpki.DiscoverySettings(rpki_cache=cache, rpki_tals=tals)
asyncio.run(rpki.validate({good!r}, rpki.{CLAIM!r}, settings))
os.mkfifo(tals / "waiting.tal")
os.chmod(tals / "waiting.tal", 0o644)
rpki.TIMEOUT = 0.2
asyncio.run(rpki.validate({good!r}, rpki.{CLAIM!r}, settings))
"""
    limits = ["setpriv", "--no-new-privs", "--inh-caps=-all", f"--bounding-set=-all{kept}"]
    command = [*limits, sys.executable, "-c", script, repository.cache, repository.tals]
    said = subprocess.run(command, capture_output=True, text=True).stderr
    assert "took more than 0.2 s" in said.splitlines()[-1], said
    eventually(lambda: not _runs_with(repository.tals / "waiting.tal"))


def _runs_with(argument):
    done = subprocess.run(
        ["grep", "-qsaFf", "-", *Path("/proc").glob("[0-9]*/cmdline")], input=bytes(argument)
    )
    return done.returncode == 0


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Puts a shell script in the place of rpki-client, for failures that the real one lacks."""

    def install(script):
        (path := tmp_path / "stand-in").write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)
        monkeypatch.setattr(rpki, "PROGRAM", str(path))
        return path

    return install


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("exit 0", "gave no verdict"),
        ("""echo '{"validation": "OK"}'""", "listed no files"),
        ('{real} "$@"; exit 1', "failed: it gave no reason"),
        ('{real} "$@"; kill -9 $$', "failed"),
        ('{real} "$@" | sed s/OK/Perhaps/', "cannot check the checklist: Perhaps"),
        (r"printf 'rpki-client: \033[2J%0999d' 0 >&2; exit 1", r"failed: \?\[2J0{196}\. "),
        ("yes", "printed too much"),
        ("yes >&2", "printed too much"),
    ],
)
def test_an_unknown_failure_leaves_it_undecided(good, settings, stand_in, script, cause):
    stand_in(script.replace("{real}", tool("rpki-client")))
    with pytest.raises(UndecidedError, match=cause):
        asyncio.run(rpki.validate(good, CLAIM, settings))


def test_a_missing_program_leaves_it_undecided(good, settings, monkeypatch):
    monkeypatch.setattr(rpki, "PROGRAM", "no-such-rpki-client")
    with pytest.raises(UndecidedError, match="is not installed"):
        asyncio.run(rpki.validate(good, CLAIM, settings))


def test_cancelling_ends_the_program_and_its_child_and_removes_the_file(
    good, settings, stand_in, tmp_path
):
    noted = tmp_path / "noted"
    program = stand_in(f'(for last; do :; done; echo "$last" > {noted}; sleep 600; :) & wait')

    async def cancel():
        task = asyncio.create_task(rpki.validate(good, CLAIM, settings))
        await asyncio.to_thread(eventually, lambda: noted.exists() and noted.read_text())
        assert _runs_with(program)
        task.cancel()
        await asyncio.wait([task])
        await asyncio.to_thread(eventually, lambda: not _runs_with(program))

    asyncio.run(cancel())
    assert not Path(noted.read_text().strip()).exists()
