import random
import sqlite3
from contextlib import closing

import pytest

from apnactl.errors import UserError
from apnactl.store.records import Host, Peer, Subscriber
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store

KEY = bytes(32)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "what? 100%.db"


@pytest.fixture
def store(path):
    with closing(Store(SqliteEngine.create(path), KEY)) as opened:
        yield opened


def tamper(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def test_its_files_are_private_and_show_no_name_or_key(store, path):
    k_ha = b"a host's very secret key 32 long"
    store.put(Subscriber("Alice Liddell", 0, b""), Host(5, "Alice Liddell", k_ha, 1, 9, 0, 0))
    files = list(path.parent.iterdir())
    stored = b"".join(file.read_bytes() for file in files)
    assert b"subscriber/" in stored
    assert b"Alice" not in stored
    assert k_ha not in stored
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}


def test_a_record_moved_to_another_key_is_refused(store, path):
    store.put(Peer(1, b"a"))
    tamper(path, "UPDATE records SET key = 'peer/2/'")
    with pytest.raises(UserError, match="was altered"):
        store.get(Peer, 2)


def test_a_newer_format_is_refused(store, path):
    tamper(path, "PRAGMA user_version = 3")
    with pytest.raises(UserError, match=r"has format 3.*Upgrade apnactl"):
        SqliteEngine(path)


@pytest.mark.parametrize("content", [None, b"", b"not a database" * 100])
def test_a_missing_or_damaged_file_is_explained_and_left_alone(path, content):
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(UserError, match=r"the store .* (failed|is damaged)"):
        SqliteEngine(path).get("x")
    assert (path.read_bytes() if path.exists() else None) == content


def test_damage_that_sqlite_quotes_in_its_message_is_reported_as_damage(store, path):
    store.close()
    path.write_bytes(path.read_bytes().replace(b"CREATE TABLE records", b"CREATE T\xc1BLE records"))
    with pytest.raises(UserError, match="is damaged: its schema is not text"):
        SqliteEngine(path)


def test_a_flipped_bit_is_found_or_changes_nothing(store, path):
    hosts = [Host(hid, "alice", bytes(32), 1, 9, 0, 0) for hid in range(60)]
    store.put(*hosts)
    store.close()
    whole, chance, found = path.read_bytes(), random.Random(1), 0
    in_use = [at for at, byte in enumerate(whole) if byte]
    for at in chance.sample(in_use, 1000):
        flipped = bytearray(whole)
        flipped[at] ^= 1 << chance.randrange(8)
        path.write_bytes(flipped)
        try:
            with closing(Store(SqliteEngine(path), KEY)) as damaged:
                damaged.verify()
                followed = [event.record for event in damaged.changes(0, [Host])]
                assert followed == [damaged.get(Host, it.hid) for it in hosts] == hosts
        except UserError:
            found += 1
    assert found > 800


def test_an_sqlite_older_than_3_35_is_refused(path, monkeypatch):
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 34, 1))
    with pytest.raises(UserError, match=r"too old.*3\.35"):
        SqliteEngine.create(path)
