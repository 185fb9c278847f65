"""`as trust`: lists of descriptors as people save them, the list of peers, and blocks."""

import textwrap
import time

import pytest
from typer.testing import CliRunner

from apnactl.admin import descriptor_list, pins
from apnactl.admin.context import AdminContextOf, opened
from apnactl.cli.main import app
from apnactl.control.peers import trust
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.store.records import AuditHead, Peer
from apnactl.store.sqlite import SqliteEngine
from tests.compatibility.release import put_on_etcd
from tests.support import etcd
from tests.support.memory import Certifier

NOW = int(time.time())
ROOT = SignatureKey.generate()


def issued(aid, root=ROOT, **changes):
    return Certifier(aid, NOW).descriptor._replace(asn=65000 + aid, **changes).signed_by(root)


def revised(descriptor, **changes):
    return descriptor._replace(**changes).signed_by(ROOT)


A, B, C = issued(2), issued(10), issued(3)
a, b, c = (it.to_text() for it in (A, B, C))


def add(sh, *lines):
    texts = (it if isinstance(it, str) else it.to_text() for it in lines)
    return sh.json("as", "trust", "add", "-", stdin="\n".join(texts))


def counts(result):
    return {it: result[it] for it in pins.COUNTS if result[it]}


def stored(sh):
    with sh.store() as store:
        return {it.aid: it for it in store.scan(Peer)}, store.get(AuditHead)


def pinned(sh):
    return {it.descriptor for it in stored(sh)[0].values() if it.is_pinned}


def audited(sh, *actions):
    entries = sh.json("as", "audit")
    return [(it["action"], it["subject"]) for it in entries if it["action"] in actions]


def run(sh, *arguments, stdin=None):
    return CliRunner().invoke(app, [*arguments, "--config", str(sh.config)], stdin)


def accept(sh, proofs):
    (file := sh.directory / "policy.toml").write_text(f"peer_proofs = {proofs}")
    sh("policy", "apply", file)


def wrapped(text, width):
    return "\n".join(text[at : at + width] for at in range(0, len(text), width))


ONE = {
    "narrow": wrapped(a, 3),
    "mailed": textwrap.indent(textwrap.fill(a, 72), "  "),
    "as dig prints it": f'"{a[:255]}" "{a[255:]}"',
    "without the prefix": wrapped(a.split()[1], 64),
    "with blank lines": wrapped(a, 76).replace("\n", "\r\n\r\n"),
}


@pytest.mark.parametrize("form", ONE)
def test_one_descriptor_may_be_wrapped_or_quoted(sh, form):
    assert add(sh, ONE[form])["root_key"] == ROOT.public.hex()
    assert pinned(sh) == {A.encoded}


LISTS = {
    "windows": f"\ufeff{a}\r\n\r\n{b}\r\n\x1a".encode(),
    "utf-16": f"{a}\r\n{b}\r\n".encode("utf-16"),
    "joined": f"\ufeff{a}\n\ufeff{b}\n".encode(),
    "annotated": f"Our peers\n=====\n\n{a}  # Example Net\n# {c}\n; the other\n{b}".encode(),
    "quoted": f"'{a}',,\r\u201c{b}\u201d;\r".encode(),
    "repeated": f"{a}\n{b}\n{a}\n".encode(),
    "wrapped": f"{wrapped(a, 72)}\n{wrapped(b, 72)}".encode(),
}


@pytest.mark.parametrize("form", LISTS)
def test_a_list_is_read_as_people_save_it(sh, form):
    assert counts(sh.json("as", "trust", "add", "-", stdin=LISTS[form])) == {"added": 2}
    assert pinned(sh) == {A.encoded, B.encoded}


@pytest.mark.parametrize("scan_from", [1, 1000])
def test_a_shared_list_gives_the_newest_of_each_other_as_and_only_once(sh, monkeypatch, scan_from):
    monkeypatch.setattr(pins, "_SCAN_FROM", scan_from)
    newer, own = revised(A, serial=3), sh.json("as", "descriptor")["descriptor"]
    lines = revised(A, not_after=NOW - 9), newer, own, revised(A, serial=2), b
    assert counts(add(sh, *lines)) == {"added": 2, "own": 1}
    assert audited(sh, "trust") == [("trust", trust.describe(it)) for it in (B, newer)]
    before = stored(sh)
    assert counts(add(sh, *lines)) == {"unchanged": 2, "own": 1}
    assert counts(add(sh, b)) == {"unchanged": 1}
    assert counts(add(sh, a, b)) == {"outdated": 1, "unchanged": 1}
    assert stored(sh) == before
    assert counts(add(sh, revised(B, serial=2), c)) == {"added": 1, "updated": 1}


def test_a_descriptor_that_is_given_alone_must_be_current_and_of_another_as(sh):
    add(sh, revised(A, serial=2))
    with pytest.raises(UserError, match=r"serial 2 of AS 0\.0\.0\.2 is newer"):
        add(sh, a)
    with pytest.raises(UserError, match="is this AS"):
        sh("as", "trust", "add", sh.json("as", "descriptor")["descriptor"])
    with pytest.raises(UserError, match="holds no descriptor"):
        add(sh, "Our peers", f"# {a}")


BAD = {
    "is cut short": b[:-8],
    "followed by base64": f"{b} (Example Net)",
    "signature": b[:-40] + b[-40:-20].swapcase() + b[-20:],
    "several descriptors": b + b,
    "other text comes before": f"AS65010 {b}",
    "this is not a descriptor": "Best regards.",
    "has expired": revised(B, not_after=NOW - 9),
    "pinned to another root key": issued(3, SignatureKey.generate()),
    "another root key on line 1": issued(2, SignatureKey.generate()),
    "another descriptor of this serial on line 1": revised(A, max_packet=1400),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_line_is_named_and_nothing_changes(sh, cause):
    add(sh, c)
    before = stored(sh)
    with pytest.raises(UserError, match=f"standard input, line 3: .*{cause}"):
        add(sh, a, "", BAD[cause], issued(4))
    assert stored(sh) == before


def test_every_bad_line_is_named_and_a_damaged_descriptor_is_no_title(sh):
    done = run(sh, "as", "trust", "add", "-", stdin=f"{a[1:]}\n{b}\n{c[:-8]}")
    assert [it.split(":")[0][-6:] for it in done.stderr.splitlines()] == ["line 1", "line 3"]
    assert "2 of the lines are bad" in str(done.exception)
    with pytest.raises(UserError, match="at least 100 of the lines are bad"):
        add(sh, a, *"y" * 200)


def test_a_list_that_the_router_has_no_room_for_is_refused(sh):
    sh.config.write_text(sh.config.read_text() + "tables.peers = 2\n")
    with pytest.raises(UserError, match=r"3 ASes would be pinned, and `tables\.peers` is 2"):
        add(sh, a, b, c)
    assert counts(add(sh, a, b)) == {"added": 2}


def test_a_pin_replaces_a_discovered_key_but_keeps_a_newer_descriptor_of_its_own(sh):
    newer, other = revised(A, serial=2), issued(10, SignatureKey.generate(), serial=9)
    with sh.store() as store:
        store.put(*(Peer(it.aid, it.encoded, NOW, "rpki", NOW + 999) for it in (newer, other)))
    assert counts(add(sh, a, b)) == {"added": 2}
    assert pinned(sh) == {newer.encoded, B.encoded}


def test_a_long_list_leaves_gaps_for_the_daemon_whose_changes_it_keeps(sh, monkeypatch):
    monkeypatch.setattr(SqliteEngine, "max_batch", 1)
    monkeypatch.setattr(pins, "_SYNC_EVERY", 1)
    newest = revised(A, serial=3)

    def sync(_):
        with sh.store() as store:
            trust.trust(store, newest, NOW)

    monkeypatch.setattr(AdminContextOf, "sync_if_running", sync)
    add(sh, revised(A, serial=2), b, c)
    assert pinned(sh) == {newest.encoded, B.encoded, C.encoded}


def test_the_list_has_each_proof_that_suffices_in_the_order_of_aids(sh):
    add(sh, b)
    found = (A, "rpki", NOW + 999), (C, "dnssec", NOW + 999), (issued(4), "rpki", NOW - 1)
    with sh.store() as store:
        store.put(*(Peer(it.aid, it.encoded, NOW, *proof) for it, *proof in found))
    accept(sh, ["rpki"])
    sh("as", "trust", "block", "65002")
    rows = sh.json("as", "trust", "list")
    assert [(it["aid"], it["proof"], bool(it["proven_until"]), it["blocked"]) for it in rows] == [
        ("0.0.0.2", "rpki", True, True),
        ("0.0.0.10", "pinned", False, False),
    ]


@pytest.mark.parametrize("name", ["0.0.0.2", "65002", "AS65002", "as65002"])
def test_a_block_holds_for_an_as_that_comes_later_and_forgets_no_key(sh, name):
    for _ in range(2):
        block = sh.json("as", "trust", "block", name)
    assert counts(add(sh, a)) == {"added": 1, "blocked": 1}
    assert sh.json("as", "trust", "blocks") == [block]
    with sh.store() as store:
        assert trust.descriptor_of(store, 2) is None
        sh("as", "trust", "unblock", name)
        assert trust.descriptor_of(store, 2) == A
    subject = "AS 0.0.0.2" if "." in name else "AS number 65002"
    assert audited(sh, "block", "unblock") == [("block", subject), ("unblock", subject)]


def test_this_as_and_what_is_no_as_cannot_be_blocked(sh):
    for name in "203.0.113.1", "AS64496":
        with pytest.raises(UserError, match="is this AS"):
            sh("as", "trust", "block", name)
    for name in "4294967296", "1.10", "192.0.2.0/24", "AS", "\N{SUPERSCRIPT TWO}":
        assert "is neither" in run(sh, "as", "trust", "block", name).stderr
    with pytest.raises(UserError, match="there is no block of AS number 7"):
        sh("as", "trust", "unblock", "7")
    assert sh.json("as", "trust", "blocks") == []


def test_the_operator_hears_what_a_removal_or_an_unblock_leaves(sh):
    add(sh, a, b, c)
    accept(sh, [])
    assert run(sh, "as", "trust", "remove", "0.0.0.3").stderr == ""
    accept(sh, ["dnssec"])
    assert "trust block 0.0.0.10" in run(sh, "as", "trust", "remove", "0.0.0.10").stderr
    for name in "0.0.0.2", "65002":
        sh("as", "trust", "block", name)
    assert "block of AS number 65002" in run(sh, "as", "trust", "unblock", "0.0.0.2").stderr


def test_a_restore_has_the_blocks_of_the_backup_and_keeps_newer_ones(sh, tmp_path):
    sh("as", "trust", "block", "7")
    sh("as", "backup", file := tmp_path / "backup")
    sh("as", "trust", "unblock", "7")
    sh("as", "trust", "block", "8")
    assert sh.json("as", "restore", file, "--replace")["kept"]["blocked_ases"] == 1
    assert [it["asn"] for it in sh.json("as", "trust", "blocks")] == [7, 8]


@pytest.mark.system
def test_blocks_move_to_etcd_which_takes_a_list_with_the_longest_reason(sh, tmp_path, monkeypatch):
    monkeypatch.setattr(pins, "_LONGEST_TURN", 10)  # so that the batches are full
    block = sh.json("as", "trust", "block", "65002")
    lines = [descriptor_list.Line(aid, issued(aid)) for aid in range(1, 301)]
    with etcd.running(tmp_path) as server, etcd.Site(server) as site:
        put_on_etcd(sh.config, site)
        sh("as", "move-store")
        with (
            opened(sh.config, as_config.load(sh.config)) as context,
            pins.Pinning(context, "a list", lambda *_: None) as job,
        ):
            assert list(job.check(lines)) == []
            job.apply("\N{SLIGHTLY SMILING FACE}" * 1000)
        assert sh.json("as", "trust", "blocks") == [block]
        assert len(sh.json("as", "trust", "list")) == len(audited(sh, "trust")) == 300
