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
    tamper(path, "PRAGMA user_version = 2")
    with pytest.raises(UserError, match=r"has format 2.*Upgrade apnactl"):
        SqliteEngine(path)


@pytest.mark.parametrize("content", [None, b"", b"not a database" * 100])
def test_a_missing_or_damaged_file_is_explained_and_left_alone(path, content):
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(UserError, match=r"the store .* failed"):
        SqliteEngine(path).get("x")
    assert (path.read_bytes() if path.exists() else None) == content
