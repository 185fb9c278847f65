"""What `apnactl host` can ask of a running agent."""

from collections.abc import Callable
from typing import Any

from apnactl.errors import ProtocolError, UserError
from apnactl.host.agent import Agent
from apnactl.host.flows import Flow
from apnactl.host.publications import PROTOCOL_NAMES
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.packet import dotted
from apnactl.protocol.session import Session
from apnactl.system.clock import iso

Row = dict[str, object]


class Commands:
    def __init__(self, agent: Agent) -> None:
        self._agent = agent

    @property
    def table(self) -> dict[str, Callable[..., Any]]:
        return {
            "status": self.status,
            "flows": self.flows,
            "shutoff": self.shutoff,
            "publish": self.publish,
            "unpublish": self._agent.publications.unpublish,
            "mappings": self._agent.names.describe,
            "map": self.map,
            "unmap": self._agent.names.remove,
        }

    def problems(self) -> list[str]:
        agent = self._agent
        found = (agent.membership.problem, agent.pool.problem, agent.publications.problem)
        return list(dict.fromkeys(problem for problem in found if problem))

    def status(self) -> Row:
        agent = self._agent
        return {
            "aid": dotted(agent.membership.grant.aid),
            "router": dotted(agent.membership.grant.router),
            "lease_ends": iso(agent.membership.lease.expires),
            "spare_ephids": len(agent.pool),
            "flows": len(agent.tunnel.flows),
            "published": [row["name"] for row in agent.publications.describe()],
            "recent_failures": list(agent.failures),
            "problems": self.problems(),
        }

    def flows(self) -> list[Row]:
        """Those that have had a session, and so have EphIDs at both ends."""
        return [
            _describe(flow, flow.connection.session)
            for flow in self._agent.tunnel.flows
            if flow.connection and flow.connection.session
        ]

    async def shutoff(self, flow_id: str) -> Row:
        for flow in self._agent.tunnel.flows:
            if flow.id == flow_id and flow.connection:
                source = await self._agent.shut_off(flow.connection)
                return {
                    "id": flow.id,
                    "peer_aid": dotted(source.aid),
                    "peer_ephid": source.ephid.hex(),
                }
        raise UserError(f"there is no flow {flow_id!r}", "Take an id from `apnactl host flows`")

    async def publish(self, name: str, ports: list[list[int]]) -> Row:
        targets = sorted({(protocol, port) for protocol, port in ports})
        name = await self._agent.publications.publish(name, targets or None)
        return _named(self._agent.publications.describe(), name)

    async def map(self, name: str, certificate: str) -> Row:
        try:
            decoded = Certificate.from_text(certificate)
        except ProtocolError as error:
            remedy = "Give the whole line that `apnactl host publish` printed on the server"
            raise UserError(str(error), remedy) from None
        await self._agent.directory.verify(decoded)
        name = self._agent.names.add(name, decoded)
        return _named(self._agent.names.describe(), name)


def _named(rows: list[Row], name: str) -> Row:
    return next(row for row in rows if row["name"] == name)


def _describe(flow: Flow, session: Session) -> Row:
    return {
        "id": flow.id,
        "direction": "out" if flow.outgoing else "in",
        "protocol": PROTOCOL_NAMES[flow.ends.protocol],
        "state": flow.state,
        "local_port": flow.ends.port,
        "peer_address": dotted(flow.ends.peer_address),
        "peer_port": flow.ends.peer_port,
        "local_ephid": session.local.address.ephid.hex(),
        "peer_aid": dotted(session.peer.address.aid),
        "peer_ephid": session.peer.address.ephid.hex(),
    }
