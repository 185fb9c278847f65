"""The routes, rules and firewall tables that a host or a gateway needs from its machine."""

import pwd
import socket
from contextlib import suppress
from ipaddress import ip_network
from pathlib import Path
from typing import Any

from pyroute2 import AsyncIPRoute

from apnactl.dataplane.addresses import AddressPlan
from apnactl.dataplane.tun import Tun, refuse_overlap
from apnactl.dns.settings import MARK, RESOLVER, DnsSettings
from apnactl.errors import UserError
from apnactl.guard import forwarding, guests
from apnactl.guard.resolved import NssResolve
from apnactl.guard.settings import GuardSettings
from apnactl.linux import links, nftables, reconciler, rtnetlink
from apnactl.linux.interfaces import Reachable, Sysctl
from apnactl.linux.reconciler import InOrder, Resource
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
    default_network,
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
_UNREACHABLE_METRIC = 4096  # behind the device's own routes
_PREFIX_METRICS = {4: 0, 6: 256}  # as Linux gives them to an address's prefix route
_NO_AGENT = "127.0.0.98"  # the source of DNS queries while there is no TUN device
_NOBODY = 2**32 - 1  # no user has this id


class Guard:
    """Lists the guard's needs for the reconciler, in each of the states that a host can be in."""

    def __init__(self, settings: GuardSettings) -> None:
        self.addresses = AddressPlan(
            settings.addresses, settings.addresses6 if links.has_ipv6() else None
        )
        self._settings = settings
        self._networks = [it.network for it in self.addresses.interfaces]
        self._table = nftables.Tables(*_NFTABLES)
        self._claims = forwarding.Claims(settings)

    async def load(self) -> None:
        """Loads only the tables, so that a kernel without nftables fails before any change."""
        self._table.text = await self._table_text(self._claims.update(), has_agent=True)
        await reconciler.apply([self._table])

    async def standing(self) -> list[Resource]:
        """Returns the needs that stay in place while no agent runs."""
        return [forwarding.Released(self._settings), *await self._needs(None, [])]

    async def running(self, tun: Tun) -> list[Resource]:
        """Returns the needs of a running agent."""
        settings = self._settings
        apna_only = self._claims.update()
        needs = [
            *tun.needs,
            *await self._needs(settings.tun, apna_only),
            _NoAddressConflict(settings, self),
        ]
        if settings.lan:
            ours = [settings.tun, *(lan for lan in settings.lan if lan in apna_only)]
            sysctls = [Sysctl(links.forwarding(it), 1) for it in ours]
            # Linux forwards everything from an interface or nothing, so the table and the rules
            # that hold back plain IP must be in place first.
            needs.append(InOrder(self._table, self._rules(apna_only), *sysctls))
        return [*needs, *map(Reachable, settings.lan)]

    def removed(self) -> list[Resource]:
        """Returns the needs that remove the guard, whichever configuration installed it."""
        return [
            forwarding.Released(self._settings),
            Rules(TABLES, [], _RULE_PRIORITY),
            *(Routes(table, []) for table in TABLES),
            _unreachable_in_main_table([]),
            NssResolve(bypass=False),
            nftables.Tables(*_NFTABLES),
        ]

    async def _needs(self, tun: str | None, apna_only: list[str]) -> list[Resource]:
        self._table.text = await self._table_text(apna_only, has_agent=tun is not None)
        unreachable = [
            Route(RouteType.UNREACHABLE, it, _UNREACHABLE_METRIC) for it in self._networks
        ]
        own, prefixes = self._tun_routes(tun) if tun else ([], [])
        return [
            self._table,
            Routes(APNA_TABLE, [*unreachable, *own, *prefixes]),
            Routes(DNS_TABLE, await _dns_routes(tun)),
            self._rules(apna_only),
            _unreachable_in_main_table(unreachable),
            *([_PrefixRoutes(tun, prefixes)] if tun else []),
            NssResolve(bypass=True),
        ]

    def _tun_routes(self, tun: str) -> tuple[list[Route], list[Route]]:
        """Returns the routes to our own addresses, and those to the rest of their prefixes.

        The former matter if someone has moved the local table's rule behind ours.
        """
        own, prefixes = [], []
        for it in self.addresses.interfaces:
            metric, source = _PREFIX_METRICS[it.version], str(it.ip) if it.version == 4 else None
            own.append(Route(RouteType.LOCAL, ip_network(it.ip), metric, tun))
            prefixes.append(Route(RouteType.UNICAST, it.network, metric, tun, source))
        return own, prefixes

    def _rules(self, apna_only: list[str]) -> Rules:
        settings, rules = self._settings, []
        exemptions: list[dict[str, Any]] = [
            {"fwmark": MARK, "fwmask": MARK_MASK},
            *({"uid_range": f"{uid}:{uid}"} for uid in exempt_users(settings.dns).values()),
        ]
        for network in self._networks:
            family = family_of(network)
            skip = Rule(family, Action.GOTO, DNS_TABLE, iifname="lo", dport_range="53:53")
            dns = skip._replace(action=Action.LOOKUP)
            apna = Rule(family, Action.LOOKUP, APNA_TABLE, **_to(network))
            for exempt in exemptions:
                rules += [apna._replace(**exempt), skip._replace(**exempt)]
            for exempted in (it.network for it in settings.dns.exempt_addresses):
                if family_of(exempted) == family:
                    rules.append(skip._replace(iifname=None, **_to(exempted)))
            # A socket bound to an interface that is newer than the last pass finds no route.
            rules += [dns, dns._replace(action=Action.PROHIBIT), apna]
            if family == socket.AF_INET:
                rules += [Rule(family, Action.PROHIBIT, APNA_TABLE, iifname=it) for it in apna_only]
            if family == socket.AF_INET or links.forwards_ipv6():
                rules += [dns._replace(iifname=lan) for lan in settings.lan]
            if settings.lan:  # or a VPN's table could take what peers send to the LAN
                rules.append(Rule(family, Action.GOTO, APNA_TABLE, 0, MAIN_RULE, settings.tun))
        return Rules(TABLES, rules, _RULE_PRIORITY)

    async def _table_text(self, apna_only: list[str], *, has_agent: bool) -> str:
        settings = self._settings
        listen = {it.host for it in settings.dns.listen if it.port == 53} - {"0.0.0.0"}
        exempt = [it.network for it in settings.dns.exempt_addresses]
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
            "exempt": _set_of(_NOBODY, *exempt_users(settings.dns).values()),
            "exempt4": _set_of("0.0.0.0", *(it for it in exempt if it.version == 4)),
            "exempt6": _set_of("::", *(it for it in exempt if it.version == 6)),
            "addresses4": settings.addresses,
            "addresses6": settings.addresses6,
            "tun": nftables.interfaces([settings.tun]),
            "gateway_tun": nftables.interfaces([settings.tun] if settings.lan else []),
            "lan": nftables.interfaces(settings.lan),
            "apna_only": nftables.interfaces(apna_only),
            "no_other_servers": nftables.interfaces(apna_only if has_agent else settings.lan),
            "guests": nftables.interfaces(bridges.guests),
            "no_guests": nftables.interfaces([*bridges.outward, *settings.lan]),
        }
        defined = "".join(f"define {name} = {value}\n" for name, value in variables.items())
        return defined + Path(__file__).with_name("table.nft").read_text()


def exempt_users(dns: DnsSettings) -> dict[str, int]:
    """Returns the exempt users' ids by name. An unknown user must not stop the guard."""
    found = {}
    for name in dns.exempt_users:
        with suppress(KeyError, ValueError):
            found[name] = pwd.getpwnam(name).pw_uid
    return found


def _to(network: Network) -> dict[str, Any]:
    return {"dst": str(network.network_address), "dst_len": network.prefixlen}


def _set_of(*elements: object) -> str:
    return "{ " + ", ".join(dict.fromkeys(map(str, elements))) + " }"


def _unreachable_in_main_table(unreachable: list[Route]) -> Routes:
    """Keeps the default route from taking APNA addresses if someone removes our rules."""
    selector = {"type": RouteType.UNREACHABLE.value, "proto": KERNEL}
    return Routes(
        MAIN_TABLE, unreachable, selector, lambda route: route.metric == _UNREACHABLE_METRIC
    )


async def _dns_routes(tun: str | None) -> list[Route]:
    """Returns routes that deliver a DNS query to this machine, whatever its destination.

    A socket that is bound to an interface, as those of systemd-resolved are, takes only a route of
    that interface. Any other socket takes the first route, which for IPv4 disappears with the TUN
    device.
    """
    entries, routes = await rtnetlink.dump("link"), {}
    names = {it["index"]: it.get("ifname") for it in entries if it.get("state") == "up"}
    for entry in await rtnetlink.dump("addr"):
        family, index = entry["family"], entry["index"]
        if family in families() and index in names and (family, index) not in routes:
            source = entry.get("local") if family == socket.AF_INET else None
            source = _NO_AGENT if source and names[index] == "lo" else source
            to = default_network(family)
            routes[family, index] = Route(RouteType.LOCAL, to, 1 + index, names[index], source)
    if not tun:
        return list(routes.values())
    first = Route(RouteType.LOCAL, default_network(socket.AF_INET), 1, tun, _usual_source())
    return [first, *routes.values()]


def _usual_source() -> str:
    """Returns the default source address, which programs learn by connecting to a DNS server."""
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


class _NoAddressConflict:
    """Reports another device or rule that claims our addresses. The tables drop that traffic."""

    def __init__(self, settings: GuardSettings, guard: Guard) -> None:
        self._tun, self._addresses = settings.tun, guard.addresses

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
