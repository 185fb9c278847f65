"""Key files and the store agree, and every file is whole, whatever is interrupted."""

import json
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from apnactl.control.keys import root_key
from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.runtime import files
from apnactl.store.records import BlockedPair, Revocation
from apnactl.store.sqlite import SqliteEngine
from tests.support.memory import Certifier

AT_REST = {"as.lock", "root.key", "store.db", "store.key"}


def state_files(sh):
    return {it.name for it in (sh.directory / "state").iterdir() if "replaced-" not in it.name}


def assert_agreeing(sh):
    described = sh.json("as", "descriptor")
    assert root_key.read(sh.directory / "state/root.key").public.hex() == described["root_key"]
    assert state_files(sh) == AT_REST


def killed_at(step, sh, *arguments):
    """Runs the command, which is killed at that rename or sync. Returns whether it got that far."""
    if not (child := os.fork()):
        steps = iter(range(step))

        def fatal(original):
            def call(*given, **options):
                if next(steps, None) is None:
                    os.kill(os.getpid(), signal.SIGKILL)
                return original(*given, **options)

            return call

        try:
            os.rename, os.replace, os.fsync = map(fatal, (os.rename, os.replace, os.fsync))
            sh(*arguments)
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


def test_of_two_writers_the_one_that_is_killed_spoils_nothing_and_leaves_nothing(tmp_path):
    code = """import os, pathlib, sys
from apnactl.runtime import files
with files.replacing(pathlib.Path(sys.argv[1])) as file:
    file.write(b"half")
    os.kill(os.getpid(), 9)"""
    with files.replacing(path := tmp_path / "backup") as first:
        first.write(b"whole")
        assert subprocess.run([sys.executable, "-c", code, path]).returncode == -9
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (b"whole", [path])


def test_another_root_key_signs_nothing(sh, tmp_path):
    before = sh.json("as", "descriptor")
    files.save(sh.directory / "state/root.key", files.KeyFile(bytes(32)))
    with pytest.raises(UserError, match="is not the root key"):
        sh("as", "rotate-keys")
    sh.config.write_text(f"max_packet = 1400\n{(text := sh.config.read_text())}")
    with pytest.raises(UserError, match="is not the root key"):
        sh("as", "descriptor")
    sh.config.write_text(text)
    assert sh.json("as", "descriptor") == before


def test_a_new_root_key_whose_commit_fails_replaces_nothing(sh, monkeypatch):
    def check_references(engine, path, opened=SqliteEngine.__init__):
        opened(engine, path)
        engine._execute("PRAGMA foreign_keys = ON")

    before = sh.json("as", "descriptor")
    with closing(sqlite3.connect(sh.directory / "state/store.db")) as database:
        database.executescript("""
            CREATE TABLE t (id PRIMARY KEY);
            CREATE TABLE u (id REFERENCES t DEFERRABLE INITIALLY DEFERRED);
            CREATE TRIGGER late AFTER INSERT ON records BEGIN INSERT INTO u VALUES (1); END
        """)
    monkeypatch.setattr(SqliteEngine, "__init__", check_references)
    with pytest.raises(UserError, match="FOREIGN KEY"):
        sh("as", "rotate-keys", "--leaked=root")
    assert_agreeing(sh)
    assert sh.json("as", "descriptor") == before


def test_a_kill_at_any_step_of_a_new_root_key_leaves_the_file_and_the_store_agreeing(sh):
    step = 0
    while killed_at(step := step + 1, sh, "as", "rotate-keys", "--leaked=root"):
        sh("as", "rotate-keys", "--leaked=root")  # which also removes a draft that had got its name
        assert_agreeing(sh)
    assert step > 3


def test_a_kill_at_any_step_of_a_restore_leaves_the_old_as_or_the_new(sh, tmp_path):
    sh("as", "backup", file := tmp_path / "backup")
    outcomes = []
    for step in range(100):
        sh("subscriber", "import", "-", stdin="name\nalice\n")
        if not killed_at(step, sh, "as", "restore", file, "--replace"):
            break
        outcomes.append(len(sh.json("subscriber", "list")))
        with sh.store() as store:
            assert root_key.load(as_config.load(sh.config).state_dir, store)
    assert (outcomes == sorted(outcomes, reverse=True), set(outcomes)) == (True, {0, 1})
    assert_agreeing(sh)


def test_a_restore_keeps_the_shutoffs_and_suspensions_that_can_still_be_read(sh, tmp_path):
    sh("subscriber", "import", "-", stdin="name\nalice\nbob\n")
    sh("as", "backup", file := tmp_path / "backup")
    sh("subscriber", "suspend", "bob")
    with sh.store() as store:
        store.put(*(Revocation(bytes([n]) * 16, 7, 1 << 31, 0, "shutoff") for n in (1, 2, 3)))
        store.put(BlockedPair(bytes(16), 2, bytes(16), 1 << 31, 0))
    with closing(sqlite3.connect(sh.directory / "state/store.db")) as database, database:
        database.execute("UPDATE records SET value = x'00' WHERE key LIKE 'revocation/02%'")
    kept = sh.json("as", "restore", file, "--replace")["kept"]
    sanctions = {"revocations": 2, "blocked_pairs": 1, "suspensions": 1}
    assert kept == sanctions | {"retired_hids": 0, "blocked_ases": 0}
    assert [it["state"] for it in sh.json("subscriber", "list")] == ["new", "suspended"]
    assert {it["ephid"][:2] for it in sh.json("ephid", "revoked")} == {"01", "03"}


def test_a_backup_goes_through_pipes_and_one_that_is_cut_short_changes_nothing(sh):
    sh("subscriber", "add", "alice")
    saved = sh("as", "backup", "-")
    sh("subscriber", "add", "bob")
    with pytest.raises(UserError, match="standard input is damaged"):
        sh("as", "restore", "-", "--replace", stdin=saved[:-1])
    assert (len(sh.json("subscriber", "list")), state_files(sh)) == (2, AT_REST)
    assert Path(sh.json("as", "restore", "-", "--replace", stdin=saved)["old_files"]).is_dir()
    assert [it["name"] for it in sh.json("subscriber", "list")] == ["alice"]


def test_each_change_of_trust_subscription_and_keys_is_audited_with_its_reason(sh, tmp_path):
    peer = Certifier(2).descriptor._replace(not_after=int(time.time()) + 999)
    (file := tmp_path / "peer").write_text(
        peer.signed_by(root_key.read(sh.directory / "state/root.key")).to_text()
    )
    commands = {
        "trust": f"as trust add {file}",
        "distrust": "as trust remove 0.0.0.2",
        "add": "subscriber add alice",
        "invite": "subscriber invite alice",
        "remove": "subscriber remove alice",
        "rotate-keys": "as rotate-keys",
        "backup": f"as backup {tmp_path}/backup",
        "restore": f"as restore {tmp_path}/backup --replace",
    }
    for action, line in commands.items():
        sh(*line.split(), "--reason", f"why {action}")
    sh.config.write_text(f"max_packet = 1400\n{sh.config.read_text()}")
    sh("as", "descriptor", "--reason", "why sign")
    entries = json.loads(sh("as", "audit", "--json"))[1:]
    assert [(it["action"], it["reason"]) for it in entries] == [
        (it, f"why {it}") for it in (*commands, "sign")
    ]
