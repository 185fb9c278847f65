"""Keys that rotate, and what is kept of them and for how long."""

import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from apnactl.control import audit
from apnactl.control.aa import tracing
from apnactl.control.keys import authority, ephid_keys
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.ms.issuer import open_ephid
from apnactl.control.peers import trust
from apnactl.control.subscribers import accounts, hosts
from apnactl.crypto.ephid import Kind, key_slot
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import UserError
from apnactl.store.records import AuditEntry, Host
from apnactl.wire.control import RetryReason, Status
from apnactl.wire.descriptor import verify_certificate
from tests.support.memory import EPOCH, Certifier

DAY = 86400
PROFILE = authority.Profile(1, 64496, False, 1468)


def rotate_key_set(isp, **options):
    draft = authority.propose(isp.store, PROFILE, isp.now.unix, **options)
    authority.install(isp.store, draft.signed_by(isp.root), isp.now.unix)


def traced(isp, ephid):
    return tracing.trace(isp.store, ephid, isp.act).binding.subscriber


def tidy(isp):
    for _ in range(2):  # a deletion is forgotten once it was followed
        isp.store.tidy(isp.now.unix, max(event.revision for event in isp.store.changes(0, [])))


def test_each_key_is_due_when_the_policy_says(isp):
    isp.apply('keys = { ephid_key = "1h", key_set = "3h", announce = "1h" }')
    assert (ephid_keys.due_at(isp.store), authority.due_at(isp.store)) == (
        EPOCH + 3600,
        EPOCH + 10800,
    )


def test_a_new_ephid_key_is_issued_under_only_once_the_router_has_it_and_the_old_still_opens(isp):
    alice = isp.customer()
    (old,) = alice.issue()
    ephid_keys.rotate(isp.store, EPOCH)
    isp.has_room = lambda record: False
    assert key_slot(alice.issue()[0].address.ephid) == 0
    isp.has_room = lambda record: True
    ephids = [it.address.ephid for it in (old, *alice.issue())]
    assert list(map(key_slot, ephids)) == [0, 1]
    assert {open_ephid(isp.store, ephid).hid for ephid in ephids} == {alice.hid}


def test_nothing_is_issued_under_a_key_that_has_leaked(isp):
    alice = isp.customer()
    ephid_keys.rotate(isp.store, EPOCH)
    ephid_keys.withdraw_old(isp.store)
    isp.has_room = lambda record: not hasattr(record, "k_a")
    assert alice.bootstrap() == Status.TRY_LATER
    assert alice.side.detail == bytes([RetryReason.ROUTERS])


def test_a_slot_rests_for_an_hour_after_its_last_ephid_and_its_old_key_still_traces(isp):
    (old,) = isp.customer().issue()
    for _ in range(3):
        ephid_keys.rotate(isp.store, EPOCH)
    free_at = EPOCH + 7 * DAY + 301 + 3600
    with pytest.raises(UserError, match="all four EphID keys"):
        ephid_keys.rotate(isp.store, free_at - 1)
    assert ephid_keys.rotate(isp.store, free_at).slot == 0
    assert traced(isp, old.address.ephid) == "alice"


def test_a_key_set_is_announced_before_it_is_used_and_kept_while_its_certificates_last(isp):
    isp.apply('keys.announce = "3h"')
    alice = isp.customer()
    rotate_key_set(isp)
    announced = own_descriptor(isp.store)
    isp.time = 3 * 3600 - 1
    (last,) = alice.issue(Kind.RECEIVE, 3)
    assert authority.aa_credential(isp.store, isp.now.unix).certificate.key_id == 0
    isp.time += 1
    assert (last.certificate.key_id, alice.issue()[0].certificate.key_id) == (0, 1)
    verify_certificate(last.certificate, {1: announced}.get, last.expires - 1)
    isp.time = 8 * DAY
    rotate_key_set(isp)
    assert [key_set.id for key_set in own_descriptor(isp.store).key_sets] == [1, 2]


def test_a_descriptor_holds_four_key_sets_and_after_a_leak_one(isp):
    for _ in range(3):
        rotate_key_set(isp)
    with pytest.raises(UserError, match="four key sets"):
        rotate_key_set(isp)
    rotate_key_set(isp, at_once=True)
    assert own_descriptor(isp.store).accepted_key_sets(EPOCH) == [
        own_descriptor(isp.store).current_key_set(EPOCH)
    ]
    isp.run(isp.services.renew, EPOCH)
    alice = isp.customer()
    assert alice.issue()[0].certificate.key_id == alice.grant.lease.dns.key_id == 4


def test_only_the_last_draft_is_installed_and_only_under_the_root_and_in_time(isp):
    stale, draft = (authority.propose(isp.store, PROFILE, EPOCH) for _ in range(2))
    for signed, unix, cause in (
        (stale.signed_by(isp.root), EPOCH, "last drafted"),
        (draft.signed_by(SignatureKey.generate()), EPOCH, "another root key"),
        (draft.signed_by(isp.root), EPOCH + DAY + 1, "too old"),
    ):
        with pytest.raises(UserError, match=cause):
            authority.install(isp.store, signed, unix)
    assert own_descriptor(isp.store).serial == 1


def test_a_refresh_never_goes_back_and_pins_nothing(isp):
    root, unsigned = SignatureKey.generate(), Certifier(2).descriptor
    first, second = (unsigned._replace(serial=n).signed_by(root) for n in (1, 2))
    trust.trust(isp.store, first, EPOCH)
    assert [trust.refresh(isp.store, 2, it, EPOCH) for it in (first, second)] == [False, True]
    for wrong in (
        first,
        second._replace(asn=9).signed_by(root),
        Certifier(2).descriptor,
        Certifier(3).descriptor,
    ):
        with pytest.raises(UserError, match=r"is newer|another root|not asked for"):
            trust.refresh(isp.store, 2, wrong, EPOCH)
    assert trust.descriptor_of(isp.store, 2) == second


def test_an_ephid_is_traced_for_its_class_s_retention_after_it_expired(isp):
    isp.apply('retention = "10d"', 'classes.brief.retention = "1d"')
    customers = isp.customer(), isp.customer("bob", "198.51.100.11", class_name="brief")
    long, brief = (it.issue()[0].address.ephid for it in customers)
    isp.time = 900 + DAY - 1
    assert (traced(isp, long), traced(isp, brief)) == ("alice", "bob")
    isp.time += 1
    assert traced(isp, long) == "alice"
    with pytest.raises(UserError, match="past the retention period"):
        traced(isp, brief)
    assert [entry.action for entry in audit.verified(isp.store)].count("trace") == 4


def sealed(isp, prefix):
    with closing(sqlite3.connect(isp.path)) as db:
        return [
            value
            for (value,) in db.execute(
                "SELECT value FROM records WHERE key LIKE ? || '%'", (prefix,)
            )
        ]


def test_after_retention_the_binding_and_the_key_are_gone_from_the_files(isp):
    alice = isp.customer()
    ephid, binding = alice.issue()[0].address.ephid, f"binding/{alice.hid}/"
    secrets = sealed(isp, binding) + sealed(isp, "ephid-key/0")
    accounts.remove(isp.store, accounts.find(isp.store, "alice"), EPOCH)
    ephid_keys.rotate(isp.store, EPOCH)
    isp.apply('retention = "30d"')  # it holds for what is already kept
    secrets += sealed(isp, binding) + sealed(isp, "ephid-key/0")

    def left_in_files():
        stored = b"".join(file.read_bytes() for file in isp.path.parent.iterdir())
        return [secret[:32] in stored for secret in secrets]

    isp.time = 30 * DAY - 1
    tidy(isp)
    assert (traced(isp, ephid), left_in_files()[2:]) == ("alice", [True, True])
    isp.time += 1
    tidy(isp)
    with pytest.raises(UserError, match="link to a subscriber is gone"):
        traced(isp, ephid)
    isp.time = 38 * DAY
    tidy(isp)
    with pytest.raises(UserError, match="its retention has ended"):
        traced(isp, ephid)
    assert left_in_files() == [False] * 4


def test_a_host_that_never_comes_back_is_retired(isp):
    hid = isp.customer().hid
    for days, is_there in ((8, True), (9, False)):
        hosts.sweep(isp.store, hid % 1024, EPOCH + days * DAY)
        assert bool(isp.store.get(Host, hid)) == is_there


@pytest.mark.parametrize(
    ("tamper", "good"), [("first", 0), ("middle", 1), ("last", 2), ("reworded", 2)]
)
def test_a_changed_audit_log_does_not_verify(isp, tamper, good):
    for subject in "abc":
        audit.record(isp.store, isp.act, "suspend", subject)
    entries = list(audit.verified(isp.store))
    if tamper == "reworded":
        isp.store.put(replace(entries[1], user="someone else"))
    else:
        isp.store.delete(AuditEntry, good + 1)
    with pytest.raises(UserError, match=f"from entry {good} on"):
        list(audit.verified(isp.store))
