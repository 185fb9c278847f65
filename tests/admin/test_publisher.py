"""The daemon keeps the records in a real Knot server true to the store."""

import asyncio
import os
import time

import pytest

from apnactl.base.clock import Now
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers.publisher import Publisher
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.dns import as_records, records
from apnactl.dns.settings import Zone
from apnactl.dns.transport import Client
from apnactl.lab.waiting import eventually
from apnactl.runtime.config import ServerAddress
from apnactl.store.records import OwnChecklist
from apnactl.store.sqlite import SqliteEngine
from apnactl.wire.claim import Claim
from tests.admin.reverse_zones import CLASSLESS, WHOLE, ReverseZones
from tests.dns.zones import LOCAL

CHECKLIST = os.urandom(3000)
DAY = 86400


@pytest.fixture
def zones(tmp_path):
    with ReverseZones(tmp_path).serving() as serving:
        yield serving


@pytest.fixture
def store(sh):
    with sh.store() as opened:
        yield opened


def publisher_of(store, zones, name=WHOLE):
    return Publisher(store, DiscoverySettings(Zone(name, zones.key_file)), (LOCAL, zones.port))


def run_at(publisher, seconds):
    asyncio.run(publisher.run_once(Now(seconds, time.time() + seconds)))
    return publisher.problems


def install(store, lasting=30 * DAY, checklist=CHECKLIST):
    claim = Claim.of(own_descriptor(store)).text
    store.put(OwnChecklist(claim, checklist, int(time.time()) + lasting))


def wanted(store, checklist=b""):
    return sorted(as_records.texts_of(own_descriptor(store), checklist))


def overwrite(zones, texts):
    owner, key = records.owner_of(f"1.{WHOLE}"), records.read_key(zones.key_file)
    with Client((LOCAL, zones.port)) as client:
        asyncio.run(records.replace(owner, texts, WHOLE, key, client))


@pytest.mark.parametrize(("zone", "size"), [(WHOLE, as_records.MAX_CHECKLIST), (CLASSLESS, 3000)])
def test_a_running_publisher_follows_the_checklist_and_the_descriptor(sh, store, zones, zone, size):
    checklist, server = os.urandom(size), ServerAddress(f"{LOCAL}:{zones.port}")
    publisher = Publisher(store, DiscoverySettings(Zone(zone, zones.key_file, server)), None)

    async def until(texts):
        await asyncio.to_thread(eventually, lambda: zones.texts(zone) == texts)

    async def change():
        running = asyncio.create_task(publisher.maintain())
        await until(wanted(store))
        install(store, checklist=checklist)
        await until(wanted(store, checklist))
        sh("as", "rotate-keys")
        await until(wanted(store, checklist))
        running.cancel()

    asyncio.run(change())
    assert publisher.problems == []


def test_a_checklist_is_reported_before_its_end_and_withdrawn_then(store, zones):
    install(store, lasting=15 * DAY)
    publisher = publisher_of(store, zones)
    assert run_at(publisher, 0) == []
    assert "checklist expires at" in run_at(publisher, 15 * DAY - 2)[0]
    assert zones.texts(WHOLE) == wanted(store, CHECKLIST)
    assert "checklist expired at" in run_at(publisher, 15 * DAY)[0]
    assert zones.texts(WHOLE) == wanted(store)


def test_a_checklist_of_a_leaked_root_key_is_withdrawn(sh, store, zones):
    install(store)
    run_at(publisher := publisher_of(store, zones), 0)
    sh("as", "rotate-keys", "--leaked=root")
    assert "is about an earlier root key" in run_at(publisher, 1)[0]
    assert zones.texts(WHOLE) == wanted(store)


def test_without_a_zone_the_checklist_is_still_reported(store):
    install(store, lasting=DAY)
    (problem,) = run_at(Publisher(store, DiscoverySettings(), None), 0)
    assert "checklist expires at" in problem


def test_a_late_update_of_another_machine_is_undone_soon_and_a_loss_within_the_hour(store, zones):
    run_at(publisher := publisher_of(store, zones), 0)
    for due, left in (30, ["an older descriptor"]), (3630, []):
        overwrite(zones, left)
        run_at(publisher, due - 1)
        assert zones.texts(WHOLE) == left
        run_at(publisher, due)
        assert zones.texts(WHOLE) == wanted(store)


def test_a_machine_that_is_cut_off_from_the_store_writes_nothing(store, zones, monkeypatch):
    publisher = publisher_of(store, zones)
    with monkeypatch.context() as patch:
        patch.setattr(SqliteEngine, "in_touch_at", time.monotonic() - 11)
        run_at(publisher, 0)
    assert zones.texts(WHOLE) == []
    run_at(publisher, 1)
    assert zones.texts(WHOLE) == wanted(store)


@pytest.mark.system
def test_a_failure_is_reported_and_tried_again_at_growing_intervals(store, tmp_path):
    publisher = publisher_of(store, zones := ReverseZones(tmp_path))
    for second in 0, 1, 3, 7:
        assert "may be out of date" in run_at(publisher, second)[0]
    with zones.serving():
        assert "Connect" in run_at(publisher, 14)[0]
        assert run_at(publisher, 15) == []
        assert zones.texts(WHOLE) == wanted(store)


def test_each_mistake_in_the_settings_is_a_problem_and_no_crash(store, zones):
    def problem(name=WHOLE, server=(LOCAL, zones.port)):
        settings = DiscoverySettings(Zone(name, zones.key_file))
        return "".join(run_at(Publisher(store, settings, server), 0))

    assert "no server is set" in problem(server=None)
    assert "cannot be the name of a reverse zone" in problem("113..in-addr.arpa")
    assert "Check `discovery.zone`" in problem("2.0.192.in-addr.arpa")
    zones.key_file.write_text("hmac-sha256:update:d3Jvbmc=")
    assert "accepts the key" in problem()
    zones.key_file.unlink()
    assert "names no file" in problem()
    assert zones.texts(WHOLE) == []
