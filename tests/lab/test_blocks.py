"""Lasting blocks, enforced by the XDP program and by an access point."""

import time

import pytest

from apnactl.control.subscribers import hosts
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab.probes import apnactl, ask, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.store.records import Subscriber
from tests.support.labs import (
    NAME,
    TWO_AS,
    Sockets,
    assert_explained,
    assert_flowing,
    connects,
    metric,
    restart,
    running,
    topology_text,
    wait_for_log,
    with_keys,
)

OTHER = "other.apna.test"
SERVER_AID = "203.0.113.5"


@pytest.fixture(scope="module")
def lab():
    with running(TWO_AS.replace(f'["{NAME}"]', f'["{NAME}", "{OTHER}"]')) as up:
        yield up


@pytest.fixture
def sockets(lab):
    """Starts each test with no block."""
    report(lab["router-a"], "subscriber", "pardon", "client")
    eventually(lambda: works(lab) and not ask(lab["client"], "status")["blocks"])
    with Sockets(lab) as opened:
        yield opened


def works(lab, **options):
    with Sockets(lab) as sockets:
        return connects(sockets, **options)


def shut_off(sockets, times=3, client="client"):
    for _ in range(times):
        far = sockets.tcp(client)[1]
        ask(sockets.lab["server"], "shutoff", flow_id=sockets.flow_of("server", far)["id"])


def assert_refused(sockets, **options):
    with pytest.raises(ConnectionRefusedError):
        sockets.tcp(**options)


def refusals(*routers):
    return sum(verdicts(it, "egress")["blocked_call"] for it in routers)


def test_the_sender_is_told_and_only_its_new_calls_to_that_name_fail(lab, sockets):
    was_open, before = sockets.tcp(), refusals(lab["router-a"])
    shut_off(sockets)
    assert_refused(sockets)
    (block,) = report(lab["router-a"], "subscriber", "blocks")
    assert (block["name"], block["aid"], block["blocks"]) == ("client", SERVER_AID, 1)
    told = {"name": NAME, "aid": SERVER_AID, "until": block["until"]}
    eventually(lambda: ask(lab["client"], "status")["blocks"] == [told])
    said = f"{NAME} in AS {SERVER_AID} has shut this host off repeatedly"
    wait_for_log(lab["client"], said)
    assert_refused(sockets)
    cause = ask(lab["client"], "status")["recent_failures"][-1]["cause"]
    assert cause == f"{said}, so new calls to it are refused until {block['until']}"
    assert metric(lab["client"], "apna_host_blocks") == 1
    assert_flowing(was_open, sockets.tcp(name=OTHER))

    def is_refused_by_the_router():
        assert_refused(sockets)
        return refusals(lab["router-a"]) > before

    eventually(is_refused_by_the_router)


def test_the_operator_lifts_a_block(lab, sockets):
    shut_off(sockets)
    eventually(lambda: ask(lab["client"], "status")["blocks"])
    router = lab["router-a"]
    elsewhere = apnactl(router, "subscriber", "unblock", "client", "--aid", "192.0.2.1")
    assert_explained(elsewhere, "no block towards AS 192.0.2.1")
    assert len(report(router, "subscriber", "unblock", "client", "--reason", "a mistake")) == 1
    eventually(lambda: ask(lab["client"], "status")["blocks"] == [])
    assert_flowing(sockets.tcp())
    assert report(router, "subscriber", "blocks") == []
    assert report(router, "as", "audit")[-1]["action"] == "lift-block"


def test_a_block_outlasts_restarts_and_a_new_hid(lab, sockets):
    router = lab["router-a"]
    shut_off(sockets)
    restart(router, kill=True)
    restart(lab["client"])
    assert_refused(sockets)
    hid = report(router, "subscriber", "show", "client")["hid"]
    with open_store(as_config.load(router.config)) as store:
        hosts.retire(store, hid, time.time())
    restart(lab["client"])
    assert report(router, "subscriber", "show", "client")["hid"] not in (None, hid)
    with Sockets(lab) as anew:
        assert_refused(anew)
        assert_flowing(anew.tcp(name=OTHER))


def test_open_flows_move_to_new_ephids_and_a_block_follows_the_next_certificates(tmp_path):
    brief = "lifetimes = { short = '6s', medium = '9s', long = '10s', rounding = '1s' }"
    (tmp_path / "a.toml").write_text(brief)
    (tmp_path / "b.toml").write_text(brief.replace("{", "{ published = '12s', lease = '6s',"))
    keys = {f"router_{it}": f'policy = "{tmp_path / it}.toml"' for it in "ab"}
    with running(with_keys(TWO_AS, **keys)) as lab, Sockets(lab) as sockets:
        was_open, seen = sockets.tcp(), set()
        shut_off(sockets)

        def has_outlasted_three_of_each():
            assert_flowing(was_open)
            assert not works(lab)
            called = ask(lab["client"], "resolve", name=NAME)["ephid"]
            seen.add((sockets.flow_of("client", was_open[0])["local_ephid"], called))
            return all(len(set(it)) > 3 for it in zip(*seen, strict=True))

        eventually(has_outlasted_three_of_each, 60)
        (block,) = report(lab["router-a"], "subscriber", "blocks")
        assert (block["blocks"], block["passes"] >= 3) == (1, True)
        assert metric(lab["router-a"], 'apna_shutoffs_total{effect="revoked"}') == 3


def test_behind_an_access_point_a_block_hits_one_client():
    with running(topology_text("access-point")) as lab, Sockets(lab) as sockets:
        with open_store(as_config.load(lab["router-a"].config)) as store:
            eventually(lambda: store.require(Subscriber, "ap").is_access_point)
        was_open = sockets.tcp("guest")
        shut_off(sockets, client="guest")
        eventually(lambda: ask(lab["guest"], "status")["blocks"])
        assert_refused(sockets, client="guest")
        eventually(lambda: not works(lab, client="guest") and refusals(lab["ap"]))
        assert_flowing(was_open, sockets.tcp("client"))
        (block,) = eventually(
            lambda: [it for it in report(lab["ap"], "subscriber", "blocks") if it["passes"]]
        )
        assert (block["name"], block["passes"]) == ("guest", 1)
        assert report(lab["router-a"], "subscriber", "blocks") == []


def test_every_router_of_an_as_has_the_block():
    with running(topology_text("cluster")) as lab, Sockets(lab) as sockets:
        shut_off(sockets)
        assert_refused(sockets)
        routers = [it for it in lab.nodes.values() if it.name.startswith("router-a")]
        entries = [metric(it, 'apna_router_table_entries{table="blocks"}') for it in routers]
        assert entries == [1, 1]
