"""Strangers meet in the other shipped topologies too."""

import pytest

from apnactl.lab.probes import ask, report
from apnactl.lab.waiting import eventually
from tests.support.labs import Sockets, assert_flowing, metric, running, topology_text


@pytest.mark.parametrize(
    ("name", "proof"), [("cluster", "rpki"), ("ipv6", "dnssec"), ("access-point", "dnssec")]
)
def test_a_first_call_succeeds_and_every_machine_knows_the_peer(name, proof):
    text = topology_text(name).replace('role = "as"', f'role = "as"\nproof = "{proof}"')
    with running(text) as lab, Sockets(lab) as sockets:
        machines = [it for it in lab.nodes.values() if it.role == "as"]
        assert {ask(it, "status")["peers"] for it in machines} == {0}
        assert_flowing(sockets.tcp())
        for machine in machines:
            eventually(lambda it=machine: metric(it, f'apna_peers{{proof="{proof}"}}') == 1)
            assert [it["proof"] for it in report(machine, "as", "trust", "list")] == [proof]
            assert ask(machine, "status")["warnings"] == []
