"""The control-socket commands by which `apnactl host` talks to a running agent."""

import socket
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from ipaddress import ip_address
from typing import Annotated

from msgspec import Meta

from apnactl.dataplane.flow_table import PROTOCOL_NAMES, FiveTuple, Flow
from apnactl.dataplane.metrics import counting_shutoff
from apnactl.dns import names
from apnactl.errors import ProtocolError, UserError
from apnactl.host.agent import Agent
from apnactl.host.callers import Callers
from apnactl.host.log_fields import Span
from apnactl.linux import links
from apnactl.runtime import control_socket
from apnactl.runtime.clock import iso
from apnactl.transport.session import Session
from apnactl.wire.certificate import Certificate
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT
from apnactl.wire.icmp import IcmpType
from apnactl.wire.ipv4 import TCP, UDP
from apnactl.wire.ipv6 import address_text
from apnactl.wire.packet import HOPS, Address, dotted

Row = dict[str, object]

_Hops = Annotated[int, Meta(ge=1, le=HOPS)]
_Port = Annotated[int, Meta(ge=1, le=0xFFFF)]
_Serial = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Timeout = Annotated[float, Meta(gt=0, le=30)]  # seconds; each wait holds a control connection


class Commands:
    """The commands that need an AS. `agent` raises UserError until the host has reached one."""

    def __init__(self, agent: Callable[[], Agent], callers: Callable[[], Callers]) -> None:
        self._find_agent = agent
        self._callers = callers

    @property
    def _agent(self) -> Agent:
        return self._find_agent()

    @property
    def table(self) -> control_socket.Commands:
        return {
            "round_trip": self.round_trip,
            "flows": self.flows,
            "callers": self.callers,
            "shutoff": self.shutoff,
            "shutoff_caller": self.shutoff_caller,
            "flow": self.flow,
            "revoke": self.revoke,
            "resolve": self.resolve,
            "echo": self.echo,
            "publish": self.publish,
            "admit": self.admit,
            "unpublish": self.unpublish,
            "map": self.map,
        }

    def problems(self) -> list[str]:
        agent = self._agent
        found = (
            part.problem for part in (agent.control_client, *agent.pools.all, agent.publications)
        )
        return list(dict.fromkeys(filter(None, (self._link_problem(), *found))))

    def _link_problem(self) -> str | None:
        link, control_client = self._agent.link, self._agent.control_client
        router = address_text(control_client.grant.router)
        # A socket that is bound to a device finds any address on-link, and an unbound one may
        # find a route by another device. So both must succeed.
        if not (_has_route(router, link.device) and _has_route(router, "")):
            return f"there is no route to the router {router}"
        if link.send_error:  # an idle host would otherwise report it long after it was fixed
            control_client.send_ping()
        if link.send_error:
            return f"cannot send to the router {router}: {link.send_error}"
        return None

    async def round_trip(self) -> None:
        await self._agent.control_client.ping()

    def status(self) -> Row:
        agent = self._agent
        return {
            "aid": dotted(agent.control_client.grant.aid),
            "router": address_text(agent.control_client.grant.router),
            "behind_nat": agent.control_client.grant.is_behind_nat,
            "lease_ends": iso(agent.control_client.lease.expires),
            "clock_skew_seconds": round(time.time() - agent.control_client.now().unix),
            "spare_ephids": len(agent.pools.data),
            "flows": len(agent.tunnel.flows),
            "published": [row["name"] for row in agent.publications.describe()],
            "recent_shutoffs": list(agent.shutoffs.recent),
            "blocks": agent.blocks.describe(),
        }

    async def flows(self) -> list[Row]:
        """Lists the flows that have had a session, and so have EphIDs at both ends."""
        await self._agent.programs.finish()
        return [
            self._describe(flow, flow.connection.session)
            for flow in self._agent.tunnel.flows
            if flow.connection and flow.connection.session and not self._agent.is_lookup(flow)
        ]

    def flow(self, address: str, port: int, peer_address: str, peer_port: int) -> Row:
        """Describes the flow of one TCP socket, with its channel binding."""
        ends = FiveTuple(
            TCP, int(ip_address(address)), port, int(ip_address(peer_address)), peer_port
        )
        flow = self._agent.tunnel.flows.local(ends)
        connection = flow.connection if flow else None
        if not (flow and connection and connection.session and connection.binding):
            raise UserError("this socket is not connected through APNA", "Connect again")
        return self._describe(flow, connection.session) | {"binding": connection.binding.hex()}

    async def revoke(self, ephid: str) -> None:
        await self._agent.shutoffs.revoke(bytes.fromhex(ephid))

    async def resolve(self, name: str) -> Row:
        name = names.canonical(name)
        certificate = await self._agent.lookup.require(name)
        return names.describe(name, self._agent.names.address_of(name), certificate)

    async def echo(self, name: str, series: str, size: int, hops: _Hops, timeout: _Timeout) -> Row:
        target = await self._agent.lookup.require(names.canonical(name))
        outcome = await self._agent.echoes.probe(series, target, size, hops, timeout)
        if outcome is None:
            return {"result": "timeout", "from": None, "rtt_ms": None, "max_packet": None}
        icmp_type, parameter, _ = outcome.message
        is_from_transit = icmp_type is IcmpType.TIME_EXCEEDED
        return {
            "result": icmp_type.name.lower().removeprefix("echo_"),
            "from": address_text(outcome.message.router if is_from_transit else outcome.from_aid),
            "rtt_ms": round(outcome.seconds * 1000, 3),
            "max_packet": parameter if icmp_type is IcmpType.TOO_BIG else None,
        }

    async def callers(
        self, address: str | None, port: int | None, at: Span | None, after: _Serial
    ) -> Row:
        return await self._callers().page(address, port, at, after)

    async def shutoff(self, flow_id: str) -> Row:
        for flow in self._agent.tunnel.flows:
            if flow.id == flow_id and flow.connection:
                return await _shut_off(flow.id, self._agent.shutoffs.request(flow.connection))
        visit = await self._callers().with_id(flow_id)
        return await _shut_off(visit.id, self._callers().shut_off(visit, self._agent.shutoffs))

    async def shutoff_caller(self, address: str, port: int | None, at: Span | None) -> Row:
        visit = await self._callers().at_address(address, port, at)
        return await _shut_off(visit.id, self._callers().shut_off(visit, self._agent.shutoffs))

    async def publish(
        self, name: str, ports: list[tuple[int, _Port]] | None, to: str | None
    ) -> Row:
        if any(protocol not in (TCP, UDP) for protocol, _ in ports or ()):
            raise ValueError("only TCP and UDP have ports")
        targets = None if ports is None else sorted(set(ports))
        if to:
            to = str(ip_address(to))
        name = await self._agent.publications.publish(name, targets, to)
        return _named(self._agent.publications.describe(), name)

    async def unpublish(self, name: str) -> None:
        await self._agent.publications.unpublish(name)

    async def admit(self, name: str, protocol: int, port: _Port) -> Row:
        """Adds one port to a name, and publishes the name if it is new."""
        known = self._agent.publications.get(names.canonical(name))
        if known is None:
            return await self.publish(name, [(protocol, port)], None)
        if known.to:
            raise UserError(f"{name} is served by {known.to}", "Choose another name")
        ports = [*known.ports, (protocol, port)] if known.ports else []
        return await self.publish(name, ports, None)

    async def map(self, name: str, certificate: str, address: str | None) -> Row:
        try:
            decoded = Certificate.from_text(certificate)
        except ProtocolError as error:
            remedy = "Give the whole line that `apnactl host publish` printed on the server"
            raise UserError(str(error), remedy) from None
        await self._agent.descriptors.verify(decoded)
        name = await self._agent.names.add(name, decoded, address)
        return _named(self._agent.names.describe(), name)

    def _describe(self, flow: Flow, session: Session) -> Row:
        return {
            "id": flow.id,
            "direction": "out" if flow.outgoing else "in",
            "protocol": PROTOCOL_NAMES[flow.ends.protocol],
            "state": flow.state,
            "name": self._agent.name_of(flow),
            "program": self._agent.program_of(flow),
            "local_port": flow.ends.port,
            "peer_address": str(ip_address(flow.ends.peer_address)),
            "peer_port": flow.ends.peer_port,
            "local_ephid": session.local.address.ephid.hex(),
            "peer_aid": dotted(session.peer_address.aid),
            "peer_ephid": session.peer_address.ephid.hex(),
        }


async def _shut_off(flow_id: str, request: Awaitable[Address]) -> Row:
    with counting_shutoff("command"):
        source = await request
    return {"id": flow_id, "peer_aid": dotted(source.aid), "peer_ephid": source.ephid.hex()}


def _has_route(address: str, device: str) -> bool:
    with suppress(OSError), socket.socket(links.family_of(address), socket.SOCK_DGRAM) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        probe.connect((address, GRE_IN_UDP_PORT))  # which sends nothing
        return True
    return False


def _named(rows: list[Row], name: str) -> Row:
    return next(row for row in rows if row["name"] == name)
