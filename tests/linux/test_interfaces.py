"""Reading a machine's interfaces as Linux really presents them."""

import asyncio
import itertools
from ipaddress import IPv4Interface

import msgspec
import pytest

from apnactl.dataplane.tun import refuse_overlap
from apnactl.errors import UserError
from apnactl.linux import links, rtnetlink
from apnactl.runtime.config import InterfaceName
from tests.support.namespaces import empty_namespace, ip

pytestmark = pytest.mark.system

STANDING = [f"10.0.{n // 250}.{n % 250 + 1}" for n in range(1000)]  # more than one reply holds


@pytest.fixture(autouse=True)
def _one_link():
    with empty_namespace():
        ip("link add near type veth peer name far")
        yield


def come_and_go():
    ip("address add 10.9.9.9/32 dev far", "address del 10.9.9.9/32 dev far")


def listed_during(changes, monkeypatch):
    """An address comes and goes between a dump's replies, as often as there are changes."""
    ip(*(f"address add {address}/32 dev near" for address in STANDING))
    ends_dump, changes = rtnetlink._ends_dump, iter(changes)

    def after_a_change(reply):
        for _ in itertools.islice(changes, 1):
            come_and_go()
        return ends_dump(reply)

    monkeypatch.setattr(rtnetlink, "_ends_dump", after_a_change)
    return asyncio.run(rtnetlink.ipv4_addresses("near"))


def test_a_dump_that_a_change_interrupts_is_taken_anew(monkeypatch):
    assert sorted(listed_during(range(30), monkeypatch)) == sorted(STANDING)


def test_changes_without_end_are_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(rtnetlink, "_ATTEMPTS", 3)
    with pytest.raises(UserError, match="interfaces keep changing"):
        listed_during(itertools.count(), monkeypatch)


def test_devices_are_listed_although_one_comes_and_goes_at_every_turn_of_the_loop():
    ip(*(f"link add sub{number} link near type macvlan" for number in range(100)))

    async def run():
        listing = asyncio.create_task(rtnetlink.dump("link"))
        while not listing.done():
            ip("link add brief link near type macvlan", "link del brief")
            await asyncio.sleep(0)
        return await listing

    assert sum(it.get("ifname").startswith("sub") for it in asyncio.run(run())) == 100


def test_an_alternative_name_is_refused_with_the_one_to_use():
    ip("link property add dev near altname enp0s3")
    with pytest.raises(UserError, match="enp0s3 is an alternative name of near"):
        links.index_of("enp0s3")


def test_a_name_that_linux_would_take_for_a_pattern_is_refused():
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert("apna%d", InterfaceName)


@pytest.mark.parametrize("ends", ["198.18.0.5 peer 10.9.9.9/32", "10.9.9.9 peer 198.18.0.5/32"])
def test_either_end_of_a_point_to_point_link_overlaps_a_range(ends):
    ip(f"address add {ends} dev near")
    with pytest.raises(UserError, match=r"198.18.0.0/15 overlaps 198.18.0.5/32 on near"):
        asyncio.run(refuse_overlap(IPv4Interface("198.18.0.1/15"), "addresses"))
