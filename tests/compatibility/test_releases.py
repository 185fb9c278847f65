"""What each release stored still opens, whole, and each name that it promised is still there."""

import base64
import json
import sqlite3
from contextlib import closing

import pytest

from apnactl.lab.probes import apnactl, report
from apnactl.store.records import Clock
from tests.compatibility import declared, observed
from tests.compatibility.release import STORES, Release, printed, put_on_etcd, records_in, store_of
from tests.support import etcd
from tests.support.labs import Sockets, assert_explained, assert_flowing, cli

RELEASES = Release.all()

# Each has its step in the changelog.
CHANGED = ["key as tables.peers defaults to 1024"]


@pytest.fixture(scope="module", params=RELEASES, ids=lambda it: it.name)
def release(request):
    return request.param


@pytest.fixture
def place(release, tmp_path):
    return release.copied_to(tmp_path)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with etcd.running(tmp_path_factory.mktemp("etcd")) as started:
        yield started


@pytest.fixture(scope="module")
def answers(release, tmp_path_factory):
    return release.answered(
        tmp_path_factory.mktemp("answers"), [it for it, _ in release["answers"]]
    )


@pytest.fixture(scope="module")
def tour(release, tmp_path_factory):
    with release.resumed(place := tmp_path_factory.mktemp("lab")) as lab:
        yield observed.Tour(lab, place, release["facts"])


def as_far_as(old, new):
    """The new value without the keys that were added since."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: as_far_as(old[key], new[key]) for key in old if key in new}
    if isinstance(old, list) and isinstance(new, list | tuple) and len(old) == len(new):
        return list(map(as_far_as, old, new))
    return new


def assert_kept(old, new):
    assert as_far_as(old, new) == old


def test_this_version_has_left_its_own():
    assert Release.current().name == RELEASES[-1].name, "run scripts/snapshot"


@pytest.mark.parametrize("node", STORES)
def test_a_store_has_every_record(release, place, node):
    with store_of(place / "nodes" / node / "config.toml") as store:
        store.verify()
        assert_kept(release["records"][node], records_in(store))


def test_a_store_in_etcd_has_every_record_and_takes_writes(release, place, server):
    (state := place / "nodes/router-a/state").joinpath("store.db").unlink()
    with etcd.Site(server) as site:
        client = site.client()
        for key, value in release["etcd"]["keys"].items():
            path = (site.settings.prefix + key).encode()
            client.call("Put", {"key": path, "value": base64.b64decode(value)})
        with store_of(put_on_etcd(state.with_name("config.toml"), site)) as store:
            assert_kept(release["etcd"]["records"], records_in(store))
            store.put(Clock(1))
            assert (
                client.call("Range", {"key": client.prefix + b"data/head"}).kvs[0].value[:1] == b"2"
            )


def test_a_backup_brings_back_every_record_and_the_root_key(release, place):
    printed(place, "new", "as", "restore", "router-a.backup")
    with store_of(place / "nodes/new/config.toml") as store:
        restored, saved = records_in(store), release["backup"]
    changed = {"audit", "audit-head"}  # by the restore
    assert_kept({kind: saved[kind] for kind in saved.keys() - changed}, restored)
    assert_kept(saved["audit"], restored["audit"][:-1])
    keys = [
        json.loads((place / f"nodes/{it}/state/root.key").read_text()) for it in ("router-a", "new")
    ]
    assert keys[0]["key"] == keys[1]["key"]


def test_commands_say_of_its_stores_and_captures_what_they_said_then(release, answers):
    assert_kept(release["answers"], answers)


@pytest.mark.parametrize(
    ("node", "file", "command"),
    [
        ("router-a", "store.db", "subscriber list"),
        ("router-a", "store.key", "subscriber list"),
        ("router-a", "root.key", "as rotate-keys"),
        ("client", "host.json", "host run"),
    ],
)
def test_a_file_of_a_later_format_is_refused_and_left_alone(place, node, file, command):
    path = place / "nodes" / node / "state" / file
    if file == "store.db":
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA user_version = 99")
    else:
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    before = path.read_bytes()
    done = cli(*command.split(), "--config", path.parent.with_name("config.toml"))
    assert_explained(done, f"{file} has format 99", "Upgrade apnactl")
    assert path.read_bytes() == before


def test_hosts_carry_on_with_their_keys_names_and_certificates(tour):
    with Sockets(tour.lab) as sockets:
        assert_flowing(sockets.tcp("client"), sockets.tcp("guest"))
    published = report(tour.lab["server"], "host", "publish", "mail.apna.test")
    assert published["ports"] == ["tcp/25"]


def test_shutoffs_are_still_in_force(tour):
    in_kernel = report(tour.lab["router-a"], "router", "maps", "revoked_ids")
    by_another_test = {tour.facts["sending"]}
    assert {it["ephid"] for it in in_kernel} - by_another_test == {*tour.facts["revoked"].values()}


def test_a_packet_that_it_sent_is_still_evidence(tour):
    ephid, capture = tour.facts["sending"], str(tour.place / "traffic.pcapng")
    report(tour.lab["router-b"], "as", "shutoff", capture, f"--ephid={ephid}")
    assert ephid in [it["ephid"] for it in report(tour.lab["router-a"], "ephid", "revoked")]


def test_what_it_began_can_be_finished(tour):
    lab, place = tour.lab, tour.place
    assert report(lab["router-a"], "subscriber", "show", "late payer")["class"] == "business"
    key = f"--key={place / 'offline-root.key'}"
    signed = report(lab["router-b"], "as", "root", "sign", str(place / "draft.txt"), key)
    report(lab["router-b"], "as", "root", "install", signed["descriptor"])
    places = [f"--{it}={place / 'joined' / it}" for it in ("config", "state-dir", "run-dir")]
    joined = apnactl(lab["ap"], "host", "join", "-", *places, stdin=tour.facts["invitation"])
    assert joined.returncode == 0, joined.stderr


def test_every_name_that_it_promised_is_still_there(release, answers, server, tmp_path):
    """The tour uses up its lab, so this test has one of its own."""
    with release.resumed(tmp_path) as lab, etcd.Site(server) as site:
        tour = observed.Tour(lab, tmp_path, release["facts"])
        current = {*declared.lines(), *tour.complete(answers, site)}
    assert [line for line in release.interface if line not in current] == CHANGED
