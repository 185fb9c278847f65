"""Two routers with an anycast AID, the BIRD configuration of the docs, and ECMP at transit."""

import json
import re
from collections import Counter
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from apnactl.errors import UserError
from apnactl.lab import probes
from apnactl.lab.probes import apnactl, ask
from apnactl.lab.waiting import eventually
from benchmarks import bird
from tests.support.labs import (
    assert_flowing,
    metric,
    nft,
    restart,
    running,
    topology_text,
    turn_blocks_off,
)

PAGE = Path(__file__).parents[2] / "docs/cluster.md"
NAT = """table ip nat {
    chain out { type nat hook postrouting priority 100; iifname client masquerade random; }
}"""


@pytest.fixture(scope="module")
def lab():
    """The client is behind a NAT, which lets in only what seems to come from its own router."""
    (example,) = re.findall(r"(?s)```text\n(# BIRD.*?)```", PAGE.read_text())
    assert example == bird.EXAMPLE.read_text()
    keys = """config = "hold_aid = true\\nforward_without_store = '8s'" """
    text = topology_text("cluster").replace('aid = "203.0.113.1"', f'aid = "{bird.AID}"\n{keys}')
    with running(text) as up, bird.routing(up, example):
        turn_blocks_off(up["router-a"])
        nft(up["core"], NAT)
        restart(up["client"])
        assert ask(up["client"], "status")["behind_nat"]
        yield up


@pytest.fixture(autouse=True)
def _both_in_service(lab):
    bird.wait_for_ecmp(lab)
    eventually(lambda: all(map(is_in_service, (lab[name] for name in bird.ROUTERS))))
    assert ask(lab["client"], "status")["router"] == lab["router-a"].addresses["inside"]


def is_in_service(router):
    return not (ask(router, "health")["detour"] or ask(router, "status")["problems"])


def check(router):
    return probes.http_get(router, "/healthz/forwarding")


def holds_aid(router):
    return bird.AID in bird.ip(router, "address show dev apna-svc-s")


def sent_by(router):
    return probes.verdicts(router, "egress")["forwarded"]


def passes_by(router, pair):
    before = sent_by(router)
    assert_flowing(*[pair] * 50)
    return sent_by(router) - before >= 50


@contextmanager
def silent_with_a_static_route(lab):
    """BFD would withdraw BIRD's route, and so spare the router from noticing by itself."""
    bird.ip(lab["router-a"], f"route add {bird.PEER} via 203.0.113.2 metric 1")
    try:
        with bird.gateway_silent(lab):
            yield
    finally:
        bird.ip(lab["router-a"], f"route del {bird.PEER} metric 1")


@pytest.mark.parametrize(
    ("fault", "cause"), [(bird.link_down, "no outside port"), (silent_with_a_static_route, "ARP")]
)
def test_a_connection_survives_the_loss_of_its_routers_uplink(lab, sockets, fault, cause):
    own, other, pair = lab["router-a"], lab["router-a2"], sockets.tcp()
    eventually(lambda: not passes_by(other, pair))
    with fault(lab):
        eventually(lambda: cause in check(own)[1] and bird.entrances(lab) == {other.name})
        eventually(lambda: not holds_aid(own))
        # It learns through the store that the other has a way out, which may be news.
        eventually(lambda: metric(own, "apna_router_detouring"))
        assert passes_by(other, pair)
        assert (check(own)[0], check(other)) == (503, (200, "ok\n"))
        assert metric(own, "apna_router_can_forward") == 0
        done = apnactl(own, "router", "health", "--json")
        assert (done.returncode, json.loads(done.stdout)["detour"]) == (1, "198.51.100.5")
    bird.wait_for_ecmp(lab)
    eventually(lambda: not passes_by(other, pair))
    eventually(lambda: ask(own, "status")["forwarding"]["can_forward"])


def test_routers_without_routes_do_not_loop_and_keep_the_aid(lab, sockets):
    (near, _), sent = sockets.udp(), []
    routers = [lab[name] for name in bird.ROUTERS]

    def counted():
        return sum((probes.verdicts(it, "egress") for it in routers), start=Counter())

    def send_ten():
        sent.extend(near.send(b"?") for _ in range(10))
        return sent

    with bird.peer_withdrawn(lab):
        eventually(lambda: not any(map(bird.has_route_to_peer, routers)))
        before = counted()
        # The first few may still leave by a next hop that a CPU has kept.
        eventually(lambda: send_ten() and (counted() - before)["no_route"] >= 50)
        assert (counted() - before)["forwarded"] < 2 * len(sent)
        eventually(lambda: all(ask(it, "status")["unrouted_peers"] for it in routers))
        # Until the store tells each that the other is no better off, it may give the AID up.
        eventually(lambda: [check(it)[0] for it in routers] == [200, 200])
        eventually(lambda: bird.entrances(lab) == set(bird.ROUTERS))


def test_the_other_machine_shuts_off_for_a_killed_daemon_whose_route_then_ends(lab, sockets):
    live, dead = lab["router-a"], lab["router-a2"]
    bird.ip(lab["transit"], f"route add {bird.AID} via 203.0.113.17 metric 1")
    near, far = sockets.udp()
    ephid = sockets.flow_of("client", near)["local_ephid"]
    flow_id = sockets.flow_of("server", far)["id"]

    def acknowledged():
        with suppress(UserError):
            return ask(lab["server"], "shutoff", flow_id=flow_id)

    dead.stop(kill=True)
    eventually(acknowledged)
    assert ephid in str(probes.report(live, "router", "maps", "revoked_ids"))
    bird.ip(lab["transit"], f"route del {bird.AID} metric 1")
    eventually(lambda: bird.entrances(lab) == {live.name})
    dead.start()
    dead.wait_until_ready()
