"""Machines of one AS that issue EphIDs, also when etcd is given older records again."""

import asyncio
import time

import pytest

from apnactl.errors import UserError
from apnactl.isp.cluster import ClusterMachine
from apnactl.protocol.crypto import SignatureKey
from apnactl.protocol.ephid import Kind, key_slot
from apnactl.services import authority, ephid_keys
from apnactl.services.as_provider import AsProvider
from apnactl.services.issuer import open_ephid
from apnactl.store.etcd.client import under
from apnactl.store.records import AuditEntry, Peer, Place


class Daemon:
    def __init__(self, site, directory):
        directory.mkdir(exist_ok=True)
        self.store = site.store()
        self.machine = ClusterMachine(self.store, Place(1), ("ms",), directory)
        self._issuer = AsProvider(self.store, 1024, bool, self.machine).issuer

    def look(self):
        self.store.refresh()
        self.machine.every_second()

    def issue(self):
        self.store.refresh()
        return self._issuer.ephid(Kind.DATA, 7, 1 << 31)


@pytest.fixture
def roll_back(site):
    """To the time of the AS's founding."""
    store, client = site.store(), site.client()
    profile = authority.Profile(1, 64496, False, 1468)
    authority.establish(store, profile, SignatureKey.generate(), time.time())
    kept = client.call("Range", under(client.prefix + b"data/")).kvs
    puts = [{"request_put": {"key": it.key, "value": it.value}} for it in kept]
    return lambda: client.call("Txn", {"success": puts})


@pytest.mark.parametrize("name", ["issuer", "bystander"])
def test_a_machine_that_saw_a_lease_replaces_the_key_and_repeats_no_iv(
    site, tmp_path, roll_back, name
):
    first = Daemon(site, tmp_path / "issuer").issue()
    Daemon(site, tmp_path / "bystander").look()
    roll_back()
    restarted = Daemon(site, tmp_path / name)
    with pytest.raises(UserError, match="lost leases of IVs"):
        restarted.issue()
    for each in (restarted, Daemon(site, tmp_path / "issuer")):
        each.look()
    assert key_slot(restarted.issue()) == key_slot(first) + 1
    assert open_ephid(restarted.store, first).hid == 7
    assert [it.action for it in restarted.store.scan(AuditEntry)] == ["rotate-keys"]


def test_a_key_that_was_replaced_is_not_issued_under_again(site, tmp_path, roll_back):
    daemon = Daemon(site, tmp_path)
    daemon.look()
    keys = [ephid_keys.current(daemon.store), ephid_keys.rotate(daemon.store, time.time())]
    daemon.look()
    assert ephid_keys.current(daemon.store) == keys[1]
    roll_back()
    daemon.look()
    assert ephid_keys.current(daemon.store).k_a not in {key.k_a for key in keys}


@pytest.mark.usefixtures("roll_back")
def test_issuing_waits_for_other_routers_to_have_the_key_and_for_nothing_later(site, tmp_path):
    daemon, slow = Daemon(site, tmp_path), site.store()
    slow.followers.announce("0.0.0.2", max(event.revision for event in slow.changes(0, [])), 30)
    asyncio.run(daemon.machine.until_others_have_followed())
    daemon.store.put(Peer(1, b""))
    assert key_slot(daemon.issue()) == 0
    ephid_keys.rotate(daemon.store, time.time())
    with pytest.raises(UserError, match="lacks the new EphID key"):
        daemon.issue()
