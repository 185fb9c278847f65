"""With lifetimes of seconds, everything under a TCP connection is replaced while it lasts."""

import pytest

from apnactl.lab.probes import ask, report
from apnactl.lab.waiting import eventually
from tests.support.labs import NAME, TWO_AS, assert_flowing, resolved, restart, running, with_keys

BRIEF = """[lifetimes]
short = "6s"
medium = "9s"
long = "10s"
published = "16s"
lease = "8s"
rounding = "1s"
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    policy = tmp_path_factory.mktemp("policy") / "brief.toml"
    policy.write_text(BRIEF)
    brief = f'policy = "{policy}"'
    with running(with_keys(TWO_AS, router_a=brief, router_b=brief)) as up:
        yield up


def test_a_connection_outlives_keys_ephids_leases_certificates_and_the_as_daemons(lab, sockets):
    pair, seen = sockets.tcp(), set()

    def all_changed(times):
        assert_flowing(pair)
        flow = sockets.flow_of("client", pair[0])
        leases = (ask(lab[host], "status")["lease_ends"] for host in ("client", "server"))
        with lab["dns"].entered():
            newest = lab["dns"].knot.records(f"_apna.{NAME}", "TXT")
        seen.add((flow["local_ephid"], flow["peer_ephid"], *leases, frozenset(newest)))
        return all(len(set(values)) > times for values in zip(*seen, strict=True))

    eventually(lambda: all_changed(1), timeout=60)
    for router in ("router-a", "router-b"):
        restart(lab[router], kill=True)
    seen.clear()
    eventually(lambda: all_changed(2), timeout=60)  # the certificate first called has expired

    assert resolved(lab["client"], NAME) == [sockets.address()]
    assert_flowing(sockets.tcp())
    for host in ("client", "server"):
        assert report(lab[host], "host", "status")["recent_failures"] == []
