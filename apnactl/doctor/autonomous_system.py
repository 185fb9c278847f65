"""Checks of an AS's ports, routes, keys and peers."""

import socket
import time
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

from pyroute2 import AsyncIPRoute

from apnactl.control.keys import authority, ephid_keys, root_key
from apnactl.control.peers import trust
from apnactl.doctor.findings import Findings
from apnactl.isp import preflight, state
from apnactl.isp.config import AsConfig
from apnactl.linux import links, rtnetlink
from apnactl.router import features, health, neighbours, ports, router
from apnactl.runtime.clock import iso
from apnactl.store.records import Host, Peer
from apnactl.store.store import Store
from apnactl.wire.packet import dotted

_SAMPLE = 200  # hosts whose routes are looked up
_OVERDUE = 60  # seconds that the daemon has to do what is due


async def check(found: Findings, config: AsConfig) -> None:
    async with AsyncIPRoute() as netlink:
        present = await ports.all_links()
        for name in config.router_plan.ports:
            with found.trying(f"port {name}", _sound_port(name, present.get(name))):
                links.index_of(name)
                await _check_port(found, config, name, present[name])
        with found.trying("addresses", "the AID and the inside address are this machine's"):
            for problem in await health.address_problems(config.inside_address):
                found.fail("addresses", problem, "Add it, or correct the configuration")
            if str(config.aid) not in await rtnetlink.ipv4_addresses():
                remedy = "Add it to the loopback, so that transit's ICMP errors arrive"
                found.warn("addresses", f"no interface has the AID {config.aid}", remedy)
        with found.trying("listeners", "the daemon has its addresses, or can take them"):
            await preflight.check_listeners(config)
        with ExitStack() as stack:
            with found.trying("store", "it opens, and every record is whole"):
                store = stack.enter_context(state.open_store(config))
                store.verify()
                for problem in store.problems:
                    found.fail("store", problem, "Make room")
            if found[-1].result == "ok":
                _check_keys(found, config, store)
                await _check_peers(found, netlink, config, store)
                await _check_hosts(found, netlink, config, store)


def _sound_port(name: str, link: Any) -> str:
    mode = "in native mode" if link and ports.program_id(link) else "with no program attached"
    with suppress(OSError):  # the check itself reports a port that is missing
        if links.strips_vlan_tags(name):
            return f"up, {mode}; VLAN offload is on, so a tag may not be seen"
    return f"up, {mode}, with room for every packet"


async def _check_port(found: Findings, config: AsConfig, name: str, link: Any) -> None:
    check = f"port {name}"
    with ports.AttachedPrograms(config.aid) as attached:
        attached.check_usable(link)
    if problem := router.port_problem(config.router_plan, name, link):
        found.fail(check, problem, f"Correct the port with `ip link set {name}`")
    is_attached, is_veth = ports.program_id(link), link.get(("linkinfo", "kind")) == "veth"
    driver = await features.of(link["index"])
    if driver is not None and not driver & features.Feature.REDIRECT:
        found.fail(
            check,
            "its driver has no native XDP that can redirect",
            "Choose another, or lower its MTU",
        )
    elif (
        driver is not None
        and not driver & features.Feature.TAKES_REDIRECTS
        and (is_attached or is_veth)
    ):
        remedy = (
            "Run `ethtool -K PEER gro on` on its other end" if is_veth else "See its driver's docs"
        )
        found.warn(check, "frames that XDP sends out of it are lost", remedy)
    elif driver is None and (is_veth or not is_attached):
        remedy = "Start the daemon; a veth's other end needs `ethtool -K PEER gro on`"
        found.warn(check, "this kernel does not tell what its driver can do", remedy)
    if links.strips_vlan_tags(name) and not is_veth:
        detail = "VLAN offload is on, so frames of any VLAN count as this port's"
        found.warn(check, detail, f"Run `ethtool -K {name} rxvlan off` to have them dropped")


def _check_keys(found: Findings, config: AsConfig, store: Store) -> None:
    with found.trying("keys", "none is overdue or near its end"):
        root_key.load(config.state_dir, store)
        for problem in trust.expiring_descriptors(store):
            found.fail("keys", problem, "Its AS must run `apnactl as rotate-keys`")
        for what, due in (
            ("EphID key", ephid_keys.due_at(store)),
            ("key set", authority.due_at(store)),
        ):
            if time.time() > due + _OVERDUE:
                found.warn(
                    "keys", f"a new {what} was due at {iso(due)}", "Run `apnactl as rotate-keys`"
                )


async def _check_peers(
    found: Findings, netlink: AsyncIPRoute, config: AsConfig, store: Store
) -> None:
    known, peers = await neighbours.states(), list(store.scan(Peer))
    if not peers:
        found.warn("peers", "no other AS is trusted", "Run `apnactl as trust add`")
    for peer in peers:
        check, hop = f"peer {dotted(peer.aid)}", await neighbours.next_hop_to(netlink, peer.aid)
        if problem := health.route_problem(hop, config.outside, "outside"):
            found.fail(check, problem, "Route it by an outside port, not a VLAN or bridge on one")
            continue
        assert hop
        if not neighbours.is_resolved(known.get(hop, 0)):
            found.warn(
                check,
                f"its next hop {hop[1]} is not resolved",
                "Check the link, and that the daemon runs",
            )
        elif time.time() > peer.checked + 2 * store.policy.keys.refresh_peers + _OVERDUE:
            found.warn(
                check,
                f"its AA has not answered since {iso(peer.checked)}",
                "Check that it trusts this AS",
            )
        else:
            found.ok(check, f"routed by {hop[1]} on {socket.if_indextoname(hop[0])}")


async def _check_hosts(
    found: Findings, netlink: AsyncIPRoute, config: AsConfig, store: Store
) -> None:
    """Checks the routes to a sample of hosts, without naming any host's address."""
    sample = list(islice((it.address for it in store.scan(Host) if it.subscriber), _SAMPLE))
    hops = [await neighbours.next_hop_to(netlink, address) for address in sample]
    if lost := sum(bool(health.route_problem(hop, config.inside, "inside")) for hop in hops):
        detail = f"{lost} of {len(sample)} sampled have no route by an inside port"
        found.fail("hosts", detail, "Add routes to the hosts' networks")
    else:
        found.ok("hosts", f"{len(sample)} sampled, and each is routed by an inside port")
