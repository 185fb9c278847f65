"""Reading a policy, and putting it in force."""

import json
import re
from pathlib import Path

import pytest

from apnactl import policy
from apnactl.control import audit, policies
from apnactl.errors import UserError
from apnactl.runtime.shipped import shipped
from apnactl.wire.control import Status
from tests.support.memory import EPOCH

WRONG = """\
retention = "a while"

[lifetimes]
shrot = "1m"
medium = "2h"

[quotas]
ephids_per_second = 0
blocked_pairs = "many"

[shutoff]
by_transit = [
    "203.0.113.300",
]

[classes.gold.lifetimes]
rounding = "1h"

[classes.silver]
replay.egress = "1s"

[replay]
egress = "2s"
ingress = "2s"
"""


def test_every_mistake_is_named_once_with_its_line():
    with pytest.raises(UserError) as raised:
        policy.parse(WRONG.replace('shrot = "1m"', ""), Path("p.toml"))
    expected = [
        "1: retention: 'a while' is not a duration",
        "8: quotas.ephids_per_second: Expected `int` >= 1",
        "9: quotas.blocked_pairs: Expected `int`, got `str`",
        "12: shutoff.by_transit: Octet 300",
        "17: classes.gold.lifetimes: rounding must be at most 10m",
        "20: unknown key 'classes.silver.replay'",
        "24: replay: ingress must be at least 8s",
    ]
    for line, start in zip(str(raised.value).splitlines(), expected, strict=True):
        assert line.startswith(f"p.toml, line {start}")
    with pytest.raises(
        UserError, match=r"line 4: unknown key 'lifetimes.shrot'.*'lifetimes.short'"
    ):
        policy.parse(WRONG, Path("p.toml"))


@pytest.mark.parametrize("path", sorted(shipped("policies").glob("*.toml")), ids=lambda it: it.stem)
def test_a_shipped_policy_is_valid_and_reads_the_same_from_its_own_listing(path):
    parsed = policy.parse(path.read_text())
    listing = "\n".join(f"{key} = {json.dumps(value)}" for key, value in parsed.settings().items())
    assert policy.parse(listing) == parsed


def test_a_class_has_the_rest_of_the_file_where_it_is_silent(isp):
    isp.apply(
        'lifetimes.short = "10m"',
        "quotas = { ephids_at_once = 6, ephids_per_second = 1 }",
        "classes.gold.quotas.ephids_at_once = 12",
    )
    plain, gold = isp.customer(), isp.customer("bob", "198.51.100.11", class_name="gold")
    assert plain.issue(count=6)[0].expires == gold.issue(count=6)[0].expires == EPOCH + 600
    assert (plain.issue(), len(gold.issue(count=6)), gold.issue()) == (
        Status.TRY_LATER,
        6,
        Status.TRY_LATER,
    )


def test_applying_says_what_changes_and_is_audited(isp):
    assert isp.apply('retention = "24h"') == [("retention", "180d", "1d")]
    assert isp.apply('retention = "1d"  # the same') == []
    (entry,) = audit.verified(isp.store)
    assert (entry.user, entry.action, entry.reason) == ("root", "policy", "a test")
    assert entry.subject.endswith("retention = 1d")


def test_a_policy_that_names_no_mac_has_that_of_the_version_which_made_the_store(isp):
    def macs():
        return isp.store.policy.packet_mac, isp.store.policy.terms("gold").packet_mac

    isp.apply('packet_mac = "umac"')
    isp.apply("[classes.gold]")
    assert macs() == ("siphash", "siphash")

    isp.store.put(policies.first())
    assert isp.apply('retention = "1d"') == [("retention", "180d", "1d")]
    isp.apply('classes.gold.packet_mac = "siphash"')
    assert macs() == ("umac", "siphash")
    isp.apply('packet_mac = "siphash"', "[classes.gold]")
    assert macs() == ("siphash", "siphash")
    isp.apply("[classes.gold]")
    assert macs() == ("umac", "umac")
    with pytest.raises(UserError, match="line 1: retention"):
        isp.apply("retention = 5")


def test_a_new_as_accepts_both_proofs_and_an_older_one_keeps_to_its_pins(isp):
    isp.apply('retention = "1d"')
    assert isp.store.policy.peer_proofs == ()
    isp.store.put(policies.first())
    isp.apply('retention = "1d"')
    assert isp.store.policy.peer_proofs == ("rpki", "dnssec")
    isp.apply("peer_proofs = []")
    assert isp.store.policy.peer_proofs == ()


def test_a_wrong_file_or_one_that_drops_a_class_in_use_changes_nothing(isp):
    isp.apply("[classes.gold]")
    isp.invite("alice", class_name="Gold")
    before = isp.store.policy
    for text, cause in (
        ("retention = 5\n[classes.gold]", "line 1"),
        ("", "class 'gold' of 'alice'"),
    ):
        with pytest.raises(UserError, match=cause):
            isp.apply(text)
    with pytest.raises(UserError, match=r"no class 'tin'.*default, gold"):
        isp.invite("bob", class_name="tin")
    assert isp.store.policy == before


def test_every_key_is_set_by_some_test_of_its_effect():
    tests = Path(__file__).parent.parent
    text = "".join(path.read_text() for path in tests.rglob("test_*.py") if path != Path(__file__))
    names = (key.rpartition(".")[2] for key in policy.Policy().settings())
    assert [name for name in names if not re.search(rf"\b{name} = ", text)] == []
