"""`lab up --monitor`, and the dashboards' queries against that Prometheus."""

import http.client
import json
import math
import re
import socket
import sysconfig
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import urlencode

import pytest

from apnactl.cli import lab as commands
from apnactl.errors import UserError
from apnactl.lab import monitor, probes
from apnactl.lab.lab import Lab
from apnactl.lab.waiting import eventually
from apnactl.runtime.shipped import shipped
from tests.support.labs import Sockets, assert_explained, assert_flowing, cli, traces, unique_name

DASHBOARDS = shipped("dashboards")
QUERIES = [
    target["expr"].replace("$instance", ".+").replace("$__rate_interval", "1m")
    for path in sorted(DASHBOARDS.glob("grafana/*.json"))
    for panel in json.loads(path.read_text())["panels"]
    for target in panel["targets"]
]


@pytest.fixture
def lab():
    made = Lab(unique_name())
    yield made
    made.down()


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


def api(port, path, **parameters):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=15)) as client:
        client.request("GET", f"/api/v1/{path}?{urlencode(parameters)}")
        answer = json.load(client.getresponse())
    assert answer["status"] == "success", (parameters, answer)
    return answer["data"]


def instances(port, query):
    """Those for which the query gives a number."""
    found = api(port, "query", query=query)["result"]
    return {it["metric"]["instance"] for it in found if math.isfinite(float(it["value"][1]))}


def health_of_rules(port):
    (group,) = api(port, "rules")["groups"]
    return {rule["health"] for rule in group["rules"]}


def processes_naming(lab):
    found = []
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            if lab.name.encode() in path.read_bytes():
                found.append(int(path.parent.name))
    return sorted(found)


def test_every_query_of_every_panel_returns_data(lab, port):
    up = ("lab", "up", f"--name={lab.name}", "--monitor", f"--monitor-port={port}")
    done = cli(*up, "--json")
    assert done.returncode == 0, done.stderr
    url = f"http://127.0.0.1:{port}"
    assert json.loads(done.stdout)["monitor"] == url
    assert url in cli("lab", "status", f"--name={lab.name}").stdout
    assert_explained(cli(*up), "already up")
    assert len(set(lab.monitor.pids) & set(processes_naming(lab))) == 2

    # A rate needs a sample from before what it counts.
    daemons = {"client", "router-a", "router-b", "server"}
    eventually(lambda: instances(port, "up == 1") == daemons, 30)
    with Sockets(lab) as sockets:
        pairs = [sockets.udp() for _ in range(8)]  # the pool then asks for more EphIDs
        assert_flowing(*pairs, sockets.tcp())
        near, far = pairs[0]
        probes.inject(lab["client"], b"not APNA", lab["router-a"].addresses["inside"])
        probes.report(lab["server"], "host", "shutoff", sockets.flow_of("server", far)["id"])
        with pytest.raises(OSError, match="No route to host"):
            near.recv(64)

    happened = [
        f"rate({series}[1m]) > 0"
        for series in (
            'apna_router_packets_total{verdict="forwarded"}',
            'apna_router_packets_total{verdict="malformed"}',
            'apna_shutoffs_total{instance="router-a", effect="revoked"}',
            "apna_ephids_issued_total",
        )
    ]
    # An alert on a misspelt metric would pass its unit test, and never fire.
    alerted = set(re.findall(r"apna_\w+", (DASHBOARDS / "alerts.yml").read_text()))
    assert QUERIES
    waiting = [*happened, *QUERIES, *alerted]

    def all_have_data():
        waiting[:] = [query for query in waiting if not instances(port, query)]
        return not waiting

    with suppress(TimeoutError):
        eventually(all_have_data, 60)
    assert waiting == []
    eventually(lambda: "unknown" not in health_of_rules(port))  # until their first evaluation
    assert health_of_rules(port) == {"ok"}

    lab["client"].stop()
    eventually(lambda: instances(port, "up == 0") == {"client"})
    assert cli("lab", "down", f"--name={lab.name}").returncode == 0
    assert processes_naming(lab) + traces(lab.name) == []


def test_a_busy_port_is_one_error(lab):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        option = f"--monitor-port={busy.getsockname()[1]}"
        done = cli("lab", "up", f"--name={lab.name}", "--monitor", option)
    assert_explained(done, "already in use", "--monitor-port")
    assert traces(lab.name) == []


def test_a_missing_prometheus_is_one_error(lab, port, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sysconfig, "get_path", lambda _: str(tmp_path))
    with pytest.raises(UserError, match="Prometheus is not installed"):
        commands.up(name=lab.name, monitor=True, monitor_port=port)
    assert traces(lab.name) == []


def test_a_prometheus_that_fails_leaves_nothing(lab, port, monkeypatch, tmp_path):
    program = tmp_path / "prometheus"
    program.write_text("#!/bin/sh\necho out of order\nexit 1\n")
    program.chmod(0o755)
    monkeypatch.setattr(monitor, "executable", lambda: str(program))
    monkeypatch.setattr("apnactl.lab.setup.up", Lab.claim)  # no node needs to run
    with pytest.raises(UserError, match="did not start: out of order"):
        commands.up(name=lab.name, monitor=True, monitor_port=port)
    assert processes_naming(lab) + traces(lab.name) == []
