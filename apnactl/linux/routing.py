"""Routes and routing rules.

Ours all carry the protocol `kernel`, since systemd-networkd removes any others that it did not add.
"""

import socket
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple

from pyroute2 import AsyncIPRoute

from apnactl.linux import links, rtnetlink

Network = IPv4Network | IPv6Network

MAIN_TABLE, MAIN_RULE = 254, 32766
KERNEL = 2

_LOCAL_TABLE = 255
_ANY_ADDRESS = {socket.AF_INET: "0.0.0.0", socket.AF_INET6: "::"}
_SCOPE_LINK, _SCOPE_HOST, _ANY_SCOPE = 253, 254, 255


def families() -> list[socket.AddressFamily]:
    return [socket.AF_INET, socket.AF_INET6] if links.has_ipv6() else [socket.AF_INET]


def family_of(network: Network) -> socket.AddressFamily:
    return links.family_of(str(network))


def default_network(family: socket.AddressFamily) -> Network:
    return ip_network(f"{_ANY_ADDRESS[family]}/0")


class RouteType(IntEnum):
    UNICAST = 1
    LOCAL = 2
    UNREACHABLE = 7


_SCOPES: dict[int, int] = {RouteType.UNICAST: _SCOPE_LINK, RouteType.LOCAL: _SCOPE_HOST}


class Route(NamedTuple):
    type: int
    to: Network
    metric: int
    device: str | None = None
    source: str | None = None


@dataclass(frozen=True)
class Routes:
    """Adds the wanted routes to a table, and removes other routes of ours that match `selector`."""

    table: int
    wanted: Sequence[Route]
    selector: Mapping[str, int] = field(default_factory=dict)
    is_ours: Callable[[Route], bool] = lambda _: True

    def __str__(self) -> str:
        return f"the routes of table {'main' if self.table == MAIN_TABLE else self.table}"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        installed = await self._installed()
        missing = [route for route in self.wanted if route not in installed]
        for route in missing:
            details = {"proto": KERNEL, "prefsrc": route.source, "scope": _SCOPES.get(route.type)}
            await netlink.route("replace", **self._request(route, details))
        installed = await self._installed() if missing else installed
        stale = [route for route in installed if route not in self.wanted and self.is_ours(route)]
        for route in stale:
            await netlink.route("del", **self._request(route, {"scope": _ANY_SCOPE}))
        return bool(missing or stale)

    def _request(self, route: Route, details: Mapping[str, object]) -> dict[str, object]:
        request = {
            "family": family_of(route.to),
            "table": self.table,
            "type": int(route.type),
            "dst": str(route.to),
            "priority": route.metric,
            "oif": route.device and links.index_of(route.device),
            **details,
        }
        return {key: value for key, value in request.items() if value is not None}

    async def _installed(self) -> list[Route]:
        names = dict(socket.if_nameindex())
        return [
            Route(
                entry["type"],
                ip_network(f"{entry.get('dst') or _ANY_ADDRESS[family]}/{entry['dst_len']}"),
                entry.get("priority") or 0,
                names.get(entry.get("oif")) if entry["type"] in _SCOPES else None,
                entry.get("prefsrc"),
            )
            for family in families()
            for entry in await rtnetlink.routes(family, table=self.table, **self.selector)
        ]


class Action(IntEnum):
    LOOKUP = 1
    GOTO = 2
    NOP = 3
    PROHIBIT = 8


class Rule(NamedTuple):
    """A routing rule, with pyroute2's field names. We recognise our own rules by their table."""

    family: int
    action: int
    table: int
    priority: int = 0
    goto: int | None = None  # in a wanted rule, None means the rule after all of ours
    iifname: str | None = None
    dst: str | None = None
    dst_len: int = 0
    dport_range: str | None = None
    uid_range: str | None = None
    fwmark: int | None = None
    fwmask: int | None = None


@dataclass(frozen=True)
class Rules:
    """Keeps our rules in their order, ahead of all others except the local table's.

    They use `priority` unless another rule forces them lower. `ip rule add` puts a new rule just
    before the first one, and wg-quick relies on that, so we leave room for it while we can.
    """

    tables: Collection[int]
    wanted: Sequence[Rule]
    priority: int

    def __str__(self) -> str:
        return "the routing rules"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        return any([await self._restore(netlink, family) for family in families()])

    async def _restore(self, netlink: AsyncIPRoute, family: int) -> bool:
        rules = list(map(_rule_from, await rtnetlink.dump("rule", family=family)))
        installed = [rule for rule in rules if rule.table in self.tables]
        others = [it.priority for it in rules if it.table not in (*self.tables, _LOCAL_TABLE)]
        wanted = self._placed(
            family, max(0, min(self.priority, min(others, default=MAIN_RULE) - 2))
        )
        if installed == wanted:
            return False
        # Linux appends a rule to those of its priority, and deletes the first one that matches. So
        # they are replaced as a whole. Those at another priority stay until the new ones exist.
        priorities = {rule.priority for rule in wanted}
        for rule in (it for it in installed if it.priority in priorities):
            await netlink.rule("del", **_request_for(rule))
        for rule in wanted:
            await netlink.rule("add", **_request_for(rule), protocol=KERNEL)
        for rule in (it for it in installed if it.priority not in priorities):
            await netlink.rule("del", **_request_for(rule))
        return True

    def _placed(self, family: int, priority: int) -> list[Rule]:
        placed = [
            rule._replace(
                priority=priority,
                goto=(rule.goto or priority + 1) if rule.action == Action.GOTO else None,
            )
            for rule in self.wanted
            if rule.family == family
        ]
        end = Rule(family, Action.NOP, min(self.tables), priority + 1)
        return [*placed, end] if placed else []


def _request_for(rule: Rule) -> dict[str, object]:
    return {key: value for key, value in rule._asdict().items() if value is not None}


def _rule_from(entry: Any) -> Rule:
    rule = Rule(*map(entry.get, Rule._fields))
    return rule._replace(table=entry.get_attr("FRA_TABLE"), priority=rule.priority or 0)
