"""What commands print, and how they fail."""

import json
import re
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

from apnactl.lab import probes
from apnactl.lab.node import APNACTL
from apnactl.lab.probes import apnactl, report
from apnactl.lab.waiting import eventually
from apnactl.router.program import compiler
from apnactl.runtime.shipped import shipped
from apnactl.wire.invitation import Invitation
from tests.support.labs import (
    assert_explained,
    assert_flowing,
    cli,
    configured,
    metric,
    restart,
    set_link,
    tool,
)

AS_INIT = ("as", "init", "--aid=203.0.113.2", "--asn=64500", "--inside=to-a", "--outside=to-b")


@pytest.fixture
def places(tmp_path):
    """For a second instance on a node."""
    return [f"--{key}={tmp_path / key}" for key in ("config", "state-dir", "run-dir")]


@pytest.fixture
def invitation(lab, tmp_path):
    return apnactl(lab["router-a"], "subscriber", "add", tmp_path.name).stdout


def without_bcc(lab, node, *arguments):
    """In a mount namespace in which the distribution's package is hidden."""
    hide = 'mount -t tmpfs none "$0" && exec "$@"'
    packages = compiler.import_bcc().__path__[0].rpartition("/")[0]
    return probes.command_on(lab, node, "sh", "-c", hide, packages, *APNACTL, *arguments)


def test_subscribers(lab):
    router, name = lab["router-b"], "[bold]Zoë[/] & $(co)"
    printed = apnactl(router, "subscriber", "add", name).stdout
    assert re.fullmatch(r"apna1-[a-z2-7]{96}\n", printed)
    listed = {row["name"]: row["state"] for row in report(router, "subscriber", "list")}
    assert listed == {name: "invited", "server": "leased"}
    assert name in apnactl(router, "subscriber", "list").stdout
    assert report(router, "subscriber", "show", "server")["address"] == "198.51.100.140"
    assert report(router, "subscriber", "invite", name)["invitation"] != printed.strip()
    assert_explained(apnactl(router, "subscriber", "add", name), "exists", "subscriber invite")
    assert_explained(apnactl(router, "subscriber", "show", "nobody"), "no subscriber 'nobody'")


def test_trust_takes_effect_at_once_and_reads_a_descriptor_as_windows_saves_it(
    lab, sockets, tmp_path
):
    router, (near, far), file = lab["router-a"], sockets.udp(), tmp_path / "peer.txt"
    assert_flowing((near, far))
    report(router, "as", "trust", "remove", "203.0.113.5")
    assert report(router, "as", "trust", "list") == []
    near.send(b"lost")
    eventually(lambda: probes.verdicts(router, "egress")["unknown_peer"])

    text = apnactl(lab["router-b"], "as", "descriptor").stdout
    assert_explained(apnactl(router, "as", "trust", "add", str(file)), "names no file")
    assert_explained(apnactl(router, "as", "trust", "add", "-", stdin=text[:-9]), "cut short")
    file.write_text(f"{text[:70]}\r\n{text[70:]}", encoding="utf-16")
    assert report(router, "as", "trust", "add", str(file))["asn"] == 64497
    assert_flowing((near, far))


@pytest.mark.parametrize("node", ["router-a", "client"])
def test_metrics_keep_to_the_format_and_names_that_prometheus_asks_for(lab, node):
    text = probes.http_get(lab[node], "/metrics")[1]
    assert "apna_problems" in text
    command = [tool("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_every_daemon_serves_metrics_that_name_nobody(lab, sockets):
    def series(node):
        families = text_string_to_metric_families(probes.http_get(node, "/metrics")[1])
        return {(it.name, *it.labels.values()) for family in families for it in family.samples}

    daemons = [node for node in lab.nodes.values() if node.role in ("as", "host")]
    before = list(map(series, daemons))
    assert_flowing(*(sockets.udp() for _ in range(20)))
    issued = metric(lab["router-a"], "apna_ephids_issued_total")
    with configured(lab["client"], 'granularity = "packet"'):
        pair = sockets.udp()
        eventually(
            lambda: (
                assert_flowing(*[pair] * 500)
                or metric(lab["router-a"], "apna_ephids_issued_total") > issued + 10_000
            ),
            90,
        )
    assert list(map(series, daemons)) == before
    for node, found in zip(daemons, before, strict=True):
        assert probes.http_get(node, "/healthz") == (200, "ok\n")
        for words in found:
            assert re.fullmatch(r"apna_[a-z_]+( [a-z_]+| [0-9]+\.[0-9]+| \+Inf)*", " ".join(words))
    assert '"127.0.0.1:9754"' in (shipped("dashboards") / "prometheus.yml").read_text()


def test_status_and_health_tell_of_a_port_that_is_too_narrow(lab):
    router = lab["router-b"]
    set_link(router, "outside", mtu=1400)
    eventually(lambda: probes.http_get(router, "/healthz")[0] == 503, timeout=30)
    status = apnactl(router, "as", "status")
    set_link(router, "outside", mtu=1500)
    assert probes.ask(router, "status")["problems"] == []
    assert status.returncode == 1
    assert "outside has MTU 1400" in status.stdout


def test_secrets_are_private_and_stay_out_of_logs(lab):
    for node in (lab["client"], lab["router-a"]):
        kept = [*node.directory.glob("state/*"), *node.run_dir.glob("*.sock")]
        assert {path.stat().st_mode & 0o777 for path in kept if path.suffix != ".lock"} == {0o600}
        for path in kept:
            if path.suffix == ".key" or path.name == "host.json":
                assert json.loads(path.read_text())["key"] not in node.log.read_text()


def test_a_host_runs_without_bcc_and_a_router_says_that_it_cannot(lab, sockets, places):
    lab["client"].stop()
    with subprocess.Popen(without_bcc(lab, "client", "host", "run")) as agent:
        try:
            eventually((lab["client"].run_dir / "host.sock").exists)
            report(lab["client"], "host", "status")  # which waits until the agent is ready
            assert_flowing(sockets.tcp())
        finally:
            agent.terminate()
    assert agent.returncode == 0
    lab["client"].start()
    lab["client"].wait_until_ready()

    assert apnactl(lab["transit"], *AS_INIT, *places).returncode == 0
    command = without_bcc(lab, "transit", "as", "run", places[0])
    done = subprocess.run(command, capture_output=True, text=True)
    assert_explained(done, "needs BCC", "apt install python3-bpfcc")


@pytest.mark.parametrize("command", ["as run", "host run", "router detach", "lab up", "demo"])
def test_not_root(command):
    """Python may lie in root's home, so privileges are dropped once it is running."""
    program = (
        "import os, pkgutil, importlib, apnactl, apnactl.cli.main as cli\n"
        "for m in pkgutil.walk_packages(apnactl.__path__, 'apnactl.'):\n"
        "    m.name.endswith('__main__') or importlib.import_module(m.name)\n"
        "os.setuid(65534); cli.main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, *command.split()], capture_output=True, text=True
    )
    assert_explained(done, "needs root", "sudo")


def test_an_unknown_interface(lab, places, tmp_path):
    transit = lab["transit"]
    wrong = apnactl(transit, *AS_INIT, "--inside=eth9", *places)
    assert_explained(wrong, "no interface 'eth9'", "lo, to-a, to-b")
    assert list(tmp_path.iterdir()) == []

    assert apnactl(transit, *AS_INIT, *places).returncode == 0
    assert_explained(apnactl(transit, *AS_INIT, *places), "exists")
    assert_explained(apnactl(transit, *AS_INIT, *places, f"--config={tmp_path}/2"), "would be lost")
    config = tmp_path / "config"
    config.write_text(config.read_text().replace("to-b", "gone"))
    assert_explained(apnactl(transit, "as", "run", places[0]), "no interface 'gone'")


def test_a_wrong_invitation(lab, places, invitation, tmp_path):
    def join(text):
        return apnactl(lab["client"], "host", "join", text, *places)

    unknown = Invitation.from_text(invitation)._replace(token=bytes(range(18))).to_text()
    assert_explained(join(unknown), "refused the invitation", "new invitation")
    assert_explained(join(invitation[:50]), "cut short", "subscriber add")
    assert_explained(join("hello"), "begins with apna1-")
    assert_explained(join("invitation.txt"), "names no file")
    assert not (tmp_path / "config").exists()


def test_joining_on_the_routers_own_machine(lab, places, invitation):
    done = apnactl(lab["router-a"], "host", "join", invitation, *places)
    assert_explained(done, "address of the AS's own services", "another machine")


def test_a_used_invitation(lab, places, invitation, tmp_path):
    def join(*options):
        return apnactl(lab["client"], "host", "join", str(file), *options)

    file = tmp_path / "invitation"
    file.write_text(invitation)
    assert join(*places).stdout == join(*places).stdout == "Joined AS 203.0.113.1.\n"
    assert_explained(join(*places, "--state-dir=/elsewhere"), "has another state_dir")
    others = [f"{option}-2" for option in places]
    assert_explained(join(*others), "already used", "new invitation")
    restart(lab["client"])  # the newcomer took its address


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"registry_port": 9}, "Connection refused"),
        ({"registry_address": 0xCB0071C8}, "Network is unreachable"),
        ({"registry_key": b"\x09" * 32}, "it does not answer"),
    ],
)
def test_an_unreachable_registry(lab, places, invitation, changes, why):
    text = Invitation.from_text(invitation)._replace(**changes).to_text()
    done = apnactl(lab["client"], "host", "join", text, *places)
    assert_explained(done, "the registry at", why, "apnactl as run")


def test_a_malformed_or_missing_configuration_however_it_is_named(tmp_path):
    path = tmp_path / "as.toml"
    assert_explained(cli("as", "status", "--config", path), "does not exist", "as init")
    path.write_text("isnide = []")
    for done in (
        cli("as", "run", "--config", path, APNACTL_CONFIG="/elsewhere"),
        cli("--config", path, "subscriber", "list"),
        cli("ephid", "revoked", APNACTL_CONFIG=str(path)),
    ):
        assert_explained(done, "unknown key 'isnide'", "'inside'")


def test_a_second_daemon_is_refused(lab):
    for node, command in (
        ("router-a", "as run"),
        ("router-a", "router detach"),
        ("client", "host run"),
    ):
        assert_explained(apnactl(lab[node], *command.split()), "already running")


def test_mistakes_on_a_host(lab):
    client = lab["client"]
    assert_explained(apnactl(client, "host", "shutoff", "7"), "no flow '7'", "host flows")
    assert_explained(apnactl(client, "host", "publish", "a b\nc"), "not a host name")
    assert_explained(apnactl(client, "host", "map", "a.test", "v=apna1 AAAA"), "cut short")


@pytest.mark.parametrize(
    "arguments",
    [
        "ephid trace 00 --reason x",
        f"ephid trace {'0' * 32}",
        "as run --role ms,cook",
        "as init --aid nowhere --asn 1 --inside a --outside b",
        "host publish a --port 70000",
        "host map a.test",
    ],
)
def test_wrong_use_exits_with_2(arguments):
    assert_explained(cli(*arguments.split()), "Usage:", status=2)
