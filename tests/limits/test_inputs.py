"""Real commands, with their memory and processor time capped, at the edges of their input."""

import gzip
import io
import json
import os
import struct
import subprocess
import sys

import pytest
from msgspec.msgpack import encode

from apnactl.capture.stream import MAX_RECORD
from apnactl.control.rs.radius import MAX_PASSWORD
from apnactl.control.subscribers.accounts import MAX_NAME_LENGTH
from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp import state, store_init
from apnactl.policy import MAX_CLASSES
from apnactl.runtime import config, files, spreadsheets
from apnactl.runtime.inputs import MAX_LINE, MAX_TEXT
from apnactl.store import backup
from apnactl.store.records import Change, ImportBatch
from apnactl.wire.invitation import Invitation
from tests.admin.conftest import CONFIG
from tests.support import capped_commands
from tests.support.backups import read_backup
from tests.support.labs import assert_explained

pytestmark = pytest.mark.system

PUBLIC = Invitation(0x7F000001, 9, bytes(32), bytes(18)).to_text()
JOIN = f"host join {PUBLIC} --config host.toml --state-dir host"
PCAP = struct.pack("<IHH12xI", 0xA1B2C3D4, 2, 4, 1)
ETCD = """etcd.endpoints = ["https://127.0.0.1:9"]
etcd.ca_file = "/dev/zero"
etcd.cert_file = "/dev/zero"
etcd.key_file = "/dev/zero"
"""


def lines(template, count):
    return "".join(f"{template.format(number)}\n" for number in range(count))


def bomb(head):
    """A gigabyte of zeros follows it."""
    return gzip.compress(head) + gzip.compress(bytes(1 << 20)) * 1024


def backup_of(*pieces):
    return b"apnactl backup\n" + b"".join(len(it).to_bytes(4) + it for it in pieces)


FILES = {
    "as.toml": CONFIG,
    "radius.toml": f'{CONFIG}radius = {{ servers = ["127.0.0.1:9"], secret_file = "/dev/zero" }}',
    "etcd.toml": CONFIG.replace('"state"', '"."') + ETCD,
    "keys.toml": CONFIG.replace('"state"', '"keys"'),
    "long.toml": "#" * (MAX_TEXT + 1),
    "dotted.toml": "a" + '."b".c' * 170_000 + " = 1",
    "nested.toml": "a = " + "[" * 1_000_000,
    "wide.toml": lines("k{} = 1", config.MAX_ENTRIES + 1),
    "classes.toml": lines("classes.c{} = {{}}", MAX_CLASSES + 1),
    "quoted.toml": f"retention = '''\n{' ' * 400_000}\n{'a ' * 300_000}a = 1\n'''",
    "wrong.toml": lines("quotas.k{} = 1", 1000) + lines("classes.c{}.quotas.x = 1", MAX_CLASSES),
    "piece.backup": bomb(backup_of() + (1 << 28).to_bytes(4)),
    "records.backup": gzip.compress(backup_of(encode({}), encode(("peer", [0] * 4_000_000)))),
    "record.pcap.gz": bomb(PCAP + struct.pack("<4I", 0, 0, MAX_RECORD + 1, 0)),
    "largest.pcap.gz": gzip.compress(PCAP)
    + gzip.compress(struct.pack("<4I", 0, 0, MAX_RECORD, 0) + bytes(MAX_RECORD), 1) * 28,
    "largest.toml": lines("classes.c{}.quotas.blocked_pairs = 9", MAX_CLASSES).ljust(MAX_TEXT, "#"),
    "largest.csv": f"name,note\n{'🙂' * MAX_NAME_LENGTH},{'n' * 131_072}\n",
}
PAST = {
    "apnactl policy check long.toml": "long.toml is larger than 1 MiB",
    "apnactl policy check dotted.toml": "is nested more than 32 deep",
    "apnactl lab up nested.toml": "is nested more than 32 deep",
    "apnactl host run --config wide.toml": "over 1,024 entries",
    "apnactl policy apply classes.toml": "over 256 classes",
    "apnactl policy check quoted.toml": "line 1: retention: '...' is not a duration",
    "apnactl as run --config /dev/zero": "/dev/zero is larger than 1 MiB",
    "apnactl as run --config pipe": "pipe is a pipe that nothing writes to",
    "apnactl as run --config radius.toml": "/dev/zero is larger than 1 MiB",
    "apnactl as run --config etcd.toml": "/dev/zero is larger than 1 MiB",
    "yes | apnactl as trust add -": "has no descriptor in its first 100 lines",
    "yes '#' | apnactl as trust add -": "has over 2,000,000 lines",
    "apnactl as trust add huge.csv": "huge.csv is larger than 256 MiB",
    "apnactl as trust add /dev/zero": "has a line of over 1 MiB",
    "yes | apnactl as proof install -": "standard input is larger than 1 MiB",
    f"yes | apnactl {JOIN} --user a --password-file /dev/stdin": "is larger than 1 MiB",
    f"echo {'p' * (MAX_PASSWORD + 1)} | apnactl {JOIN} --user a": "a password of 1 to 128 bytes",
    f"apnactl {JOIN} --user {'u' * (MAX_NAME_LENGTH + 1)}": "1 to 128 printable characters",
    "apnactl as run --config keys.toml": "store.key is larger than 64 MiB",
    "apnactl subscriber import huge.csv": "huge.csv is larger than 1,024 MiB",
    "apnactl subscriber import /dev/zero": "has a line of over 1 MiB",
    "yes | apnactl subscriber import -": "has no header",
    "apnactl as restore pipe": "pipe is a pipe that nothing writes to",
    "apnactl as restore piece.backup": "is damaged, or is no backup",
    "apnactl as restore records.backup": "is damaged, or is no backup",
    "apnactl decode record.pcap.gz": f"the limit is {MAX_RECORD}",
}
INSIDE = {
    "cat largest.toml | apnactl policy check /dev/stdin": f"c{MAX_CLASSES - 1}.",
    "apnactl subscriber import largest.csv --dry-run --json": '"added": 1',
    "apnactl decode largest.pcap.gz --json": "[]",  # which unpacks to more than the cap
}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    directory = tmp_path_factory.mktemp("inputs")
    for name, content in FILES.items():
        (directory / name).write_bytes(content.encode() if isinstance(content, str) else content)
    (directory / "keys").mkdir()
    (directory / "keys/store.key").symlink_to("/dev/zero")
    os.mkfifo(directory / "pipe")
    with (directory / "huge.csv").open("wb") as sparse:
        sparse.truncate(spreadsheets.MAX_TABLE + 1)
    store_init.establish(as_config.load(directory / "as.toml"))
    files.save(
        as_config.load(directory / "etcd.toml").state_dir / "store.key", files.KeyFile(bytes(32))
    )
    command = [sys.executable, "-P", capped_commands.__file__]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"APNACTL_CONFIG": "as.toml"}
    with subprocess.Popen(command, cwd=directory, env=environment, **pipes) as shell:

        def run(line):
            print(line, file=shell.stdin, flush=True)
            return subprocess.CompletedProcess(line, *json.loads(shell.stdout.readline()))

        yield run


@pytest.mark.parametrize("line", PAST, ids=lambda line: line.replace(PUBLIC, "")[:80])
def test_input_past_a_limit_is_refused(capped, line):
    assert_explained(capped(line), PAST[line])


@pytest.mark.parametrize("line", INSIDE)
def test_input_at_a_limit_is_taken(capped, line):
    done = capped(line)
    assert (done.returncode, INSIDE[line] in done.stdout) == (0, True), done


def test_of_a_quarter_of_a_million_mistakes_fifty_are_named(capped):
    done = capped("apnactl policy check wrong.toml")
    assert (done.returncode, done.stderr.count("unknown key"), done.stdout) == (1, 50, "")


@pytest.mark.parametrize(
    ("text", "limit", "excess"),
    [
        (lambda n: ".".join("a" * n) + " = 1", config.MAX_DEPTH, "deep"),
        (lambda n: "[ " + " . ".join(["'a'"] * n) + " ]", config.MAX_DEPTH - 1, "deep"),
        (lambda n: "a = " + "[" * n + "]" * n, config.MAX_DEPTH - 1, "deep"),
        (lambda n: f"a = [{'1.5,' * n}] # {'.a' * 99}\nb = '{'.a' * 99}'", 1024, "entries"),
    ],
)
def test_toml_ends_exactly_at_its_limits(text, limit, excess):
    assert "a" in config.untyped(text(limit), "file")
    with pytest.raises(UserError, match=excess):
        config.untyped(text(limit + 1), "file")


@pytest.mark.parametrize(
    ("table", "limit"),
    [
        (lambda n: b"\r\n" * n, 100_000),
        (lambda n: b"\r" * n, 100_000),
        (lambda n: b"name\n" + b"x" * n + b"\nlast", MAX_LINE),
    ],
)
def test_a_table_ends_exactly_at_its_limits(table, limit, monkeypatch):
    def read(size):
        return sum(1 for _ in spreadsheets._lines(io.BytesIO(table(size)), "table", None))

    monkeypatch.setattr(spreadsheets, "MAX_LINES", 100_000)
    assert read(limit) >= 3
    with pytest.raises(UserError, match="over"):
        read(limit + 1)


def test_a_backup_of_the_largest_records_can_be_read(tmp_path):
    (tmp_path / "as.toml").write_text(CONFIG)
    store_init.establish(settings := as_config.load(tmp_path / "as.toml"))
    changes = [Change("🙂" * MAX_NAME_LENGTH, "c" * 32, True, True, bytes(37))] * 1000
    batches = [ImportBatch(1, number, changes, "root", "r" * 1000) for number in range(10)]
    with state.open_store(settings) as store, (tmp_path / "backup").open("wb") as file:
        store.put(*batches)
        backup.write(file, store, backup.Contents(1, "#" * MAX_TEXT, None))
    found = read_backup(tmp_path / "backup")[1]
    assert [it for it in found if isinstance(it, ImportBatch)] == batches


class Counted(files.Versioned):
    count: int


def test_state_that_could_not_be_read_again_is_not_saved(tmp_path, monkeypatch):
    files.save(path := tmp_path / "state.json", Counted(1))
    monkeypatch.setattr(files, "MAX_STATE", path.stat().st_size)
    with pytest.raises(OSError, match="File too large"):
        files.save(path, Counted(10))
    assert files.restore(path, Counted, "").count == 1
