"""One AS on two machines, with its store on three members of etcd."""

import dataclasses
import socket
import time
from contextlib import contextmanager, suppress

import pytest
from pyroute2 import IPRoute

from apnactl.admin import routers
from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.probes import Capture, apnactl, ask, report
from apnactl.lab.waiting import eventually
from apnactl.router import layout
from apnactl.store.records import Host, Services
from apnactl.wire.certificate import Certificate
from tests.support.etcd import leader_of
from tests.support.labs import (
    assert_carries_a_stream,
    assert_explained,
    assert_flowing,
    children,
    connects,
    metric,
    nft,
    repeating,
    restart,
    running,
    saved,
    streaming,
    topology_text,
    with_keys,
)

GRACE = 10
AID = "203.0.113.1"
OUTSIDE = {"router-a": AID, "router-a2": "203.0.113.17"}
MEMBERS = ("etcd-1", "etcd-2", "etcd-3")
_CONFIG = f"""config = 'forward_without_store = "{GRACE}s"'"""


@pytest.fixture(scope="module")
def lab():
    with running(with_keys(topology_text("cluster"), router_a=_CONFIG, router_a2=_CONFIG)) as up:
        lenient = "sanctions.halve_rate_every = 1024\nblocks.after = 0"
        assert apnactl(up["router-a2"], "policy", "apply", "-", stdin=lenient).returncode == 0
        yield up


@pytest.fixture(autouse=True)
def _client_uses_the_first_router(lab):
    enter_by(lab, "router-a")
    if router_of_client(lab) != lab["router-a"].addresses["inside"]:
        restart(lab["client"])
    assert router_of_client(lab) == lab["router-a"].addresses["inside"]


@pytest.fixture
def _roles_restored(lab):
    """Gives both machines their configuration and all their roles back after the test."""
    machines = [lab[name] for name in OUTSIDE]
    configurations = {node.config: node.config.read_text() for node in machines}
    yield
    for path, text in configurations.items():
        path.write_text(text)
    restart(*machines)
    eventually(lambda: all(map(is_healthy, machines)), 30)
    restart(lab["client"])


def router_of_client(lab):
    return ask(lab["client"], "status")["router"]


def enter_by(lab, router):
    """What the AS's routing protocol would do."""
    with lab["transit"].entered(), IPRoute() as netlink:
        way = {"oif": socket.if_nametoindex("to-a")} if router == "router-a" else {}
        netlink.route("replace", dst=f"{AID}/32", **way or {"gateway": OUTSIDE[router]})


def tables(node, *names):
    with node.entered(), routers.running(as_config.load(node.config)) as datapath:
        return [dict(datapath.maps[name].items()) for name in names]


def common(entry):
    """A host's entry without what each router chooses by itself for a host that has UMAC."""
    host = layout.HOST.unpack(entry) if any(entry) else {}
    return host | {"umac_slot": True, "mac_key": None} if host.get("umac_slot") else host


def stored_ephids(node):
    """Those of services and leases. They take a daemon's first IVs, which a fault would repeat."""
    with node.entered(), open_store(as_config.load(node.config)) as store:
        held = (it for machine in store.scan(Services) for it in machine.credentials.values())
        found = {Certificate.decode(it.certificate).address.ephid for each in held for it in each}
        return found | {it.control_ephid for it in store.scan(Host) if it.control_ephid}


def is_healthy(node):
    with suppress(OSError):
        return probes.http_get(node, "/healthz")[0] == 200


def store_of(node):
    with suppress(UserError, StopIteration):  # the daemon is being replaced
        return ask(node, "status")["store"]


def arrives(near, far, patience=0.2):
    far.settimeout(patience)
    near.send(message := str(time.monotonic()).encode())
    with suppress(TimeoutError):
        while far.recv(64) != message:
            pass
        return True


def shut_off_a_flow(sockets):
    """Its EphID, once that is acknowledged."""
    near, far = sockets.udp()
    ephid = bytes.fromhex(sockets.flow_of("client", near)["local_ephid"])
    flow_id = sockets.flow_of("server", far)["id"]

    def acknowledged():
        with suppress(UserError):
            return ask(sockets.lab["server"], "shutoff", flow_id=flow_id)

    eventually(acknowledged, 30)
    return ephid


@contextmanager
def killed(node):
    node.stop(kill=True)
    yield
    node.start()
    node.wait_until_ready()


@contextmanager
def cut_off(node):
    """From every member of etcd."""
    drop = "tcp sport {2379, 2380} drop; tcp dport {2379, 2380} drop;"
    chains = (
        f"chain {it} {{ type filter hook {it} priority 0; {drop} }};" for it in ("input", "output")
    )
    nft(node, f"table ip cut {{ {' '.join(chains)} }}")
    yield
    nft(node, "")


def in_use(pair):
    """A TCP connection carries data both ways meanwhile. It may stall, but must lose none."""
    for end in pair:
        end.settimeout(60)
    return repeating(lambda _: assert_flowing(pair), 0.01)


def test_flows_survive_asymmetric_routes_and_either_aa_stops_them_at_both_routers(lab, sockets):
    def counts():
        router = lab["router-a2"]
        strikes = [report(lab[it], "subscriber", "show", "client")["strikes"] for it in OUTSIDE]
        return [metric(router, 'apna_shutoffs_total{effect="revoked"}'), *strikes]

    def notices():
        return [it["ephid"] for it in ask(lab["client"], "status")["recent_shutoffs"]]

    lasting, before = sockets.udp(), counts()
    forwarded = probes.verdicts(lab["router-a2"], "ingress")["forwarded"]
    with streaming(*reversed(lasting)):
        enter_by(lab, "router-a2")
        assert_carries_a_stream(*sockets.tcp())
        ephid = shut_off_a_flow(sockets)
    assert probes.verdicts(lab["router-a2"], "ingress")["forwarded"] > forwarded + 500
    assert counts() == [count + 1 for count in before]
    for name in OUTSIDE:
        assert ephid in tables(lab[name], "revoked_ids")[0]
    assert eventually(lambda: notices().count(ephid.hex())) == 1


def test_the_answer_to_one_machines_services_may_come_in_by_another(lab, sockets, tmp_path):
    enter_by(lab, "router-a2")
    with Capture(lab["client"], "eth0") as capture:
        near, far = sockets.udp()
        assert_flowing((near, far))
    source = sockets.flow_of("client", near)["peer_ephid"]
    evidence = saved(capture, tmp_path / "evidence")
    report(lab["router-a"], "as", "shutoff", evidence, f"--ephid={source}")
    assert source in str(report(lab["router-b"], "ephid", "revoked", "--pairs"))


def test_an_operators_act_is_in_force_on_every_router_when_the_command_returns(lab, sockets):
    pair = sockets.udp()
    report(lab["router-a2"], "subscriber", "suspend", "client")
    assert not arrives(*pair)
    report(lab["router-a2"], "subscriber", "resume", "client")
    assert arrives(*pair, patience=15)


def test_a_router_without_the_store_forwards_for_its_time_and_says_so(lab, sockets):
    router = lab["router-a2"]
    enter_by(lab, router.name)
    inward = tuple(reversed(sockets.udp()))
    with cut_off(router):
        eventually(lambda: "out of reach" in probes.http_get(router, "/healthz")[1], GRACE)
        before = probes.verdicts(router, "ingress")

        def counted(verdict):
            return probes.verdicts(router, "ingress")[verdict] > before[verdict]

        # A packet that is only late must not pass for one that was dropped.
        eventually(lambda: not arrives(*inward) and counted("out_of_sync"), 2 * GRACE)
        assert counted("forwarded")
        eventually(lambda: "has stopped" in probes.http_get(router, "/healthz")[1])
    eventually(lambda: is_healthy(router) and arrives(*inward), 30)


def test_a_cold_router_forwards_nothing_until_it_has_every_shutoff(lab, sockets):
    router = lab["router-a2"]

    def revoked_once_loaded():
        with suppress(UserError):
            return tables(router, "revoked_ids")

    enter_by(lab, "router-a")
    inward = tuple(reversed(sockets.udp()))
    router.stop()
    report(router, "router", "detach")
    missed = shut_off_a_flow(sockets)
    enter_by(lab, router.name)
    with cut_off(router):
        assert_explained(apnactl(router, "as", "run"), "out of reach")
        assert revoked_once_loaded() is None
        assert not arrives(*inward)
    router.start()
    assert missed in eventually(revoked_once_loaded, 60)[0]
    eventually(lambda: is_healthy(router) and arrives(*inward), 30)


@pytest.mark.timeout(400)
def test_no_fault_loses_a_shutoff_or_repeats_an_iv(lab, sockets):
    lasting, acknowledged, issued = sockets.tcp(), [], set()
    for end in lasting:
        end.settimeout(60)

    def leader():
        with lab["core"].entered():
            return leader_of(lab[MEMBERS[0]].etcd)

    def endure(fault, victim):
        with fault(lab[victim]):
            for _ in range(3):
                acknowledged.append(ephid := shut_off_a_flow(sockets))
                for name in OUTSIDE:
                    revoked, settings = tables(lab[name], "revoked_ids", "settings")
                    until = layout.SETTINGS.unpack(*settings.values())["forward_until"]
                    assert ephid in revoked or (name == victim and 0 < until <= time.time() + GRACE)
            if victim == "router-a":  # the host's own registry, MS and router
                eventually(
                    lambda: connects(sockets) and router_of_client(lab) == "198.51.100.5", 60
                )
            assert_flowing(lasting)
        eventually(lambda: all(is_healthy(lab[name]) for name in OUTSIDE), 30)
        issued.update(stored_ephids(lab["router-a"]), acknowledged)

    enter_by(lab, "router-a")
    with in_use(sockets.tcp()):
        for fault in (killed, cut_off):
            endure(fault, "router-a2")
            first = eventually(leader)
            for member in (first, *(it for it in MEMBERS if it != first)):
                endure(fault, member)
                lab[member].wait_until_ready()
        enter_by(lab, "router-a2")
        endure(killed, "router-a")
        endure(cut_off, "router-a")

    assert len({ephid[8:12] for ephid in issued}) == len(issued) > len(set(acknowledged)) == 30
    names = "revoked_ids", "blocked_pairs", "ephid_keys", "peers", "peer_keys", "host_info"
    first, second = (tables(lab[name], *names) for name in OUTSIDE)
    for peers in (first[3], second[3]):  # each router marks what it has sent by itself
        peers |= {aid: layout.PEER.unpack(it) | {"marked_span": 0} for aid, it in peers.items()}
    assert first[:-1] == second[:-1]
    assert set(acknowledged) <= first[0].keys()
    # Each delivers to its own services by its service link, and to the other's by its address.
    assert sum(common(first[-1][slot]) != common(second[-1][slot]) for slot in first[-1]) == 2


def test_a_host_leaves_its_dead_router_though_packets_come_in_by_another(lab, sockets):
    enter_by(lab, "router-a2")
    restart(lab["client"])  # so that it needs no EphIDs, whose lack would also move it
    before, inward = router_of_client(lab), tuple(reversed(sockets.udp()))
    (own,) = (lab[name] for name in OUTSIDE if lab[name].addresses["inside"] == before)
    enter_by(lab, next(name for name in OUTSIDE if name != own.name))
    with streaming(*inward), killed(own):
        report(own, "router", "detach")
        sockets.calling(sockets.listener(socket.SOCK_DGRAM)).send(b"is anyone there?")
        eventually(lambda: router_of_client(lab) != before, 30)
        assert_flowing(sockets.udp())


@pytest.mark.usefixtures("_roles_restored")
def test_a_management_service_can_run_on_a_machine_that_is_no_router(lab, sockets):
    router = dataclasses.replace(lab["router-a"], roles=("router", "rs", "aa", "dns"))
    service = dataclasses.replace(lab["router-a2"], roles=("ms",))
    service.stop()
    report(service, "router", "detach")
    service.config.write_text(f"{service.config.read_text()}\nms_workers = 2\n")
    restart(service, router)
    restart(lab["client"])
    assert_flowing(*(sockets.udp() for _ in range(10)))
    eventually(lambda: metric(service, "apna_ephids_issued_total") > 40)  # the pool refills
    assert len(children(service.pids[0])) == 2
    assert metric(router, 'apna_service_requests_total{service="ms",status="done"}') == 0


@pytest.mark.parametrize("fault", [killed, cut_off])
@pytest.mark.usefixtures("_roles_restored")
def test_hosts_go_on_when_a_machine_that_has_only_services_fails(lab, sockets, fault):
    router, client = lab["router-a"], lab["client"]
    service = dataclasses.replace(lab["router-a2"], roles=("rs", "ms", "aa"))
    service.stop()
    report(service, "router", "detach")
    restart(service, dataclasses.replace(router, roles=("router", "rs", "dns")))
    restart(client)  # which now gets the other machine's MS, and keeps it
    restart(router)
    with in_use(sockets.tcp()):
        issued = stored_ephids(router)
        assert metric(router, 'apna_service_requests_total{service="ms",status="done"}') == 0
        with fault(service):
            acknowledged = {shut_off_a_flow(sockets) for _ in range(3)}
            assert acknowledged <= tables(router, "revoked_ids")[0].keys()
            # Issuing needs no write, so one that is only cut off goes on with it.
            issuer, count = router if fault is killed else service, "apna_ephids_issued_total"
            before = metric(issuer, count)
            eventually(lambda: connects(sockets) and metric(issuer, count) > before + 40, 60)
        eventually(lambda: is_healthy(service), 30)
    issued |= stored_ephids(router) | acknowledged
    assert len({ephid[8:12] for ephid in issued}) == len(issued)


@pytest.mark.ruins_lab
def test_a_running_as_moves_to_etcd_and_its_backup_restores_into_either(lab, sockets, tmp_path):
    node, sqlite = lab["router-b"], lab["router-b"].config.read_text() + "\n"
    ask(lab["client"], "shutoff", flow_id=sockets.flow_of("client", sockets.tcp()[0])["id"])
    blocked = report(node, "ephid", "revoked", "--pairs")
    on_etcd = lab["router-a"].etcd.configuration
    node.config.write_text(sqlite + on_etcd())
    assert_explained(apnactl(node, "subscriber", "list"), "still in SQLite")
    assert_explained(apnactl(node, "as", "move-store"), "etcd has records under /apna/")
    node.config.write_text(sqlite + on_etcd("/b/"))
    with streaming(*sockets.udp()):
        report(node, "as", "move-store")
        eventually(lambda: is_healthy(node) and store_of(node) == "etcd", 90)
    assert_flowing(sockets.tcp())
    assert report(node, "ephid", "revoked", "--pairs") == blocked != []
    report(node, "as", "backup", backup := str(tmp_path / "backup"))
    assert_explained(apnactl(node, "as", "restore", backup), "already running")
    for name, text in (("sqlite", sqlite), ("etcd", sqlite + on_etcd("/restored/"))):
        (config := tmp_path / f"{name}.toml").write_text(
            text.replace(str(node.directory), str(tmp_path / name))
        )
        report(node, "as", "restore", backup, f"--config={config}")
        listed = report(node, "subscriber", "list", f"--config={config}")
        assert listed == report(node, "subscriber", "list") != []
