"""The lab's own commands, and what they leave behind."""

import json
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from apnactl.lab import namespaces, probes
from apnactl.lab.lab import ROOT, Lab
from apnactl.lab.node import APNACTL
from apnactl.lab.probes import eventually
from tests.support.labs import TWO_AS, assert_explained, cli, unique_name, with_keys


def traces(name):
    """Namespaces, files, mounts and processes that bear a lab's name."""
    found = [*namespaces.DIRECTORY.glob(f"{name}*"), *ROOT.glob(f"{name}*")]
    found += [line for line in Path("/proc/mounts").read_text().splitlines() if name in line]
    for environment in Path("/proc").glob("[0-9]*/environ"):
        with suppress(OSError):
            if f"{ROOT}/{name}".encode() in environment.read_bytes():
                found.append(environment)
    return found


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
        "router-a": (["inside", "outside"], 1),
        "transit": (["to-a", "to-b"], 0),
        "router-b": (["outside", "inside"], 1),
        "server": (["eth0"], 1),
    }
    assert all(namespaces.holds(it["netns"], pid) for it in nodes.values() for pid in it["pids"])

    script = "cat; apnactl subscriber list --json >&2; ls /sys/class/net; exit 7"
    done = lab("exec", "router-a", "--", "sh", "-c", script, stdin="in\n")
    assert (done.returncode, json.loads(done.stderr)[0]["name"]) == (7, "client")
    assert done.stdout.split() == ["in", "apna-svc", "apna-svc-s", "inside", "lo", "outside"]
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
        (TWO_AS.replace('"to-b"', '"lo"'), "cannot make the link from lo of transit"),
    ],
    ids=["late", "early"],
)
def test_a_failed_up_leaves_nothing(name, tmp_path, text, cause):
    (tmp_path / "broken.toml").write_text(text)
    assert_explained(cli("lab", "up", tmp_path / "broken.toml", "--name", name), cause)
    assert traces(name) == []


@pytest.mark.parametrize(
    ("how", "cue"),
    [(signal.SIGINT, "Building"), (signal.SIGINT, "3. "), (signal.SIGTERM, "router compiles")],
)
def test_an_interrupted_demo_leaves_nothing(how, cue):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    before = traces("apna-demo")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*APNACTL, "demo"], preexec_fn=as_in_a_terminal, **pipes) as demo:
        if cue == "router compiles":
            eventually(
                lambda: any("/bpf " in str(t) for t in traces("apna-demo") if t not in before), 60
            )
        else:
            assert any(cue in line for line in demo.stdout)
            eventually(lambda: traces("apna-demo") != before)
        demo.send_signal(how)
        _, said = demo.communicate()
    assert (demo.returncode, said.strip()) == (128 + how, "")
    assert traces("apna-demo") == before
