"""UMAC between real daemons: from a client to its access point, and from that to the router."""

from apnactl.crypto.umac import Umac
from apnactl.lab.probes import ask, keys_of, report, verdicts
from tests.support.labs import (
    Sockets,
    assert_carries_a_stream,
    assert_carries_datagrams,
    assert_flowing,
    metric,
    restart,
    running,
    topology_text,
)


def macs(router):
    return {it["address"]: it["packet_mac"] for it in report(router, "router", "maps", "host_info")}


def test_it_carries_traffic_outlives_a_reload_and_convicts_a_sender(monkeypatch):
    text = topology_text("access-point")
    with running(text) as lab, Sockets(lab) as sockets:
        router = lab["router-a"]
        assert macs(router) == {"198.51.100.10": "umac", "169.254.97.54": "siphash"}
        assert macs(lab["router-b"])["198.51.100.140"] == "umac"
        assert isinstance(keys_of("client", lab["ap"]).mac, Umac)
        assert metric(router, 'apna_router_table_entries{table="umac_hosts"}') == 1
        assert metric(router, 'apna_router_table_capacity{table="umac_hosts"}') == 65536
        assert_carries_a_stream(*sockets.tcp())
        assert_carries_datagrams(*(pair := sockets.udp()))

        report(router, "router", "reload")
        assert_flowing(pair)
        flow = sockets.flow_of("server", pair[1])
        ask(lab["server"], "shutoff", flow_id=flow["id"])
        assert report(router, "router", "maps", "revoked_ids") == [{"ephid": flow["peer_ephid"]}]
        assert not any(verdicts(lab[it], "egress")["bad_mac"] for it in ("router-a", "router-b"))

        monkeypatch.setenv("APNACTL_PURE_PYTHON", "1")
        restart(lab["guest"])
        assert not isinstance(keys_of("guest", lab["ap"]).mac, Umac)
        assert_flowing(sockets.udp("guest"))
