"""A subscriber's limit and the two `top` commands, on a running AS under traffic."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from apnactl.lab.probes import apnactl, report, verdicts
from apnactl.lab.waiting import eventually
from tests.support.labs import assert_carries_a_stream, metric, streaming

MEGABITS = 8


def apply(router, text):
    done = apnactl(router, "policy", "apply", "-", stdin=text)
    assert done.returncode == 0, done.stderr


def test_tcp_gets_through_a_limit_but_no_faster(lab, sockets):
    router, size = lab["router-a"], 1_500_000
    apply(router, f"classes.metered.quotas.megabits_per_second = {MEGABITS}")
    assert report(router, "subscriber", "show", "client")["megabits_per_second"] is None
    report(router, "subscriber", "set", "client", "--class=metered")
    assert report(router, "subscriber", "show", "client")["megabits_per_second"] == MEGABITS
    assert metric(router, "apna_router_limited_hosts") == 1
    began = time.monotonic()
    assert_carries_a_stream(*sockets.tcp(), size)
    assert time.monotonic() - began > 8 * size / MEGABITS / 1e6 - 0.3
    assert verdicts(router, "egress")["rate_limited"]
    report(router, "subscriber", "set", "client", "--class=default")
    assert metric(router, "apna_router_limited_hosts") == 0


def test_top_names_the_sender_and_the_peer_beside_a_monitor(lab, sockets):
    router, peer = lab["router-a"], lab["router-b"].addresses["outside"]

    def both():
        senders = pool.submit(report, router, "subscriber", "top", "--seconds=1")
        rows = json.loads(apnactl(router, "router", "top", "-c1", "--json").stdout)
        peers = {it["direction"]: it["peers"] for it in rows if it["verdict"] == "forwarded"}
        return senders.result() and all(peers.values()) and (senders.result(), peers)

    with (
        streaming(*sockets.udp()),
        ThreadPoolExecutor(1) as pool,
        router.spawn("router", "monitor", stderr=subprocess.PIPE) as monitor,
    ):
        try:
            assert monitor.stderr.readline().startswith("Watching")
            senders, peers = eventually(both, 30)
            assert peer in apnactl(router, "router", "top", "-c1").stdout
        finally:
            monitor.terminate()
    assert [it["name"] for it in senders] == ["client"]
    assert [it["aid"] for found in peers.values() for it in found] == [peer, peer]
