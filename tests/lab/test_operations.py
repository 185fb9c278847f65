"""Looking into a running router, upgrading it, and links that misbehave."""

import json
import os
import signal
import socket
import subprocess
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import pytest
from pyroute2 import IPRoute

from apnactl.capture.files import read_frames
from apnactl.capture.packets import find_apna
from apnactl.lab import probes
from apnactl.lab.probes import apnactl, ask, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.linux import links
from apnactl.transport.identity import Sender
from apnactl.wire.packet import Address, PacketType
from tests.support.labs import (
    assert_explained,
    assert_flowing,
    configured,
    connects,
    metric,
    nft,
    restart,
    set_link,
    streaming,
    wait_for_log,
)


def send_junk(lab, count=1, aid=0xCB007101):
    sender = Sender(Address(aid, b"\1" * 16), bytes(16))
    for _ in range(count):
        packet = sender.packet(
            PacketType.DATA, Address(0xCB007105, bytes(16)), b"junk", time.time()
        )
        probes.inject(lab["client"], packet, lab["router-a"].addresses["inside"])


@contextmanager
def monitoring(router, *options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with router.spawn("router", "monitor", "--json", *options, **pipes) as monitor:
        try:
            assert monitor.stderr.readline().startswith("Watching")
            yield monitor
        finally:
            monitor.terminate()


def findings(node, *options):
    done = apnactl(node, "doctor", "--json", *options)
    found = [
        it
        for it in json.loads(done.stdout)
        if it["result"] != "ok" and it["check"] not in ("clock", "rpki")  # which are the machine's
    ]
    assert all(it["remedy"] for it in found)
    fine = {it["check"] for it in json.loads(done.stdout) if it["result"] == "ok"}
    assert not fine & {it["check"] for it in found}
    assert done.returncode == any(it["result"] == "failure" for it in found)
    return [f"{it['check']}: {it['detail']}" for it in found]


@contextmanager
def edited(node, *lines):
    """The file has these keys meanwhile, and the daemon is not told."""
    before, keys = node.config.read_text(), tuple(line.partition("=")[0] for line in lines)
    kept = [line for line in before.splitlines() if not line.startswith(keys)]
    node.config.write_text("\n".join([*kept, *lines]))
    try:
        yield
    finally:
        node.config.write_text(before)


def test_a_reload_and_a_restart_onto_other_tables_lose_no_packet_revocation_or_counter(
    lab, sockets
):
    router, pids = lab["router-a"], lab["router-a"].pids
    ephid = sockets.flow_of("client", sockets.udp()[0])["local_ephid"]
    report(router, "ephid", "revoke", ephid)
    dropped = verdicts(router, "egress")["bad_ephid"]
    send_junk(lab, 3)
    programs, text = {ask(router, "status")["program_id"]}, router.config.read_text()
    with streaming(*sockets.udp()):
        router.config.write_text(f"{text}tables.hosts = 3\n")
        assert_explained(apnactl(router, "router", "reload"), "powers of two")
        router.config.write_text(f"{text}tables.hosts = 131072\n")
        programs.add(report(router, "router", "reload")["program_id"])
        assert (router.pids, metric(router, 'apna_router_table_capacity{table="hosts"}')) == (
            pids,
            131072,
        )
        router.config.write_text(f"{text}tables.revocations = 16\n")
        restart(router, kill=True)
        programs.add(ask(router, "status")["program_id"])
    assert len(programs) == 3
    assert report(router, "router", "maps", "revoked_ids") == [{"ephid": ephid}]
    assert verdicts(router, "egress")["bad_ephid"] == dropped + 3
    assert metric(router, 'apna_router_table_entries{table="revocations"}') == 1
    router.config.write_text(text)
    report(router, "router", "reload")


def test_monitor_shows_and_saves_the_drops_that_were_asked_for(lab, tmp_path):
    router, file = lab["router-a"], tmp_path / "drops.pcapng"
    with monitoring(
        router, "--verdict=wrong_source_aid", "--aid=0.0.0.7", "-c2", f"-w{file}"
    ) as monitor:
        assert_explained(apnactl(router, "router", "monitor"), "another")
        for aid in (0xCB007101, 9, 7, 7):
            send_junk(lab, aid=aid)
        shown = [json.loads(line) for line in monitor.stdout]
    fields = [(it["interface"], it["verdict"], it["src_aid"], it["outer_src"]) for it in shown]
    assert fields == [("inside", "wrong_source_aid", "0.0.0.7", "198.51.100.10")] * 2
    with file.open("rb") as saved:
        assert [seen.packet.payload for seen in find_apna(read_frames(saved, ""))] == [b"junk"] * 2


def test_monitor_keeps_to_its_rate(lab):
    with monitoring(lab["router-a"], "--rate=5") as monitor:
        started = time.monotonic()
        send_junk(lab, 300)
        monitor.stdout.readline()
        monitor.send_signal(signal.SIGTERM)
        assert len(monitor.stdout.readlines()) < 5 + 5 * (time.monotonic() - started)


def test_top_shows_rates(lab, sockets):
    with streaming(*sockets.udp()):
        (line,) = apnactl(
            lab["router-a"], "router", "top", "-c1", "-i0.5", "--json"
        ).stdout.splitlines()
    (row,) = (
        it for it in json.loads(line) if (it["direction"], it["verdict"]) == ("egress", "forwarded")
    )
    assert 141 < row["bits_per_second"] / 8 / row["packets_per_second"] < 200


def test_maps_are_decoded_and_show_no_key(lab):
    router, keys = lab["router-a"], probes.keys_of("client", lab["router-a"])
    names = "host_info", "peers", "peer_keys", "ephid_keys", "settings"
    tables = {name: report(router, "router", "maps", name) for name in names}
    assert {it["address"] for it in tables["host_info"]} == {"198.51.100.10", "169.254.97.54"}
    assert (tables["peers"][0]["aid"], tables["ephid_keys"]) == (
        "203.0.113.5",
        [{"slot": 0, "generation": 0}],
    )
    assert keys.mac.hex() not in str(tables)
    assert (
        max(len(str(value)) for rows in tables.values() for row in rows for value in row.values())
        <= 20
    )


def test_doctor_passes_a_sound_lab_and_its_bundle_names_nobody(lab, tmp_path):
    report(lab["router-b"], "subscriber", "add", "Zebedee")
    # These ASes have no reverse zones.
    for node, warned in ((lab["router-b"], ["own proof"]), (lab["server"], [])):
        found = findings(node, f"--bundle={tmp_path}/bundle.tgz")
        assert [it.partition(":")[0] for it in found] == warned
        with tarfile.open(tmp_path / "bundle.tgz") as bundle:
            texts = [bundle.extractfile(member).read().decode() for member in bundle]
        keys = [
            json.loads(it.read_text()).get("key") for it in node.directory.glob("state/*.[kj]*")
        ]
        assert len(texts) == 5
        for secret in ("Zebedee", "server.apna.test", "198.51.100.140", *filter(None, keys)):
            assert secret not in "".join(texts)


def test_doctor_names_what_is_wrong_and_a_frame_lost_on_the_way_out_is_counted(lab, sockets):
    router, (near, _) = lab["router-a"], sockets.udp()
    drops = 'apna_router_port_drops_total{side="inside"}'
    ask(router, "status")  # which reads the drivers' counts
    before = metric(router, drops), verdicts(router, "egress")["lost"]
    with lab["transit"].entered():
        links.accept_redirected_frames("to-a", enabled=False)
    eventually(lambda: near.send(b"lost") and probes.http_get(router, "/healthz")[0] == 503)
    assert "outside loses the frames" in probes.http_get(router, "/healthz")[1]
    assert ask(router, "status")["lost_frames"] == "counted"
    assert metric(router, drops) > before[0]
    assert verdicts(router, "egress")["lost"] > before[1]
    set_link(router, "inside", mtu=1400)
    with router.entered(), IPRoute() as netlink:
        netlink.route("replace", dst="203.0.113.5/32", gateway="203.0.113.10")
        netlink.route("add", dst="198.51.100.10/32", type="unreachable")
        found = findings(router)
        netlink.route("del", dst="198.51.100.10/32", type="unreachable")
        netlink.route("replace", dst="203.0.113.5/32", gateway="203.0.113.2")
    set_link(router, "inside", mtu=1500)
    with lab["transit"].entered():
        links.accept_redirected_frames("to-a")
    assert found[:4] == [
        "port inside: inside has MTU 1400: raise it to 1500, or lower max_packet",
        "port outside: frames that XDP sends out of it are lost",
        "peer 203.0.113.5: its route leads by dns, which is no outside port",
        "hosts: 1 of 1 sampled have no route by an inside port",
    ]
    eventually(lambda: probes.http_get(router, "/healthz")[0] == 200)


def test_addresses_that_cannot_be_had_stop_a_reload_before_the_daemon_is_told(lab, sockets):
    router = lab["router-a"]
    program = ask(router, "status")["program_id"]
    sockets.on("router-a").bind(("198.51.100.1", 9999))
    for line, phrase in (
        ('metrics = "198.51.100.77:9754"', "cannot serve metrics"),
        ("registry_port = 9999", "cannot listen on 198.51.100.1:9999"),
        ('dns.addresses = "198.51.100.0/24"', "`dns.addresses`"),
    ):
        with edited(router, line):
            assert_explained(apnactl(router, "router", "reload"), phrase)
    with edited(router, "registry_port = 9999"):
        assert findings(router)[0].startswith("listeners: cannot listen")
    assert ask(router, "status")["program_id"] == program


def test_commands_that_come_at_once_are_all_answered(lab):
    with ThreadPoolExecutor(8) as threads:
        answers = list(threads.map(partial(ask, lab["router-a"]), ["sync", "status"] * 40))
    assert [it["problems"] for it in answers[1::2]] == [[]] * 40


def test_a_hangup_neither_reloads_nor_ends_the_daemon(lab):
    router = lab["router-a"]
    program, (pid,) = ask(router, "status")["program_id"], router.pids
    start = len(router.log.read_text())
    os.kill(pid, signal.SIGHUP)
    assert ask(router, "status")["program_id"] == program
    assert "reloading" not in router.log.read_text()[start:]


def test_the_router_outlasts_ip_forward_going_off_and_its_service_link_bouncing(lab, sockets):
    router, switch = lab["router-a"], Path("/proc/sys/net/ipv4/ip_forward")
    with router.entered():
        before = switch.read_text()
        for value in "10":
            switch.write_text(value)
        assert ask(router, "status")["problems"] == []
        assert links.forwarding("lo").read_text() == "1\n"
        switch.write_text(before)
    for state in ("down", "up"):
        set_link(router, "apna-svc", state=state)
    eventually(lambda: not ask(router, "status")["problems"])
    ask(lab["client"], "round_trip")
    assert_flowing(sockets.udp())


def test_a_peer_with_no_route_is_named_but_leaves_the_router_healthy(lab):
    router, problem = lab["router-a"], "peer 203.0.113.5: there is no route to it"
    with router.entered(), IPRoute() as netlink:
        netlink.route("replace", dst="203.0.113.5/32", type="unreachable")
        ask(router, "sync")  # as it does by itself every 10 s
        health, status = probes.http_get(router, "/healthz"), ask(router, "status")
        netlink.route("replace", dst="203.0.113.5/32", gateway="203.0.113.2")
    assert (health[0], status["problems"], status["unrouted_peers"]) == (200, [], [problem])
    assert ask(router, "status")["unrouted_peers"] == []


def test_a_host_that_cannot_reach_its_router_says_so(lab):
    client = lab["client"]
    set_link(client, "eth0", state="down")
    done = apnactl(client, "host", "status", "--json")
    set_link(client, "eth0", state="up")
    assert done.returncode == 1
    assert json.loads(done.stdout)["problems"][0] == "there is no route to the router 198.51.100.1"

    nft(client, "table ip t { chain c { type filter hook output priority 0; oif eth0 drop; }; }")
    found, problems = findings(client), ask(client, "status")["problems"]
    nft(client, "")
    assert "round trip: the AS's management service does not answer" in found
    assert "cannot send to the router" in problems[0]
    eventually(lambda: not ask(client, "status")["problems"])


def test_a_bundle_does_not_quote_a_bad_value(lab, tmp_path):
    router, file = lab["router-a"], tmp_path / "bundle.tgz"
    with edited(router, 'radius.servers = ["hunter2@192.0.2.1:1812"]'):
        assert findings(router, f"--bundle={file}")[0].startswith("configuration: ")
    with tarfile.open(file) as bundle:
        text = b"".join(bundle.extractfile(member).read() for member in bundle)
    assert b"it does not load" in text
    assert b"hunter2" not in text


def test_a_second_router_names_the_first_and_leaves_it_its_ports(lab, tmp_path):
    router, file = lab["router-a"], tmp_path / "as.toml"

    def second(*arguments):
        return apnactl(router, *arguments, f"--config={file}")

    def programs():
        with router.entered(), IPRoute() as netlink:
            return {it.get("ifname"): it.get(("xdp", "prog_id")) for it in netlink.get_links()}

    before, named = programs(), "runs the router of AS 203.0.113.1"
    ports = "--inside=inside", "--outside=outside"
    places = [f"--{key}-dir={tmp_path / key}" for key in ("state", "run")]
    assert second("as", "init", "--aid=203.0.113.9", "--asn=1", *ports, *places).returncode == 0
    file.write_text(
        f"""{file.read_text()}
        metrics = "127.0.0.1:9001"
        registry_port = 9002
        dns.addresses = "169.254.128.0/19"
        service_link = {{ name = "second", address = "169.254.97.55" }}
        """
    )
    assert_explained(second("as", "run"), named)
    assert_explained(second("router", "maps", "settings"), named)
    assert named in second("router", "detach").stderr
    file.write_text(file.read_text().replace(str(tmp_path / "run"), str(router.run_dir)))
    assert_explained(second("router", "detach"), "holds the router of AS 203.0.113.1")
    assert programs() == before


def test_logs_can_be_json_with_one_line_for_each_event(lab):
    client = lab["client"]
    client.stop()
    start = len(client.log.read_text())
    with configured(client, 'log_format = "json"'):
        wait_for_log(client, "is ready", start)
        (event,) = map(json.loads, client.log.read_text()[start:].splitlines())
    assert (event["level"], event["message"]) == ("info", "the host is ready in AS 203.0.113.1")


def test_a_next_hop_with_a_new_mac_address_is_found_again(lab, sockets):
    (near, far), server = sockets.udp(), lab["server"]
    assert_flowing((near, far))  # a caller that has never had an answer soon gives up
    set_link(server, "eth0", address="02:00:00:00:99:99")
    far.settimeout(0.2)

    def arrives():
        near.send(b"anyone?")
        with suppress(TimeoutError):
            return far.recv(64)

    with server.entered(), IPRoute() as netlink:  # so that it does not announce itself by asking
        index, router = links.index_of("eth0"), lab["router-b"]
        netlink.neigh(
            "replace",
            ifindex=index,
            dst=router.addresses["inside"],
            lladdr=mac_of(router, "inside"),
        )
        eventually(arrives, timeout=30)
        netlink.neigh("del", ifindex=index, dst=router.addresses["inside"])


def mac_of(node, interface):
    with node.entered(), IPRoute() as netlink:
        return netlink.link("get", ifname=interface)[0].get("address")


@pytest.mark.ruins_lab
def test_a_port_can_go_down_and_vanish_and_be_late_at_a_start(lab, sockets):
    router, client = lab["router-a"], lab["client"]
    set_link(router, "inside", state="down")
    assert ask(router, "status")["problems"] == ["inside is down"]
    set_link(router, "inside", state="up")
    eventually(lambda: connects(sockets))

    with router.entered(), IPRoute() as netlink:
        netlink.link("del", index=links.index_of("inside"))
        restart(router)
        assert "inside is gone" in ask(router, "status")["problems"][0]
        netlink.link(
            "add", ifname="inside", kind="veth", peer={"ifname": "eth0", "net_ns_fd": client.netns}
        )
    for node, interface in ((router, "inside"), (client, "eth0")):
        with node.entered(), IPRoute() as netlink:
            netlink.addr(
                "add",
                index=links.index_of(interface),
                address=node.addresses[interface],
                prefixlen=25,
            )
            netlink.link("set", index=links.index_of(interface), state="up")
            links.accept_redirected_frames(interface)
    eventually(lambda: connects(sockets), 60)
    assert ask(router, "status")["problems"] == []


@pytest.mark.ruins_lab
def test_detach_removes_all_that_was_added_and_nothing_else(lab):
    def picture():
        with transit.entered(), IPRoute() as netlink:
            return (
                [(it.get("ifname"), it.get(("xdp", "prog_id"))) for it in netlink.get_links()],
                [
                    (it.get("dst"), it.get("oif"))
                    for it in netlink.get_routes(family=socket.AF_INET)
                ],
                [
                    line
                    for line in Path("/proc/mounts").read_text().splitlines()
                    if "/transit/" in line
                ],
            )

    transit = lab["transit"]
    before, places = (
        picture(),
        [f"--{key}-dir={transit.directory / key}" for key in ("state", "run")],
    )
    report(
        transit,
        "as",
        "init",
        "--aid=203.0.113.2",
        "--asn=1",
        "--inside=to-b",
        "--outside=to-a",
        *places,
    )
    rows = json.loads(apnactl(transit, "doctor", "--json").stdout)
    assert not [it for it in rows if "in native mode" in it["detail"]]
    with transit.spawn("as", "run", stderr=subprocess.PIPE) as daemon:
        try:
            assert "is ready" in daemon.stderr.readline()
            assert all(now != then for now, then in zip(picture(), before, strict=True))
            # The daemon's own socket is in the way of this address, but only until it reloads.
            with edited(transit, 'service_link.name = "renamed"', 'metrics = "0.0.0.0:9754"'):
                report(transit, "router", "reload")
            assert "apna-svc" not in dict(picture()[0])
        finally:
            daemon.terminate()
    assert sorted(report(transit, "router", "detach")["detached_from"]) == [
        "renamed",
        "to-a",
        "to-b",
    ]
    assert picture() == before
