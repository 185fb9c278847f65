"""An access point in NAT mode, with another behind it."""

import asyncio
import socket
import time
from contextlib import contextmanager
from functools import partial

import pytest

from apnactl.ap import config as ap_config
from apnactl.client.bootstrap import bootstrap
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import has_valid_mac, with_mac
from apnactl.crypto.primitives import ExchangeKey
from apnactl.dataplane.link import Link
from apnactl.host import config as host_config
from apnactl.host import state as host_state
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.probes import Capture, apnactl, ask, report
from apnactl.lab.waiting import eventually
from apnactl.runtime.shipped import shipped
from apnactl.store.records import EphidInfo
from apnactl.transport.signer import Signer
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT
from apnactl.wire.packet import PacketType
from tests.support.labs import (
    NAME,
    assert_carries_a_stream,
    assert_explained,
    assert_flowing,
    configured,
    connects,
    link,
    metric,
    restart,
    running,
    saved,
    topology_text,
    turn_blocks_off,
    wait_for_log,
)

TOPOLOGY = f"""
{topology_text("access-point").replace('"lan1"]', '"lan1", "lan2"]')}
[nodes.inner]
role = "ap"
subscriber_of = "ap"
inside = ["lan"]
[nodes.deep]
role = "host"
subscriber_of = "inner"
config = 'encapsulation = "gre"'
{link("inner eth0 192.0.2.130/28", "ap lan2 192.0.2.129/28")}
{link("deep eth0 192.0.2.146/28", "inner lan 192.0.2.145/28")}
"""
REGISTRY = "192.0.2.1"


@pytest.fixture(scope="module")
def lab():
    with running(TOPOLOGY) as up:
        turn_blocks_off(up["ap"], up["inner"])
        yield up


def ephid_of(sockets, node, end):
    return sockets.flow_of(node, end)["local_ephid"]


def traced(node, ephid):
    return report(node, "ephid", "trace", ephid, "--reason=a test")["subscriber"]


def strikes(lab, name, at="ap"):
    return report(lab[at], "subscriber", "show", name)["strikes"]


def shut_off(sockets, far):
    ask(sockets.lab["server"], "shutoff", flow_id=sockets.flow_of("server", far)["id"])


@contextmanager
def policy(ap, text):
    assert apnactl(ap, "policy", "apply", "-", stdin=text).returncode == 0
    try:
        yield
    finally:
        report(ap, "policy", "apply", str(shipped("policies") / "access-point.toml"))


def test_the_as_names_the_access_point_and_that_names_the_client(lab, sockets, tmp_path):
    with Capture(lab["transit"], "to-a") as capture:
        pairs = {name: sockets.tcp(name) for name in ("client", "guest", "deep")}
        ephids = {name: ephid_of(sockets, name, pair[0]) for name, pair in pairs.items()}
    for pair in pairs.values():
        assert_carries_a_stream(*pair)
    assert [it["name"] for it in report(lab["router-a"], "subscriber", "list")] == ["ap"]
    assert (
        traced(lab["router-a"], ephids["guest"]) == traced(lab["router-a"], ephids["deep"]) == "ap"
    )
    rows = report(lab["ap"], "ephid", "trace", saved(capture, tmp_path / "c.pcap"), "--reason=test")
    named = {row["ephid"]: row["subscriber"] for row in rows}
    assert [named[it] for it in ephids.values()] == ["client", "guest", "inner"]
    assert traced(lab["inner"], ephids["deep"]) == "deep"
    assert_explained(apnactl(lab["inner"], "ephid", "trace", ephids["guest"], "--reason=x"), "not")
    assert report(lab["ap"], "as", "audit")[-1]["action"] == "trace"


def test_only_the_time_the_counter_and_the_mac_are_replaced_and_nothing_is_readable(lab, sockets):
    near, far = sockets.udp("guest")
    with Capture(lab["ap"], "lan1") as inside, Capture(lab["ap"], "eth0") as outside:
        near.send(b"a secret" * 40)
        assert far.recv(512) == b"a secret" * 40
    before, after = (
        next(p for p in it.packets if len(p.payload) > 320) for it in (inside, outside)
    )
    assert after._replace(time=before.time, ctr=before.ctr, mac=before.mac) == before
    assert after.ctr != before.ctr
    assert has_valid_mac(probes.keys_of("guest", lab["ap"]).mac, before.encode())
    assert has_valid_mac(probes.keys_of("ap", lab["router-a"]).mac, after.encode())
    assert b"a secret" not in before.payload


def test_a_guest_gets_no_foreign_altered_stale_or_repeated_packet_past_it(lab, sockets):
    (near, far), (other, _) = sockets.udp("guest"), sockets.udp("client")
    with Capture(lab["guest"], "eth0") as capture:
        near.send(b"once")
        assert far.recv(64) == b"once"
    own = bytes.fromhex(ephid_of(sockets, "guest", near))
    sent = [it for it in capture.packets if it.source.ephid == own][-1]
    key, fresh = probes.keys_of("guest", lab["ap"]).mac, sent._replace(ctr=sent.ctr + 9)
    stolen = sent.source._replace(ephid=bytes.fromhex(ephid_of(sockets, "client", other)))
    cases = [
        ("replay", "guest", sent),
        ("wrong_address", "guest", fresh._replace(source=stolen)),
        ("bad_mac", "client", fresh._replace(source=stolen)),  # as with a forged address
        ("bad_ephid", "guest", fresh._replace(source=sent.source._replace(ephid=bytes(16)))),
        ("wrong_source_aid", "guest", fresh._replace(source=sent.source._replace(aid=1))),
        ("wrong_kind", "guest", fresh._replace(type=6)),
        ("stale_time", "guest", fresh),
    ]
    upstream = probes.verdicts(lab["router-a"], "egress")
    for verdict, sender, packet in cases:
        before = probes.verdicts(lab["ap"], "egress")[verdict]
        dated = packet._replace(time=int(time.time()) - 60 * (verdict == "stale_time"))
        probes.inject(lab[sender], with_mac(key, dated.encode()), REGISTRY)
        eventually(lambda v=verdict, n=before: probes.verdicts(lab["ap"], "egress")[v] == n + 1)
    probes.inject(lab["guest"], b"short", REGISTRY)
    eventually(lambda: probes.verdicts(lab["ap"], "egress")["malformed"])
    assert set(probes.verdicts(lab["router-a"], "egress") - upstream) <= {"forwarded"}
    assert_flowing((near, far))


def test_an_access_point_and_its_client_work_without_the_extension(lab, sockets, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("APNACTL_PURE_PYTHON", "1")
        restart(lab["ap"])
        restart(lab["guest"])
    try:
        eventually(lambda: connects(sockets, client="guest"))
        assert_carries_a_stream(*sockets.tcp("guest"))
    finally:
        restart(lab["ap"])
        restart(lab["guest"])
    for client in ("guest", "deep"):
        eventually(lambda client=client: connects(sockets, client=client), 30)


def test_a_forgery_in_a_batch_costs_only_itself(lab, sockets):
    near, far = sockets.udp("guest")
    with Capture(lab["guest"], "eth0") as capture:
        near.send(b"model")
        assert far.recv(64) == b"model"
        own = bytes.fromhex(ephid_of(sockets, "guest", near))
    model = [it for it in capture.packets if it.source.ephid == own][-1]
    signer = Signer(probes.keys_of("guest", lab["ap"]).mac, (model.ctr + 9) % 2**32, 0, b"")
    unsigned = (model._replace(payload=n.to_bytes(24)).encode() for n in range(3))
    run = [signer.sign(it, time.time()) for it in unsigned]
    run[1] = run[1][:56] + bytes(8) + run[1][64:]
    before = probes.verdicts(lab["ap"], "egress")
    with Capture(lab["transit"], "to-a") as transit:
        link, outlet = Link(False), sockets.on("guest")
        link.connect(outlet.fileno(), (REGISTRY, GRE_IN_UDP_PORT), bytes(16))
        link.send(run, False, 0)
        eventually(lambda: run[2][72:] in (it.payload for it in transit.packets))
    assert [it.payload for it in transit.packets if len(it.payload) == 24] == [
        run[0][72:],
        run[2][72:],
    ]
    assert (probes.verdicts(lab["ap"], "egress") - before)["bad_mac"] == 1


def test_a_notice_reaches_the_client_through_two_access_points(lab, sockets):
    (near, far), bystander = sockets.udp("deep"), sockets.udp("deep")
    ephid = ephid_of(sockets, "deep", near)
    revocations = 'apna_shutoffs_total{effect="revoked"}'
    before = metric(lab["ap"], revocations)
    shut_off(sockets, far)
    eventually(
        lambda: [it["ephid"] for it in ask(lab["deep"], "status")["recent_shutoffs"]] == [ephid]
    )
    for node, name in (("ap", "inner"), ("inner", "deep")):
        wait_for_log(lab[node], f"EphID {ephid} of client {name!r} was shut off")
        assert eventually(partial(strikes, lab, name, at=node)) == 1  # it comes after the notice
    assert metric(lab["ap"], revocations) == before + 1
    assert_flowing(bystander)


def test_a_guest_is_suspended_before_its_strikes_slow_down_the_others(lab, sockets):
    assert "suspend_after = 8" in apnactl(lab["ap"], "policy", "show").stdout
    bystander, survivor = sockets.udp("client"), sockets.udp("guest")
    before = report(lab["router-a"], "subscriber", "show", "ap")["strikes"]
    served = ask(lab["ap"], "status")["hosts"]
    for _ in range(8):
        shut_off(sockets, sockets.udp("guest")[1])
    eventually(lambda: report(lab["ap"], "subscriber", "show", "guest")["state"] == "suspended")
    assert [it["subject"] for it in report(lab["ap"], "as", "reports")] == ["guest"]
    eventually(lambda: ask(lab["ap"], "status")["hosts"] < served)  # the relay follows the store
    dropped = probes.verdicts(lab["ap"], "egress")["unknown_host"]
    survivor[0].send(b"lost")
    eventually(lambda: probes.verdicts(lab["ap"], "egress")["unknown_host"] > dropped)
    assert_flowing(bystander, sockets.udp("client"))
    upstream = report(lab["router-a"], "subscriber", "show", "ap")
    assert (upstream["state"], upstream["strikes"] - before) == ("leased", 8)
    for command in ("pardon", "resume"):
        report(lab["ap"], "subscriber", command, "guest")
    assert_flowing(survivor)


def test_a_guest_cannot_dodge_a_strike_by_revoking_its_ephid_first(lab, sockets):
    with Capture(lab["server"], "eth0") as capture:
        ephid = ephid_of(sockets, "guest", sockets.udp("guest")[0])
    evidence = next(it for it in capture.packets if it.source.ephid.hex() == ephid)
    report(lab["guest"], "host", "revoke", ephid)
    ask(lab["router-b"], "shutoff", evidence=evidence.encode().hex())
    eventually(lambda: strikes(lab, "guest") == 1)
    causes = {it["ephid"]: it["cause"] for it in report(lab["ap"], "ephid", "revoked")}
    assert causes[ephid] == "shutoff"
    report(lab["ap"], "subscriber", "pardon", "guest")


def test_a_client_can_serve_and_shut_others_off(lab, sockets):
    report(lab["guest"], "host", "publish", "guest.apna.test")
    far = sockets.on("guest")
    far.bind(("", 0))
    for caller, provider in (("server", "router-b"), ("client", "ap")):
        near = sockets.calling(far, caller, "guest.apna.test")
        near.send(b"hello")
        far.sendto(b"back", source := far.recvfrom(64)[1])
        assert near.recv(64) == b"back"
        ephid = ephid_of(sockets, caller, near)
        (flow,) = (it for it in ask(lab["guest"], "flows") if it["peer_port"] == source[1])
        ask(lab["guest"], "shutoff", flow_id=flow["id"])
        eventually(lambda it=ephid, at=lab[provider]: it in str(report(at, "ephid", "revoked")))


def test_an_ephid_for_each_packet_and_a_revocation_by_its_operator(lab, sockets):
    near, _ = sockets.udp("client")
    report(lab["ap"], "ephid", "revoke", ephid := ephid_of(sockets, "client", near))
    eventually(lambda: ephid in str(ask(lab["client"], "status")["recent_shutoffs"]))
    with configured(lab["client"], 'granularity = "packet"'):
        pair = sockets.udp("client")
        with Capture(lab["transit"], "to-a") as capture:
            assert_flowing(*[pair] * 20)
    once = [it.source.ephid for it in capture.packets if it.type == 4]
    assert traced(lab["ap"], once[0].hex()) == "client"


@pytest.mark.parametrize(
    "limit", ["ephids_per_second = 1\nephids_at_once = 6", "relayed_ephids_per_day = 6"]
)
@pytest.mark.ruins_lab  # the allowance takes long to refill
def test_a_guest_spends_only_its_own_allowance(lab, sockets, limit):
    refused = 'apna_service_requests_total{service="ms",status="try_later"}'
    before = metric(lab["ap"], refused)
    with policy(lab["ap"], f"[classes.poor.quotas]\n{limit}"):
        report(lab["ap"], "subscriber", "set", "guest", "--class=poor")
        try:
            listener = sockets.listener(socket.SOCK_DGRAM)
            for _ in range(24):
                sockets.calling(listener, "guest").send(b"hello")
            eventually(lambda: metric(lab["ap"], refused) > before)
            assert_flowing(*(sockets.udp("client") for _ in range(60)))
        finally:
            report(lab["ap"], "subscriber", "set", "guest", "--class=default")
    assert metric(lab["router-a"], refused) == 0


def test_flows_clients_and_records_outlive_sigkill(lab, sockets):
    pairs = [sockets.udp("client"), sockets.udp("deep")]
    with open_store(ap_config.load(lab["ap"].config)) as store:
        before = set(store.scan(EphidInfo))
    with Capture(lab["client"], "eth0") as capture:
        assert_flowing(pairs[0])
    restart(lab["ap"], kill=True)
    replayed = next(it for it in capture.packets if it.hop_tag == bytes(8))
    probes.inject(lab["client"], replayed.encode(), REGISTRY)
    eventually(lambda: {"replay", "stale_time"} & set(probes.verdicts(lab["ap"], "egress")))
    for near, far in pairs:
        far.settimeout(0.2)
        eventually(lambda pair=(near, far): arrives(*pair))
    with open_store(ap_config.load(lab["ap"].config)) as store:
        assert before <= set(store.scan(EphidInfo))
    assert eventually(lambda: connects(sockets, client="guest"))


def test_strikes_that_come_while_it_is_down_reach_the_guest_and_pardoned_ones_do_not(lab, sockets):
    shut_off(sockets, sockets.udp("guest")[1])
    eventually(lambda: strikes(lab, "guest") == 1)
    report(lab["ap"], "subscriber", "pardon", "guest")
    near, far = sockets.udp("guest")
    ephid, flow = ephid_of(sockets, "guest", near), sockets.flow_of("server", far)
    of_another = strikes(lab, "inner")
    lab["ap"].stop()
    with Capture(lab["ap"], "eth0") as capture:
        ask(lab["server"], "shutoff", flow_id=flow["id"])
        eventually(lambda: sum(it.type == PacketType.CTRL for it in capture.packets) >= 3)
    restart(lab["ap"])
    eventually(lambda: ephid in str(ask(lab["guest"], "status")["recent_shutoffs"]))
    wait_for_log(lab["ap"], f"EphID {ephid} of client 'guest' was shut off")
    eventually(lambda: strikes(lab, "guest"))  # it comes after the notice
    assert (strikes(lab, "guest"), strikes(lab, "inner")) == (1, of_another)
    report(lab["ap"], "subscriber", "pardon", "guest")


def test_a_guest_that_bootstraps_again_and_again_fills_no_store(lab, sockets):
    enrolled = host_state.load(host_config.load(lab["guest"].config))
    lab["guest"].stop()
    with lab["guest"].entered():
        for _ in range(8):
            asyncio.run(bootstrap(enrolled.registry, ExchangeKey(enrolled.key)))
    restart(lab["guest"])
    assert_flowing(sockets.udp("guest"))
    hid = report(lab["ap"], "subscriber", "show", "guest")["hid"]
    with open_store(ap_config.load(lab["ap"].config)) as store:
        assert sum((it.hid, it.kind) == (hid, Kind.CONTROL) for it in store.scan(EphidInfo)) == 4


def arrives(near, far):
    near.send(b"again")
    try:
        return far.recv(64) == b"again"
    except TimeoutError:
        return False


def test_wrong_use_is_explained(lab):
    limited = apnactl(lab["ap"], "policy", "apply", "-", stdin="quotas.megabits_per_second = 5")
    assert_explained(limited, "an access point cannot enforce")
    assert_explained(apnactl(lab["ap"], "subscriber", "top"), "an access point has no router")
    ap = lab["ap"]
    assert_explained(apnactl(ap, "ap", "run"), "already running")
    assert_explained(apnactl(ap, "ap", "run", "--mode=bridge"), "needs an outside port")
    assert_explained(apnactl(ap, "as", "descriptor"), "not for an access point")
    assert apnactl(ap, "doctor").returncode == 0
    assert apnactl(lab["client"], "ping", "-c1", "-W10", NAME).returncode == 0


@pytest.mark.ruins_lab
def test_clients_start_over_when_the_access_point_loses_its_hid(lab, sockets):
    before = report(lab["ap"], "subscriber", "show", "client")["hid"]
    lab["ap"].stop()
    invitation = apnactl(lab["router-a"], "subscriber", "invite", "ap").stdout
    assert apnactl(lab["ap"], "ap", "join", "-", stdin=invitation).returncode == 0
    restart(lab["ap"])
    eventually(lambda: report(lab["ap"], "subscriber", "show", "client")["hid"] != before, 30)
    eventually(lambda: connects(sockets), 30)
    assert len(ask(lab["ap"], "status")["providers"]) == 1
