from ipaddress import IPv6Address

import pytest

from apnactl.control.rs.handshakes import HANDSHAKES_PER_ADDRESS
from apnactl.control.rs.radius import Accepted, Radius
from apnactl.control.rs.registry import WRONG_PASSWORDS_PER_ADDRESS
from apnactl.control.subscribers import accounts, hosts
from apnactl.crypto import noise
from apnactl.crypto.mac import MacAlgorithm
from apnactl.crypto.primitives import ExchangeKey, label
from apnactl.errors import ProtocolError, UserError
from apnactl.store.records import Binding, Host, RegistryKey, Services, Subscriber
from apnactl.wire.bootstrap import Grant
from apnactl.wire.control import Op, Status
from tests.support.freeradius import SECRET, freeradius
from tests.support.isp import SERVICE_ADDRESS, Customer

SIPHASH, UMAC = MacAlgorithm


def test_an_invitation_enrols_one_key_and_stays_valid_for_it_alone(isp):
    token, first, second = isp.invite("alice"), Customer(isp), Customer(isp, "198.51.100.11")
    assert first.bootstrap() == first.bootstrap(bytes(18)) == Status.REFUSED
    assert not first.bootstrap(token).hid_kept
    assert first.bootstrap(token).hid_kept
    assert second.bootstrap(token) == Status.REFUSED
    assert isp.store.get(Host, first.hid).subscriber == "alice"


def test_one_key_cannot_be_two_subscribers(isp):
    token = isp.invite("bob")
    assert isp.customer().bootstrap(token) == Status.REFUSED
    assert isinstance(Customer(isp, "198.51.100.11").bootstrap(token), Grant)


def test_a_new_invitation_replaces_the_host_once_it_is_used(isp):
    old, new = isp.customer(), Customer(isp)
    void, token = (accounts.invite(isp.store, "alice", isp.now.unix) for _ in range(2))
    assert old.bootstrap().hid_kept
    assert new.bootstrap(void) == Status.REFUSED
    assert not new.bootstrap(token).hid_kept
    assert old.bootstrap() == Status.REFUSED
    assert isp.store.get(Host, old.hid) is None


def test_a_host_keeps_its_hid_and_key_through_restarts_of_either_side(isp):
    alice = isp.customer()
    hid, k_ha = alice.hid, alice.grant.k_ha
    isp.start()
    grant = alice.bootstrap(udp_port=4000)
    assert (grant.hid_kept, grant.k_ha, alice.hid) == (True, k_ha, hid)
    assert isp.store.get(Host, hid).udp_port == 4000


@pytest.mark.parametrize("why", ["it asks", "it moved", "the HID is old", "the HID was retired"])
def test_when_a_host_gets_a_new_hid_the_old_one_ends(isp, why):
    isp.apply('lifetimes.hid = "100s"')
    alice = isp.customer()
    hid, k_ha = alice.hid, alice.grant.k_ha
    isp.time = 100 if why == "the HID is old" else 99
    if why == "it moved":
        alice.address = "198.51.100.11"
    if why == "the HID was retired":
        hosts.retire(isp.store, hid, isp.now.unix)
    grant = alice.bootstrap(wants_new_hid=why == "it asks")
    assert (grant.hid_kept, grant.k_ha == k_ha, alice.hid == hid) == (False, False, False)
    assert isp.store.get(Host, hid) is None


def test_the_next_holder_of_an_address_inherits_nothing(isp):
    alice, bob = isp.customer("alice"), isp.customer("bob")
    assert isp.store.get(Host, alice.hid) is None
    assert isp.store.get(Host, bob.hid).subscriber == "bob"


def test_nobody_can_evict_the_services_by_taking_their_address(isp):
    mallory = Customer(isp, SERVICE_ADDRESS)
    assert mallory.bootstrap(bytes(18)) == Status.REFUSED  # a stranger learns nothing
    assert mallory.bootstrap(isp.invite("mallory")) == Status.OWN_ADDRESS
    assert isp.store.get(Host, next(isp.store.scan(Services)).hid)


def test_a_retry_gets_the_same_bytes_and_a_replay_changes_nothing(isp):
    alice = isp.customer()
    step3 = alice.begin(wants_new_hid=True)
    assert alice.send(alice.side.step1) == alice.send(alice.side.step1)
    assert alice.send(step3) == alice.send(step3)
    hosts = list(isp.store.scan(Host))

    isp.time += 16
    alice.send(alice.side.step1)
    with pytest.raises(ProtocolError, match="no such bootstrap"):
        alice.send(step3)
    assert list(isp.store.scan(Host)) == hosts


def test_step_three_must_come_from_where_step_one_did(isp):
    alice = Customer(isp)
    with pytest.raises(ProtocolError, match="no such bootstrap"):
        alice.send(alice.begin(isp.invite("alice")), port=5001)


@pytest.mark.parametrize("options", [{"mac_algorithms": (2,)}, {"method": 2}, {"method": 99}])
def test_what_the_registry_cannot_do_is_refused(isp, options):
    assert isp.customer().bootstrap(**options) == Status.REFUSED


def test_the_class_chooses_the_mac_among_those_offered_for_the_life_of_an_hid(isp):
    isp.apply('classes.bulk.packet_mac = "umac"')
    plain, bulk = isp.customer(), isp.customer("bob", "198.51.100.11", class_name="bulk")
    assert (plain.grant.mac_algorithm, bulk.grant.mac_algorithm) == (SIPHASH, UMAC)
    older = bulk.bootstrap(mac_algorithms=(SIPHASH,))
    assert (older.hid_kept, older.mac_algorithm) == (False, SIPHASH)

    isp.apply('packet_mac = "umac"', "[classes.bulk]")
    assert plain.bootstrap().mac_algorithm == SIPHASH
    assert plain.bootstrap(wants_new_hid=True).mac_algorithm == UMAC


def test_without_room_for_umac_a_new_host_gets_siphash_and_an_old_one_waits(isp):
    isp.apply('packet_mac = "umac"')
    alice = isp.customer()
    isp.has_room = lambda record: getattr(record, "mac_algorithm", None) != UMAC
    bob = isp.customer("bob", "198.51.100.11")
    assert bob.grant.mac_algorithm == isp.store.get(Host, bob.hid).mac_algorithm == SIPHASH
    assert alice.bootstrap() == Status.TRY_LATER
    assert isp.store.get(Host, alice.hid).mac_algorithm == UMAC


def test_no_grant_is_given_before_the_router_has_the_host(isp):
    isp.has_room = lambda record: False
    assert Customer(isp).bootstrap(isp.invite("alice")) == Status.TRY_LATER


def test_a_first_step_cannot_bring_bytes_for_the_registry_to_keep(isp):
    alice, key = Customer(isp), ExchangeKey(isp.store.get(RegistryKey).secret).public
    padded = noise.Initiation(label("bootstrap"), alice.key, key, bytes(60_000))
    with pytest.raises(ProtocolError, match="wrong size"):
        alice.send(b"\1\1" + padded.message)


def test_new_hids_and_handshakes_are_rationed(isp):
    isp.apply("quotas.new_hids_per_day = 2")
    alice = isp.customer()
    assert not alice.bootstrap(wants_new_hid=True).hid_kept
    assert alice.bootstrap(wants_new_hid=True) == Status.TRY_LATER
    for _ in range(HANDSHAKES_PER_ADDRESS[1] - 3):
        assert alice.bootstrap().hid_kept
    with pytest.raises(ProtocolError, match="too many"):
        alice.bootstrap()


def test_live_hosts_never_share_a_slot_and_lapsed_ones_give_theirs_up(isp):
    isp.start(host_slots=4)
    for number in range(3):  # the services hold the fourth
        isp.customer(f"host {number}", f"198.51.100.{number + 1}")
    assert {host.hid % 4 for host in isp.store.scan(Host)} == {0, 1, 2, 3}

    late, token = Customer(isp, "198.51.100.9"), isp.invite("late")
    assert late.bootstrap(token) == Status.TRY_LATER
    isp.time = 2 * 86400
    assert isinstance(late.bootstrap(token), Grant)
    assert sorted(host.hid % 4 for host in isp.store.scan(Host)) == [0, 1, 2, 3]


@pytest.mark.parametrize("name", ["", " ", "a\nb", "\x1b[2J", "x" * 129, "\udcff"])
def test_a_name_must_be_printable(isp, name):
    with pytest.raises(UserError, match="cannot be a subscriber's name"):
        isp.invite(name)


def test_a_name_is_text_however_it_is_composed(isp):
    isp.invite("Zoe\u0308 '); DROP TABLE records;-- ")
    assert accounts.find(isp.store, "Zo\u00eb '); DROP TABLE records;--").name.startswith("Zoë")
    with pytest.raises(UserError, match="exists"):
        isp.invite("Zo\u00eb '); DROP TABLE records;--")


def test_an_invitation_expires_unless_it_was_used(isp):
    isp.apply('lifetimes.invitation = "1h"')
    used, unused, alice = isp.invite("alice"), isp.invite("bob"), Customer(isp)
    isp.time = 3599
    assert isinstance(alice.bootstrap(used), Grant)
    isp.time = 3600
    assert alice.bootstrap(used).hid_kept
    assert Customer(isp, "198.51.100.11").bootstrap(unused) == Status.REFUSED


def test_a_removed_subscriber_cannot_come_back_even_if_the_name_does(isp):
    alice = isp.customer()
    accounts.remove(isp.store, accounts.find(isp.store, "alice"), isp.now.unix)
    isp.invite("alice")
    assert (alice.bootstrap(), isp.store.get(Host, alice.hid)) == (Status.REFUSED, None)


@pytest.fixture(scope="module")
def radius(tmp_path_factory):
    users = {"alice": ("wonder land", "gold"), "bob": ("builder", "no-such-class")}
    with freeradius(tmp_path_factory.mktemp("radius"), users) as server:
        yield Radius([server], SECRET, "test")


def sign_in(customer, login):
    return customer.bootstrap(login, method=2)


def test_a_password_admits_a_host_to_its_class_until_radius_must_be_asked_again(isp, radius):
    isp.apply('lifetimes.password = "1h"', "[classes.gold]")
    isp.start(check_password=radius.check)
    alice, bob = Customer(isp), Customer(isp, "198.51.100.11")
    for wrong in (b"alice\0wonder", b"alice", b"\xff\0x", b"\0"):
        assert sign_in(alice, wrong) == Status.REFUSED
    assert isp.store.count(Subscriber) == 0
    sign_in(alice, b"alice\0wonder land")
    sign_in(bob, b"bob\0builder")
    assert {it.name: it.class_name for it in isp.store.scan(Subscriber)} == {
        "alice": "gold",
        "bob": "default",
    }
    assert alice.bootstrap() == Status.REFUSED  # its key alone is not enough
    assert alice.ask(Op.RENEW).status == Status.DONE
    isp.time = 3600
    assert alice.ask(Op.RENEW).status == Status.REFUSED
    assert sign_in(alice, b"alice\0wonder land").hid_kept


def test_the_first_filter_id_that_names_a_class_counts_and_none_changes_nothing(isp):
    async def accept(user, password, address):
        return Accepted(tuple(password.decode().split()))

    isp.apply("[classes.gold]", "[classes.silver]")
    isp.start(check_password=accept)
    alice, classes = Customer(isp), []
    for filter_ids in (b"acl silver gold", b"acl other", b"acl default gold"):
        sign_in(alice, b"alice\0" + filter_ids)
        classes.append(accounts.find(isp.store, "alice").class_name)
    assert classes == ["silver", "silver", "default"]


def test_passwords_cannot_be_guessed_quickly_or_get_past_a_suspension(isp, radius):
    isp.start(check_password=radius.check)
    bob = Customer(isp)
    sign_in(bob, b"bob\0builder")
    isp.store.put(accounts.with_suspension(isp.store, accounts.find(isp.store, "bob"), True))
    assert sign_in(bob, b"bob\0builder") == Status.REFUSED
    assert [sign_in(bob, b"bob\0guess") for _ in range(11)] == [Status.REFUSED] * 10 + [
        Status.TRY_LATER
    ]


def test_another_spelling_of_a_user_is_the_same_subscriber(isp):
    for name in ("Alice", "ALICE"):
        accounts.sign_in(isp.store, name, None, bytes(32), 0)
    assert [it.name for it in isp.store.scan(Subscriber)] == ["alice"]


def test_inviting_a_suspended_subscriber_shuts_out_whoever_has_its_key(isp):
    def suspend(suspended):
        alice = accounts.find(isp.store, "alice")
        isp.store.put(accounts.with_suspension(isp.store, alice, suspended))

    thief = isp.customer()
    suspend(True)
    token = accounts.invite(isp.store, "alice", isp.now.unix)
    suspend(False)
    assert (thief.bootstrap(), isp.store.get(Host, thief.hid)) == (Status.REFUSED, None)
    assert isinstance(Customer(isp).bootstrap(token), Grant)


def test_hosts_behind_one_nat_keep_their_own_hids_when_their_ports_change(isp):
    alice, bob = Customer(isp), Customer(isp)
    for host, name, host.port in ((alice, "alice", 7001), (bob, "bob", 7002)):
        assert host.bootstrap(isp.invite(name), address=0x0A000001).is_behind_nat
    alice.port = 7003
    assert alice.bootstrap(address=0x0A000001).hid_kept
    assert [isp.store.get(Host, it.hid).udp_port for it in (alice, bob)] == [7003, 7002]


HOST6, ROUTER6, OTHER6 = "2001:db8:1::10", 0x20010DB8 << 96 | 1, 0x20010DB8 << 96 | 2


def test_a_host_gets_routers_and_registries_of_the_ip_version_that_it_came_by(isp):
    isp.start(address="198.51.100.2", address6=OTHER6)
    isp.start(address="198.51.100.3")
    isp.start(address6=ROUTER6)
    isp.provider.machine.live = {it.address for it in isp.store.scan(Services)}
    old, new = isp.customer("old").grant, isp.customer("new", HOST6).grant
    assert (new.router, new.other_registries) == (ROUTER6, (OTHER6,))
    assert old.router == isp.provider.machine.place.address
    assert sorted(old.other_registries) == [0xC6336402, 0xC6336403]


def test_an_ipv6_host_is_stored_with_its_whole_address_and_always_a_port(isp):
    isp.start(address6=ROUTER6)
    first = isp.customer("null", HOST6)
    neighbour = isp.customer("12", "2001:db8:1::11")
    host = isp.store.get(Host, first.hid)
    assert (host.subscriber, host.place) == ("null", (int(IPv6Address(HOST6)), first.port, False))
    assert first.bootstrap(address=host.address, udp_port=first.port).hid_kept
    isp.customer("next", HOST6)
    assert isp.store.get(Host, host.hid) is None
    assert isp.store.get(Binding, host.hid).address == host.address
    assert isp.store.get(Host, neighbour.hid).subscriber == "12"


def test_the_addresses_of_one_64_share_their_limit_of_wrong_passwords(isp):
    callers = []

    async def refuse(user, password, address):
        callers.append(address)

    isp.start(check_password=refuse, address6=ROUTER6)
    addresses = [f"2001:db8:1::{n + 1:x}" for n in range(WRONG_PASSWORDS_PER_ADDRESS[1] + 1)]
    outcomes = [sign_in(Customer(isp, it), b"a\0b") for it in (*addresses, "2001:db8:2::1")]
    assert outcomes[-3:] == [Status.REFUSED, Status.TRY_LATER, Status.REFUSED]
    assert callers == [*addresses[:-1], "2001:db8:2::1"]


def test_the_addresses_of_one_64_share_their_limit_of_handshakes(isp):
    for number in range(HANDSHAKES_PER_ADDRESS[1]):
        Customer(isp, f"2001:db8:1::{number + 1:x}").begin()
    with pytest.raises(ProtocolError, match="too many bootstraps"):
        Customer(isp, "2001:db8:1::ffff").begin()
    Customer(isp, "2001:db8:2::1").begin()
