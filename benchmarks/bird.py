"""The lab `cluster` with an anycast AID, BIRD on both routers, and BIRD with ECMP at transit."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from apnactl.errors import UserError
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.waiting import eventually
from apnactl.runtime.processes import find_program
from apnactl.runtime.shipped import shipped

AID, PEER = "192.0.2.1", "203.0.113.5"
ROUTERS = {"router-a": "to-a", "router-a2": "to-a2"}  # with transit's link to each
EXAMPLE = shipped("deploy") / "bird/bird.conf"
TOPOLOGY_CHANGES = {'aid = "203.0.113.1"': f'aid = "{AID}"\nconfig = "hold_aid = true"'}

_TRANSIT = f"""
router id 203.0.113.6;
protocol device {{}}
protocol static far_as {{ ipv4; route {PEER}/32 via "to-b"; }}
protocol kernel {{ merge paths on; ipv4 {{ export where source = RTS_BGP; }}; }}
protocol bfd {{ interface "*" {{ interval 300 ms; multiplier 5; }}; }}
template bgp customer {{
    local as 64500;
    bfd on;
    connect delay time 1;
    error wait time 1, 30;
    ipv4 {{ import where net = {AID}/32; export where source = RTS_STATIC; }};
}}
protocol bgp a from customer {{ neighbor 203.0.113.1 as 64496; }}
protocol bgp a2 from customer {{ neighbor 203.0.113.17 as 64496; }}
"""


@contextmanager
def routing(lab: Lab, example: str) -> Iterator[None]:
    """Replaces the lab's static routes to both AIDs with BIRD's. `example` is for `router-a`."""
    transit = lab["transit"]
    ip(transit, f"route del {AID}")
    with transit.entered():
        Path("/proc/sys/net/ipv4/fib_multipath_hash_policy").write_text("1")  # by ports
    for name in ROUTERS:
        ip(
            lab[name],
            f"address del {AID}/32 dev lo",
            f"route del {PEER}",
            "route del 203.0.113.4/30",
        )
    second = example.replace("203.0.113.1;", "203.0.113.17;").replace(".113.2;", ".113.18;")
    with ExitStack() as stack:
        for name, text in {"transit": _TRANSIT, "router-a": example, "router-a2": second}.items():
            stack.enter_context(_bird(lab[name], text))
        wait_for_ecmp(lab)
        yield


@contextmanager
def link_down(lab: Lab, node: str = "router-a", link: str = "outside") -> Iterator[None]:
    ip(lab[node], f"link set {link} down")
    try:
        yield
    finally:
        ip(lab[node], f"link set {link} up")


def carrier_lost(lab: Lab) -> AbstractContextManager[None]:
    return link_down(lab, "transit", "to-a")


def routes_withdrawn(lab: Lab) -> AbstractContextManager[None]:
    """Transit ends its session with `router-a`."""
    return _disabled(lab["transit"], "a")


def peer_withdrawn(lab: Lab) -> AbstractContextManager[None]:
    return _disabled(lab["transit"], "far_as")


@contextmanager
def _disabled(node: LabNode, protocol: str) -> Iterator[None]:
    control = "-s", str(node.directory / "bird.ctl")
    run(node, "birdc", *control, f"disable {protocol}")
    try:
        yield
    finally:
        run(node, "birdc", *control, f"enable {protocol}")


@contextmanager
def gateway_silent(lab: Lab) -> Iterator[None]:
    """Transit drops every frame from and to `router-a`, while the link stays up."""
    chains = (
        f'chain {hook} {{ type filter hook {hook} device "to-a" priority 0; policy drop; }};'
        for hook in ("ingress", "egress")
    )
    run(lab["transit"], "nft", f"table netdev silence {{ {' '.join(chains)} }}")
    try:
        yield
    finally:
        run(lab["transit"], "nft", "delete table netdev silence")


FAULTS: dict[str, Callable[[Lab], AbstractContextManager[None]]] = {
    "link-down": link_down,
    "carrier-lost": carrier_lost,
    "routes-withdrawn": routes_withdrawn,
    "gateway-silent": gateway_silent,
}


def wait_for_ecmp(lab: Lab) -> None:
    eventually(lambda: entrances(lab) == set(ROUTERS), 60)
    eventually(lambda: all(has_route_to_peer(lab[name]) for name in ROUTERS), 60)


def entrances(lab: Lab) -> set[str]:
    """Returns the routers to which transit's kernel routes the AID."""
    words = ip(lab["transit"], f"route show {AID}").split()
    return {name for name, link in ROUTERS.items() if link in words}


def has_route_to_peer(router: LabNode) -> bool:
    return "proto bird" in ip(router, f"route show {PEER}")


def ip(node: LabNode, *commands: str) -> str:
    return run(node, "ip", "-batch", "-", text="\n".join(commands))


def run(node: LabNode, program: str, *arguments: str, text: str = "") -> str:
    command = [_path_of(program), *arguments]
    with node.entered():
        return subprocess.check_output(command, input=text, text=True)


def _path_of(program: str) -> str:
    if found := find_program(program, "/usr/sbin"):
        return found
    raise UserError(f"{program} is not installed", "Run `scripts/setup --tests`")


@contextmanager
def _bird(node: LabNode, configuration: str) -> Iterator[None]:
    (path := node.directory / "bird.conf").write_text(configuration)
    run(node, "bird", "-p", "-c", str(path))  # so that a mistake is not found by a time-out
    command = [_path_of("bird"), "-f", "-c", str(path), "-s", str(node.directory / "bird.ctl")]
    with node.entered():
        process = subprocess.Popen(command)
    try:
        yield
    finally:
        process.kill()
        process.wait()
