"""`as backup` and `as restore`, and a root key that is kept elsewhere."""

import gzip
import shutil
from pathlib import Path

import pytest

from apnactl.control.ms.issuer import Issuer, open_ephid
from apnactl.control.subscribers import accounts
from apnactl.crypto.ephid import Kind
from apnactl.errors import UserError
from apnactl.store import backup
from apnactl.store.records import Services, Tally
from tests.support.backups import read_backup


def issue(sh):
    with sh.store() as store:
        return Issuer(store, lambda _: True).ephids(Kind.DATA, 7, 0, 100)


def test_a_backup_brings_all_back_on_a_bare_machine_and_no_iv_is_used_again(sh, tmp_path):
    sh("subscriber", "add", "alice")
    sh("policy", "apply", "-", stdin='retention = "9d"')
    before, file = issue(sh), tmp_path / "backup"
    views = ("subscriber", "list"), ("policy", "show"), ("as", "descriptor")
    expected = [sh(*view) for view in views]
    sh("as", "backup", file)
    lost = issue(sh)
    shutil.rmtree(sh.directory)

    sh("as", "restore", file)
    assert [sh(*view) for view in views] == expected
    assert len({ephid[8:12] for ephid in before + lost + issue(sh)}) == 300
    with sh.store() as store:
        assert {open_ephid(store, ephid).hid for ephid in before + lost} == {7}
    assert [entry["action"] for entry in sh.json("as", "audit")] == [
        "init",
        "add",
        "policy",
        "backup",
        "restore",
    ]
    assert file.stat().st_mode & 0o777 == 0o600


def test_an_as_is_replaced_only_on_request_and_only_by_a_sound_backup(sh, tmp_path):
    sh("as", "backup", file := tmp_path / "backup")
    sh("subscriber", "add", "alice")
    with pytest.raises(UserError, match="--replace"):
        sh("as", "restore", file)
    whole, bad = file.read_bytes(), tmp_path / "bad"
    newer = gzip.decompress(whole).replace(b"\xa6format\2", b"\xa6format\3")
    for content in (
        b"",
        b"text",
        whole[:-5],
        whole[:99] + bytes([whole[99] ^ 0xFF]) + whole[100:],
        gzip.compress(newer),
    ):
        bad.write_bytes(content)
        with pytest.raises(UserError, match=r"is damaged|has format 3"):
            sh("as", "restore", bad, "--replace")
    assert len(sh.json("subscriber", "list")) == 1
    old_files = sh.json("as", "restore", file, "--replace")["old_files"]
    assert sh.json("subscriber", "list") == []
    assert {path.name for path in Path(old_files).iterdir()} >= {
        "store.db",
        "store.key",
        "root.key",
    }


def test_the_root_key_can_stay_on_another_machine(sh, tmp_path):
    vault = (sh.directory / "state/root.key").rename(tmp_path / "vault.key")
    before = sh.json("as", "descriptor")
    draft = sh("as", "rotate-keys")
    assert sh.json("as", "descriptor") == before
    sh(
        "as",
        "root",
        "install",
        "-",
        stdin=sh("as", "root", "sign", "-", "--key", vault, stdin=draft),
    )
    after = sh.json("as", "descriptor")
    assert (after["root_key"], after["serial"] > before["serial"]) == (before["root_key"], True)
    sh("as", "backup", tmp_path / "backup")
    assert read_backup(tmp_path / "backup")[0].root_key is None


def test_a_leaked_root_or_registry_key_is_replaced(sh):
    root, invitation = sh.json("as", "descriptor")["root_key"], sh("as", "invitation")
    sh("as", "rotate-keys", "--leaked=registry")
    assert (sh.json("as", "descriptor")["root_key"], sh("as", "invitation") != invitation) == (
        root,
        True,
    )
    sh("as", "rotate-keys", "--leaked=root")
    assert sh.json("as", "descriptor")["root_key"] != root
    assert sh.json("as", "rotate-keys")["draft"] is None  # the new root key was saved


def test_a_restore_brings_back_no_key_that_leaked_or_was_taken_away(sh, tmp_path):
    with sh.store() as store:
        store.put(Services(1, {}))
    sh("as", "backup", file := tmp_path / "backup")
    (sh.directory / "state/root.key").unlink()
    sh("as", "restore", file, "--replace")
    assert not (sh.directory / "state/root.key").exists()
    sh("as", "rotate-keys", "--leaked=registry")
    with pytest.raises(UserError, match="one that leaked"):
        sh("as", "restore", file, "--replace")


def test_a_backup_that_was_interrupted_is_refused(sh, tmp_path, monkeypatch):
    def interrupted(kind):
        raise KeyboardInterrupt

    with sh.store() as store, (file := tmp_path / "backup").open("wb") as output:
        monkeypatch.setattr(store, "scan", interrupted)
        with pytest.raises(KeyboardInterrupt):
            backup.write(output, store, backup.Contents(1, "", None))
    with pytest.raises(UserError, match="is incomplete"):
        sh("as", "restore", file, "--replace")


def test_a_subscriber_who_is_newer_than_the_backup_stays_suspended(sh, tmp_path):
    sh("as", "backup", file := tmp_path / "backup")
    sh("subscriber", "add", "eve")
    sh("subscriber", "suspend", "eve")
    assert sh.json("as", "restore", file, "--replace")["kept"]["suspensions"] == 1
    with sh.store() as store:
        assert accounts.sign_in(store, "eve", None, bytes(32), 0).suspended


def test_a_block_that_is_newer_than_the_backup_stays_until_a_pardon_or_removal(sh, tmp_path):
    sh("subscriber", "add", "eve")
    sh("as", "backup", file := tmp_path / "backup")
    for ending in ("pardon", "remove"):
        with sh.store() as store:
            store.put(Tally("eve", 7, bytes(16), 2**32, until=2**32 - 1))
        sh("as", "restore", file, "--replace")
        assert [it["name"] for it in sh.json("subscriber", "blocks")] == ["eve"]
        sh("subscriber", ending, "eve")
        assert sh.json("subscriber", "blocks") == []


def test_a_restore_over_a_damaged_store_keeps_the_root_key_that_is_there(sh, tmp_path):
    key = sh.directory / "state/root.key"
    away = key.rename(tmp_path / "vault.key")
    sh("as", "backup", file := tmp_path / "backup")
    secret = away.rename(key).read_bytes()
    (sh.directory / "state/store.db").write_bytes(b"damaged" * 1000)
    sh("as", "restore", file, "--replace")
    assert key.read_bytes() == secret
