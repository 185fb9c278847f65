"""How the relay's table follows the store."""

from apnactl.control.subscribers import accounts, hosts
from apnactl.store.records import EphidInfo, Revocation


def test_a_client_is_listed_unless_it_is_suspended_or_retired(ap):
    alice = ap.customer()
    hid = alice.hid
    assert ap.table.clients[hid].address == (alice.address, 0)
    for suspended in (True, False):
        accounts.with_suspension(ap.store, accounts.find(ap.store, "alice"), suspended)
        ap.table.catch_up()
        assert (hid not in ap.table.clients) == suspended
    hosts.retire(ap.store, hid, ap.now.unix)
    ap.table.catch_up()
    assert ap.table.clients == {}


def test_a_revocation_is_listed_for_as_long_as_it_is_stored(ap):
    revocation = Revocation(b"e" * 16, 1, int(ap.now.unix) + 60, int(ap.now.unix), "operator")
    ap.store.put(revocation)
    assert ap.table.sync_maps(revocation)
    assert ap.table.revoked == {revocation.ephid}
    ap.store.delete(Revocation, revocation.ephid)
    ap.table.catch_up()
    assert ap.table.revoked == set()


def test_only_an_ephid_from_before_a_restart_has_an_earliest_time(ap):
    alice = ap.customer()
    (old,) = alice.issue()
    ap.start()
    (new,) = alice.issue()
    assert ap.table.entry(old.address.ephid).not_before > ap.now.unix
    assert ap.table.entry(new.address.ephid).not_before == 0


def test_an_entry_ends_with_its_record(ap):
    ephid = ap.customer().issue()[0].address.ephid
    assert ap.table.entry(ephid).info.ephid == ephid
    ap.store.delete(EphidInfo, ephid)
    ap.table.catch_up()
    assert ap.table.entry(ephid) is None


def test_an_entry_keeps_its_replay_window_until_the_ephid_expires(ap):
    ephid = ap.customer().issue()[0].address.ephid
    entry = ap.table.entry(ephid)
    ap.run(ap.attribution.strike_received, ap.upstream, ephid, 2)  # which rewrites its record
    ap.table.forget_expired(entry.info.expires - 1)
    assert ap.table.entry(ephid) is entry
    ap.table.forget_expired(entry.info.expires)
    assert ap.table.entry(ephid) is not entry
