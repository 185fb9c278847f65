"""What an AS with IPv6 addresses hands to its hosts and peers, and what it keeps of them."""

from ipaddress import IPv6Address

from apnactl.control.subscribers import hosts
from apnactl.store.records import Binding, Host, Place
from apnactl.wire.descriptor import Descriptor
from apnactl.wire.invitation import Invitation

KEYS = 'inside_address6 = "2001:db8:1::1"\noutside_address6 = "2001:db8::1"\n'


def test_invitations_have_both_addresses_unless_an_old_host_needs_one(sh):
    sh.config.write_text(KEYS + sh.config.read_text())

    def addresses(*command):
        return Invitation.from_text(sh.json(*command)["invitation"]).addresses

    assert addresses("subscriber", "add", "alice") == ["2001:db8:1::1", "198.51.100.1"]
    assert addresses("as", "invitation") == ["2001:db8:1::1", "198.51.100.1"]
    for command in ("subscriber add bob", "subscriber invite alice", "as invitation"):
        assert addresses(*command.split(), "--ipv4") == ["198.51.100.1"]


def test_the_descriptor_is_signed_anew_when_the_address_comes_and_goes(sh):
    plain, printed = sh.config.read_text(), []
    for text in (plain, KEYS + plain, plain):
        sh.config.write_text(text)
        printed.append(sh.json("as", "descriptor"))
    assert [it["address6"] for it in printed] == [None, "2001:db8::1", None]
    assert printed[0]["serial"] < printed[1]["serial"] < printed[2]["serial"]
    decoded = Descriptor.from_text(printed[1]["descriptor"])
    assert (decoded.address6, decoded.max_packet) == (int(IPv6Address("2001:db8::1")), 1448)


def test_a_backup_brings_back_an_ipv6_host(sh):
    place = Place(int(IPv6Address("2001:db8:1::10")), 4000)
    with sh.store() as store:
        host = hosts.admit(store, 1024, "alice", place, 1_800_000_000)
    sh("as", "backup", backup := sh.directory.parent / "backup")
    sh("as", "restore", backup, "--replace")
    with sh.store() as store:
        assert store.get(Binding, host.hid).address == place.address
        assert store.get(Host, host.hid).place == place
