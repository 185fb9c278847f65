"""Many senders flood one server, and open a new socket whenever they are stopped."""

import selectors
import socket
import time
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from typing import NamedTuple

from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.linux import links
from benchmarks.labs import NAME, meanwhile, require, running_text
from benchmarks.rows import Row

ASES, SENDERS_EACH = 9, 3
PACKETS_PER_SECOND = 200  # of each sender
SOCKETS_PER_SECOND = 10  # at most, for a sender whose sockets fail at once
HONEST_CALLS_PER_SECOND = 5  # each from a new socket, in the first of the senders' ASes
RULE = "auto_shutoff = [{ packets_per_second = 100 }]"

_FLOOD_PORT, _HONEST_PORT = 9000, 9001
_QUIET = 3  # seconds before the flood
_SETTLED = 15  # seconds of the flood, by which it must be over
_STOPPED_BELOW = 0.01  # of what is sent


class Run(NamedTuple):
    """What arrived in each second, of which the flood begins after `_QUIET`."""

    flood: list[int]
    honest: list[int]  # the calls of that second that were answered
    honest_failures: int


def measure(ases: int, seconds: int) -> tuple[list[Row], dict[str, object]]:
    """Returns the rows, and the series to plot. The baseline is the same lab without blocks."""
    senders = [f"sender-{a}-{n}" for a in range(ases) for n in range(SENDERS_EACH)]
    runs = []
    for policy in ("", "blocks.after = 0"):
        with running_text(_topology(ases)) as lab:
            for number in range(ases if policy else 0):
                done = probes.apnactl(lab[f"as-{number}"], "policy", "apply", "-", stdin=policy)
                require(done.returncode == 0, done.stderr)
            runs.append(_run(lab, senders, seconds))
    sent = len(senders) * PACKETS_PER_SECOND

    def seconds_until_stopped(run: Run) -> int:
        flood = run.flood[_QUIET:]
        return max(n for n, it in enumerate(flood, 1) if it >= _STOPPED_BELOW * sent)

    def share_after(run: Run) -> float:
        settled = run.flood[_QUIET + _SETTLED :]
        return 100 * sum(settled) / (sent * len(settled))

    rows = [
        Row("ddos/until-under-1%", "s", *map(seconds_until_stopped, runs)),
        Row(f"ddos/arrives-after-{_SETTLED}s", "% of the flood", *map(share_after, runs)),
        Row("ddos/honest-calls-failed", "calls", *(it.honest_failures for it in runs)),
    ]
    series = {"with_blocks": runs[0]._asdict(), "without_blocks": runs[1]._asdict()}
    return rows, {"flood_begins": _QUIET, "sent": sent, **series}


def _topology(ases: int) -> str:
    def link(a: str, b: str, network: str, bits: int) -> str:
        ends = (
            f'{key} = {{ node = "{node}", interface = "{port}", address = "{network}.{n}/{bits}" }}'
            for n, key, (node, port) in ((1, "a", a.split()), (2, "b", b.split()))
        )
        return "\n".join(["[[links]]", *ends])

    hosts = {f"as-{a}": [f"sender-{a}-{n}" for n in range(SENDERS_EACH)] for a in range(ases)}
    hosts["as-0"].append("honest")
    hosts["victim"] = ["server"]
    parts = ['[nodes.transit]\nrole = "transit"', '[nodes.dns]\nrole = "dns"']
    for number, (name, members) in enumerate(hosts.items()):
        ports = [f"in{n}" for n in range(len(members))]
        parts += [
            f'[nodes.{name}]\nrole = "as"\naid = "10.0.{number}.1"\nasn = {64496 + number}\n'
            f'inside = {ports}\noutside = ["outside"]',
            link(f"{name} outside", f"transit to{number}", f"10.0.{number}", 30),
            link(f"{name} dns", f"dns to{number}", f"10.1.{number}", 30),
        ]
        for n, host in enumerate(members):
            serving = f"publish = ['{NAME}']\nconfig = '{RULE}'" if host == "server" else ""
            parts += [
                f'[nodes.{host}]\nrole = "host"\nsubscriber_of = "{name}"\n{serving}',
                link(f"{name} in{n}", f"{host} eth0", f"10.{10 + number}.{n}", 30),
            ]
    return "\n\n".join(parts)


def _run(lab: Lab, senders: list[str], seconds: int) -> Run:
    addresses = {
        name: probes.ask(lab[name], "resolve", name=NAME)["address"]
        for name in (*senders, "honest")
    }
    length, flood, honest = _QUIET + seconds, Counter[int](), Counter[int]()
    with ExitStack() as stack:
        selector = stack.enter_context(selectors.DefaultSelector())
        sink, echo = (stack.enter_context(probes.socket_on(lab["server"])) for _ in range(2))
        links.enlarge_receive_buffer(sink, 16 << 20)
        for listener, port in ((sink, _FLOOD_PORT), (echo, _HONEST_PORT)):
            listener.bind(("", port))
            selector.register(listener, selectors.EVENT_READ)
        began, calls = time.monotonic(), 0
        ends = began + length
        for name in senders:
            flooding = partial(_flood, lab[name], addresses[name], began + _QUIET, ends)
            stack.enter_context(meanwhile(flooding))
        while (now := time.monotonic()) < ends + 2:  # for the last answers
            if calls < min(now - began, length) * HONEST_CALLS_PER_SECOND:
                call = stack.enter_context(probes.socket_on(lab["honest"]))
                call.connect((addresses["honest"], _HONEST_PORT))
                call.send(b"hello")
                selector.register(call, selectors.EVENT_READ, calls // HONEST_CALLS_PER_SECOND)
                calls += 1
            for key, _ in selector.select(0.01):
                if key.fileobj is sink:
                    sink.recv(1)
                    flood[int(now - began)] += 1
                elif key.fileobj is echo:
                    echo.sendto(*echo.recvfrom(64))
                else:
                    assert isinstance(key.fileobj, socket.socket)
                    with suppress(OSError):
                        honest[key.data] += key.fileobj.recv(64) == b"hello"
                    selector.unregister(key.fileobj)
    require(flood[_QUIET] > 0, "the flood never arrived")
    arrived, answered = ([it[n] for n in range(length)] for it in (flood, honest))
    return Run(arrived, answered, calls - honest.total())


def _flood(sender: LabNode, address: str, begins: float, ends: float) -> None:
    time.sleep(max(begins - time.monotonic(), 0))
    with sender.entered():
        while (opened := time.monotonic()) < ends:
            with socket.socket(type=socket.SOCK_DGRAM) as flow, suppress(OSError):
                flow.connect((address, _FLOOD_PORT))
                for tick in range(1, int((ends - opened) * PACKETS_PER_SECOND) + 1):
                    flow.send(bytes(500))
                    time.sleep(max(opened + tick / PACKETS_PER_SECOND - time.monotonic(), 0))
            time.sleep(max(opened + 1 / SOCKETS_PER_SECOND - time.monotonic(), 0))
