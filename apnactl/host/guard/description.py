"""All that a host or a gateway needs from the machine's routing and firewall."""

import pwd
import socket
from contextlib import suppress
from ipaddress import ip_network
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute

from apnactl.dataplane.addresses import AddressPlan
from apnactl.dataplane.tun import Tun, refuse_overlap
from apnactl.dns.settings import MARK, RESOLVER
from apnactl.errors import UserError
from apnactl.host.config import HostConfig
from apnactl.host.guard import forwarding, guests
from apnactl.host.guard.resolved import NssResolve
from apnactl.linux import links, nftables, reconciler, rtnetlink
from apnactl.linux.interfaces import Reachable, Sysctl
from apnactl.linux.reconciler import InOrder, Need
from apnactl.linux.routing import (
    KERNEL,
    MAIN_RULE,
    MAIN_TABLE,
    Action,
    Network,
    Route,
    Routes,
    RouteType,
    Rule,
    Rules,
    everywhere,
    families,
    family_of,
)

MARK_MASK = 0xFFFF  # other programs may set the upper bits of a firewall mark
ANSWER_MARK = 0x0062
AGENT = {socket.AF_INET: RESOLVER.host, socket.AF_INET6: "::1"}  # where TPROXY finds its sockets
LOCAL_PORT, LAN_PORT = 9753, 9756
DNS_TABLE, APNA_TABLE = TABLES = 9753, 9754

_NFTABLES = "apna", ("inet", "ip", "ip6")
_RULE_PRIORITY = 90
_FENCE_METRIC = 4096  # behind the device's own routes
_PREFIX_METRICS = {4: 0, 6: 256}  # as Linux gives them to an address's prefix route
_NO_AGENT = "127.0.0.98"  # the source of questions while there is no TUN device
_NOBODY = 2**32 - 1  # no user has this id


class Guard:
    def __init__(self, config: HostConfig) -> None:
        self.addresses = AddressPlan(
            config.addresses, config.addresses6 if links.has_ipv6() else None
        )
        self._config = config
        self._networks = [it.network for it in self.addresses.interfaces]
        self._table = nftables.Tables(*_NFTABLES)
        self._claims = forwarding.Claims(config)

    async def load(self) -> None:
        """Only the table, so that a kernel without nftables is found before anything changes."""
        self._table.text = await self._table_text(self._claims.update())
        await reconciler.apply([self._table])

    async def standing(self) -> list[Need]:
        """What stays while no agent runs."""
        return [forwarding.Released(self._config), *await self._needs(None, [])]

    async def running(self, tun: Tun) -> list[Need]:
        config = self._config
        apna_only = self._claims.update()
        needs = [*tun.needs, *await self._needs(config.tun, apna_only), _Unrivalled(config, self)]
        if config.lan:
            ours = [config.tun, *(lan for lan in config.lan if lan in apna_only)]
            switches = [Sysctl(links.forwarding(it), 1) for it in ours]
            # Linux forwards all that arrives at an interface or nothing, so these hold back
            # the rest.
            needs.append(InOrder(self._table, self._rules(apna_only), *switches))
        return [*needs, *map(Reachable, config.lan)]

    def removed(self) -> list[Need]:
        """It finds what is ours by its tables, so the configuration may have changed since."""
        return [
            forwarding.Released(self._config),
            Rules(TABLES, [], _RULE_PRIORITY),
            *(Routes(table, []) for table in TABLES),
            _fences([]),
            NssResolve(bypass=False),
            nftables.Tables(*_NFTABLES),
        ]

    async def _needs(self, tun: str | None, apna_only: list[str]) -> list[Need]:
        self._table.text = await self._table_text(apna_only)
        fences = [Route(RouteType.UNREACHABLE, it, _FENCE_METRIC) for it in self._networks]
        own, prefixes = self._tun_routes(tun) if tun else ([], [])
        return [
            self._table,
            Routes(APNA_TABLE, [*fences, *own, *prefixes]),
            Routes(DNS_TABLE, await _dns_routes(tun)),
            self._rules(apna_only),
            _fences(fences),
            *([_PrefixRoutes(tun, prefixes)] if tun else []),
            NssResolve(bypass=True),
        ]

    def _tun_routes(self, tun: str) -> tuple[list[Route], list[Route]]:
        """To our own addresses, in case the local table's rule was moved back, and to the rest."""
        own, prefixes = [], []
        for it in self.addresses.interfaces:
            metric, source = _PREFIX_METRICS[it.version], str(it.ip) if it.version == 4 else None
            own.append(Route(RouteType.LOCAL, ip_network(it.ip), metric, tun))
            prefixes.append(Route(RouteType.UNICAST, it.network, metric, tun, source))
        return own, prefixes

    def _rules(self, apna_only: list[str]) -> Rules:
        config, rules = self._config, []
        exemptions: list[dict[str, Any]] = [
            {"fwmark": MARK, "fwmask": MARK_MASK},
            *({"uid_range": f"{uid}:{uid}"} for uid in exempt_users(config).values()),
        ]
        for network in self._networks:
            family = family_of(network)
            skip = Rule(family, Action.GOTO, DNS_TABLE, iifname="lo", dport_range="53:53")
            dns = skip._replace(action=Action.LOOKUP)
            apna = Rule(family, Action.LOOKUP, APNA_TABLE, **_to(network))
            for exempt in exemptions:
                rules += [apna._replace(**exempt), skip._replace(**exempt)]
            for exempted in (it.network for it in config.dns.exempt_addresses):
                if family_of(exempted) == family:
                    rules.append(skip._replace(iifname=None, **_to(exempted)))
            # A socket that is tied to an interface finds no route if that came after the last pass.
            rules += [dns, dns._replace(action=Action.PROHIBIT), apna]
            if family == socket.AF_INET:
                rules += [Rule(family, Action.PROHIBIT, APNA_TABLE, iifname=it) for it in apna_only]
            if family == socket.AF_INET or links.forwards_ipv6():
                rules += [dns._replace(iifname=lan) for lan in config.lan]
            if config.lan:  # or a VPN's table could take what peers send to the LAN
                rules.append(Rule(family, Action.GOTO, APNA_TABLE, 0, MAIN_RULE, config.tun))
        return Rules(TABLES, rules, _RULE_PRIORITY)

    async def _table_text(self, apna_only: list[str]) -> str:
        config = self._config
        listen = {it.host for it in config.dns.listen if it.port == 53} - {"0.0.0.0"}
        exempt = [it.network for it in config.dns.exempt_addresses]
        bridges = await guests.survey()
        variables = {
            "agent_mark": MARK,
            "answer_mark": ANSWER_MARK,
            "mark_mask": MARK_MASK,
            "agent4": AGENT[socket.AF_INET],
            "agent6": f"[{AGENT[socket.AF_INET6]}]",
            "local_port": LOCAL_PORT,
            "lan_port": LAN_PORT,
            "no_agent": _NO_AGENT,
            "listen": _set_of("0.0.0.0", *sorted(listen)),
            "exempt": _set_of(_NOBODY, *exempt_users(config).values()),
            "exempt4": _set_of("0.0.0.0", *(it for it in exempt if it.version == 4)),
            "exempt6": _set_of("::", *(it for it in exempt if it.version == 6)),
            "addresses4": config.addresses,
            "addresses6": config.addresses6,
            "tun": nftables.interfaces([config.tun]),
            "gateway_tun": nftables.interfaces([config.tun] * bool(config.lan)),
            "lan": nftables.interfaces(config.lan),
            "apna_only": nftables.interfaces(apna_only),
            "guests": nftables.interfaces(bridges.guests),
            "no_guests": nftables.interfaces([*bridges.outward, *config.lan]),
        }
        defined = "".join(f"define {name} = {value}\n" for name, value in variables.items())
        return defined + Path(__file__).with_name("table.nft").read_text()


def exempt_users(config: HostConfig) -> dict[str, int]:
    """Those that exist, with their ids. One that does not must not keep the guard from loading."""
    found = {}
    for name in config.dns.exempt_users:
        with suppress(KeyError, ValueError):
            found[name] = pwd.getpwnam(name).pw_uid
    return found


def _to(network: Network) -> dict[str, Any]:
    return {"dst": str(network.network_address), "dst_len": network.prefixlen}


def _set_of(*elements: object) -> str:
    return "{ " + ", ".join(dict.fromkeys(map(str, elements))) + " }"


def _fences(fences: list[Route]) -> Routes:
    """In the main table too, so that no default route applies if our rules are removed."""
    selector = {"type": RouteType.UNREACHABLE.value, "proto": KERNEL}
    return Routes(MAIN_TABLE, fences, selector, lambda route: route.metric == _FENCE_METRIC)


async def _dns_routes(tun: str | None) -> list[Route]:
    """Each delivers a question to this machine, whatever its destination.

    A socket that is tied to an interface, as those of systemd-resolved are, takes only a route of
    that interface. Any other takes the first, which for IPv4 goes when the agent does.
    """
    entries, routes = await rtnetlink.dump("link"), {}
    names = {it["index"]: it.get("ifname") for it in entries if it.get("state") == "up"}
    for entry in await rtnetlink.dump("addr"):
        family, index = entry["family"], entry["index"]
        if family in families() and index in names and (family, index) not in routes:
            source = entry.get("local") if family == socket.AF_INET else None
            source = _NO_AGENT if source and names[index] == "lo" else source
            to = everywhere(family)
            routes[family, index] = Route(RouteType.LOCAL, to, 1 + index, names[index], source)
    first = Route(RouteType.LOCAL, everywhere(socket.AF_INET), 1, tun, _usual_source())
    return [*[first] * bool(tun), *routes.values()]


def _usual_source() -> str:
    """Programs connect a socket to some DNS server to learn the machine's own address."""
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((guests.ANYWHERE, 9))  # which sends nothing
        return str(probe.getsockname()[0])
    return "127.0.0.1"


class _PrefixRoutes:
    """The TUN device's own routes in the main table. Others may add theirs beside them."""

    def __init__(self, tun: str, routes: list[Route]) -> None:
        self._tun, self._routes = tun, routes

    def __str__(self) -> str:
        return f"the routes of {self._tun}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        selector = {"oif": links.index_of(self._tun)}
        return await Routes(MAIN_TABLE, self._routes, selector, lambda _: False).restore(netlink)


class _Unrivalled:
    """Nothing else claims our addresses. The table drops what a rival would take."""

    def __init__(self, config: HostConfig, guard: Guard) -> None:
        self._tun, self._addresses = config.tun, guard.addresses

    def __str__(self) -> str:
        return f"the way to {self._tun}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        for address in self._addresses.interfaces:
            await refuse_overlap(address, "addresses", but_on=self._tun)
            (route,) = await netlink.route("get", dst=str(address.network[-2]))
            if (device := socket.if_indextoname(route.get("oif"))) != self._tun:
                raise UserError(
                    f"{address.network} is routed to {device}, so APNA traffic is dropped",
                    "Remove the rule of priority 0 that does this, which `ip rule` shows",
                )
        return False
