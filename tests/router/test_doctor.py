"""What `doctor` says of peers and of discovery."""

import asyncio
import time
from pathlib import Path

import pytest
from msgspec.structs import replace

from apnactl.control import policies
from apnactl.control.audit import Act
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers.settings import DiscoverySettings
from apnactl.dns.settings import Zone
from apnactl.doctor import autonomous_system
from apnactl.doctor.findings import Findings
from apnactl.store.records import BlockedAs, OwnChecklist, Peer
from apnactl.wire.claim import Claim
from benchmarks.descriptors import made_up
from benchmarks.router.testbed import FIRST_PEER, router_bed

ROUTED, UNROUTED = range(FIRST_PEER, FIRST_PEER + 20), range(0x0A000001, 0x0A000001 + 300)
YEAR = 365 * 86400


@pytest.fixture
def bed():
    with router_bed() as made:
        yield made


def said(bed, *subjects, **discovery):
    found, config = Findings(), replace(bed.config, discovery=DiscoverySettings(**discovery))
    asyncio.run(autonomous_system.check(found, config))
    return [f"{it.result}: {it.detail}" for it in found if it.check.startswith(subjects)]


def accept(bed, *proofs):
    act = Act.of_the_user("a test")
    policies.apply(bed.store, f"peer_proofs = {list(proofs)}", Path("policy.toml"), act)


def pin(bed, aids, age=0):
    now = int(time.time())
    bed.store.fill(Peer(aid, made_up(aid, now - age).encoded, now) for aid in aids)


def test_having_no_peers_is_fine_if_they_can_be_discovered(bed):
    accept(bed)
    pin(bed, UNROUTED[:1])
    bed.store.put(BlockedAs("asn", 64500))
    assert said(bed, "peer", "rpki", "own proof") == ["warning: no other AS is trusted"]
    accept(bed, "dnssec")
    assert said(bed, "peer", "rpki") == ["ok: none yet, and the policy lets them be discovered"]


def test_many_peers_take_few_lines_and_fail_only_if_none_has_a_route(bed):
    pin(bed, UNROUTED, age=YEAR - 60)
    assert said(bed, "peer") == [
        "failure: 100 checked of 300, and none has a route by an outside port"
    ]
    assert said(bed, "keys")[10:] == [
        "failure: the descriptors of 290 more peers expire within a week"
    ]
    pin(bed, ROUTED)
    bed.store.put(*(BlockedAs("aid", aid) for aid in UNROUTED[15:]))
    assert said(bed, "peer") == [
        "warning: 35 checked of 35: 15 without a route, and 0 silent",
        *["warning: there is no route to it"] * 10,
    ]
    bed.store.put(*(BlockedAs("aid", aid) for aid in UNROUTED[:15]))
    assert said(bed, "peer") == ["ok: 20 checked of 20, and each is routed by an outside port"]


def test_what_checking_a_checklist_needs_is_named_until_it_is_there(bed, tmp_path):
    accept(bed, "rpki")
    for missing, file in (("no trust anchor locators", "a.tal"), ("has fetched no", "ta/a/a.cer")):
        (finding,) = said(bed, "rpki", rpki_tals=tmp_path, rpki_cache=tmp_path)
        assert finding.startswith("warning: ")
        assert missing in finding
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).touch()
    assert said(bed, "rpki", rpki_tals=tmp_path, rpki_cache=tmp_path)[0].startswith("ok: ")


def test_an_as_that_strangers_may_not_find_is_warned(bed):
    accept(bed, "dnssec")
    assert said(bed, "own proof")[0].startswith("warning: without `discovery.zone`")
    zone, now = Zone("113.0.203.in-addr.arpa", Path("key")), int(time.time())
    claim = Claim.of(own_descriptor(bed.store))
    for checklist, start in (
        (OwnChecklist(claim.text, b"0", now + YEAR), "ok: "),
        (OwnChecklist(claim.text, b"0", now + 600), "warning: this AS's RPKI checklist expires"),
        (OwnChecklist("another", b"0", now + YEAR), "warning: this AS's RPKI checklist is about"),
    ):
        bed.store.put(checklist)
        (finding,) = said(bed, "own proof", zone=zone)
        assert finding.startswith(start)
