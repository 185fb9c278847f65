"""What the lab gives the ASes that are not pinned."""

import json
import os
from ipaddress import IPv4Address

import pytest

from apnactl.dns import as_records
from apnactl.errors import UserError
from apnactl.lab import topology
from apnactl.lab.knot import reverse_zone
from apnactl.runtime import config
from tests.support.labs import NAME, TOPOLOGIES, run_on, running, topology_text, with_keys

A, B, C = "203.0.113.1", "203.0.113.5", "203.0.113.17"
MIXED = (
    topology_text("internet")
    .replace('"rpki"\n\n[nodes.server]', '"dnssec"\n\n[nodes.server]')
    .replace('"rpki"\n\n[nodes.third]', '"pinned"\n\n[nodes.third]')
)


@pytest.fixture(scope="module")
def lab():
    usual = os.umask(0o077)  # which must not hide the cache from rpki-client's user
    try:
        with running(MIXED) as up:
            os.umask(usual)
            yield up
    finally:
        os.umask(usual)


def published(lab, aid):
    with lab["dns"].entered():
        records = lab["dns"].knot.records(f"_apna.{reverse_zone(aid)}", "TXT")
    return as_records.read(int(IPv4Address(aid)), records)


def peers_of(lab, node):
    listed = run_on(lab, node, "apnactl", "as", "trust", "list", "--json")
    return {it["aid"] for it in json.loads(listed.stdout)}


def test_each_as_starts_with_its_kind_of_proof_and_knows_only_the_pinned(lab):
    records = [published(lab, aid) for aid in (A, B, C)]
    has = [(bool(it.descriptor), bool(it.checklist)) for it in records]
    assert has == [(True, True), (True, False), (False, False)]
    assert [peers_of(lab, f"router-{it}") for it in "ab"] == [{C}, {C}]

    assert run_on(lab, "client", "ping", "-c1", "-w10", NAME).returncode == 0
    assert [peers_of(lab, f"router-{it}") for it in "ab"] == [{B, C}, {A, C}]

    with lab["dns"].entered():
        lab["dns"].knot.set_as_records(B, *as_records.texts_of(records[1].descriptor, b"x" * 999))
    assert published(lab, B).checklist == b"x" * 999


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MIXED.replace('role = "dns"', 'role = "transit"'), "needs a node of role 'dns'"),
        (with_keys(topology_text("cluster"), router_a2='proof = "rpki"'), "need the same proof"),
        (with_keys(MIXED, client='proof = "rpki"'), "has no proof"),
    ],
    ids=["no dns", "two proofs", "host"],
)
def test_a_proof_that_cannot_work_is_refused(text, cause):
    with pytest.raises(UserError, match=cause):
        config.parse(text, TOPOLOGIES / "edited.toml", topology.Topology)
