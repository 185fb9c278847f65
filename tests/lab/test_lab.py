"""The lab's own commands, and what they leave behind."""

import json
import signal
import socket
import subprocess

import pytest

from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.linux import namespaces
from tests.support.labs import TWO_AS, assert_explained, cli, traces, unique_name, with_keys


@pytest.fixture
def name():
    chosen = unique_name()
    yield chosen
    Lab(chosen).down()


def test_up_status_exec_and_down(name):
    def lab(*arguments, **options):
        return cli("lab", *arguments, APNACTL_LAB=name, **options)

    interfaces = socket.if_nameindex()
    assert_explained(lab("status"), "not up", "lab up")
    assert lab("up").returncode == 0
    assert_explained(lab("up"), "already up")
    assert socket.if_nameindex() == interfaces

    nodes = json.loads(lab("status", "--json").stdout)["nodes"]
    assert {node: (list(it["addresses"]), len(it["pids"])) for node, it in nodes.items()} == {
        "client": (["eth0"], 1),
        "router-a": (["inside", "outside", "dns"], 1),
        "transit": (["to-a", "to-b"], 0),
        "router-b": (["outside", "inside", "dns"], 1),
        "dns": (["to-a", "to-b"], 1),
        "server": (["eth0"], 1),
    }
    assert all(namespaces.contains(it["netns"], pid) for it in nodes.values() for pid in it["pids"])

    script = "cat; apnactl subscriber list --json >&2; ls /sys/class/net; exit 7"
    done = lab("exec", "router-a", "--", "sh", "-c", script, stdin="in\n")
    assert (done.returncode, json.loads(done.stderr)[0]["name"]) == (7, "client")
    assert done.stdout == "in\napna-svc\napna-svc-d\napna-svc-s\ndns\ninside\nlo\noutside\n"
    assert_explained(lab("exec", "nobody", "--", "true"), "no node 'nobody'", "client")
    assert_explained(lab("exec", "client", "--", ""), "cannot run ''")

    deaf = "trap '' TERM; echo ready; sleep 600"
    command = probes.command_on(Lab(name), "client", "sh", "-c", deaf)
    with subprocess.Popen(command, stdout=subprocess.PIPE) as straggler:
        straggler.stdout.readline()
        assert len(traces(name)) > 10
        assert lab("down").returncode == lab("down").returncode == 0
    assert straggler.returncode == -signal.SIGKILL
    assert traces(name) == []


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (with_keys(TWO_AS, server="config = 'tnu = 1'"), "did not start on server"),
        (TWO_AS.replace('"to-b"', '"lo"', 1), "cannot make the link from lo of transit"),
    ],
    ids=["late", "early"],
)
def test_a_failed_up_leaves_nothing(name, tmp_path, text, cause):
    (tmp_path / "broken.toml").write_text(text)
    assert_explained(cli("lab", "up", tmp_path / "broken.toml", "--name", name), cause)
    assert traces(name) == []
