"""The host agent, which connects the data plane, the control client and DNS."""

from collections.abc import Iterator
from ipaddress import ip_address
from typing import NamedTuple

from apnactl.base.clock import Now
from apnactl.client.auto_shutoff import AutoShutoff
from apnactl.client.blocks import Blocks
from apnactl.client.bootstrap import Admission
from apnactl.client.control_client import Bootstrap, BootstrapChange, ControlClient
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.client.dialler import Dialler
from apnactl.client.echo import Echoes
from apnactl.client.ephid_pool import pools_for
from apnactl.client.links import Links
from apnactl.client.shutoffs import Shutoffs
from apnactl.dataplane import drops
from apnactl.dataplane.flow_table import PROTOCOL_NAMES, Flow
from apnactl.dataplane.forwarder import Forwarder
from apnactl.dataplane.pipeline import ControlPlane, Pipeline
from apnactl.dataplane.program_search import Finding
from apnactl.dataplane.router_link import RouterLink
from apnactl.dataplane.tun import Tun
from apnactl.dataplane.tunnel import Target, Tunnel
from apnactl.dns.publications import Publications
from apnactl.dns.zones import ZoneUpdater
from apnactl.errors import UserError
from apnactl.host.caller_log import CallerLog
from apnactl.host.callers import Recorder
from apnactl.host.config import HostConfig
from apnactl.host.naming import Naming
from apnactl.host.state import HostState
from apnactl.runtime.clock import Alarm, monotonic
from apnactl.runtime.daemon import Background
from apnactl.runtime.saved_state import Save
from apnactl.transport.capacity import Capacity
from apnactl.transport.connection import CloseReason, Connection
from apnactl.transport.drops import DropObservers
from apnactl.transport.early_data import EarlyDataGuard
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Initiator
from apnactl.transport.responder import Responder
from apnactl.transport.shares import HostHints
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Lifetime, Notice, NoticeReason
from apnactl.wire.icmp import Icmp
from apnactl.wire.packet import Address, dotted


class Attachment(NamedTuple):
    """How a host is attached to its AS: its link, its first admission, and how to get another."""

    link: RouterLink
    admission: Admission
    bootstrap: Bootstrap


class Agent:
    """Builds the parts of a bootstrapped host, and passes events between them.

    It is the tunnel's `FlowHandler`, and it gets the control client's notices and bootstraps.
    Packets do not pass through it, but through `pipeline`.
    """

    def __init__(
        self,
        config: HostConfig,
        state: HostState,
        save: Save,
        naming: Naming,
        attachment: Attachment,
        tun: Tun,
        caller_log: CallerLog,
    ) -> None:
        self.addresses = naming.addresses
        self.names = naming.names
        self.lookup = naming.lookup
        self._failures = naming.failures
        self._dialling = Background()

        self.link = link = attachment.link
        self.control_client = control_client = ControlClient(
            link,
            attachment.admission,
            attachment.bootstrap,
            on_notice=self._handle_notice,
            on_bootstrap=self._handle_bootstrap,
        )
        self.descriptors = DescriptorCache(control_client)
        self.pools = pools_for(
            control_client,
            Lifetime[config.lifetime.upper()],
            per_packet=config.granularity == "packet",
            on_onetime_refill=lambda: self._endpoint.flush_starved(link.now()),
        )
        self.echoes = Echoes(control_client, link, self.pools.data)

        forwarder = Forwarder(link)
        endpoint_alarm = Alarm(lambda: self._endpoint.run_timers(link.now()))
        self._endpoint: Endpoint = Endpoint(
            link.transmit,
            self.descriptors.get,
            endpoint_alarm.set,
            HostHints(monotonic, has_spare_time=lambda: self.pipeline.keeps_up),
            max_packet=control_client.grant.max_packet,
            early_data=EarlyDataGuard(link.now()) if config.early_data else None,
            fast_path=forwarder,
            capacity=Capacity.of_host(config.max_flows),
            drops=DropObservers(drops.EGRESS.note, drops.INGRESS.note),
        )
        self.shutoffs = Shutoffs(
            control_client,
            self._endpoint,
            self.descriptors,
            self.pools.data,
            self._stop_using,
            self._programs_on,
        )

        self.blocks = Blocks(control_client, self._endpoint, self._name_called_by)
        self.links = Links(config.state_dir, self.shutoffs.ask_aa, link.now)
        self.shutoffs.on_shutoff = self.links.note_shutoff

        tunnel_alarm = Alarm(lambda: self.tunnel.run_timers(link.now()))
        self.tunnel: Tunnel = Tunnel(
            self.addresses, tun.write, self, tunnel_alarm.set, config.max_flows, forwarder
        )
        self.recorder = Recorder(caller_log, self.addresses, self.name_of, link.now)
        self.tunnel.flows.observer = self.recorder
        if config.auto_shutoff:
            self.tunnel.meter = AutoShutoff(config.auto_shutoff, self.shutoffs.request)
        self.pipeline: Pipeline = Pipeline(
            tun,
            link,
            forwarder,
            self._endpoint,
            endpoint_alarm,
            self.tunnel,
            ControlPlane(
                control_client.receive_control, self.echoes.receive, self.descriptors.fetch
            ),
        )
        self._dialler = Dialler(
            config.dial_settings, link.now, self.pools, self._endpoint, self.tunnel
        )
        self.programs = self._dialler.programs
        self.publications = Publications(
            state.publications,
            save,
            control_client,
            self._endpoint,
            ZoneUpdater(config.dns, self.lookup.local_service),
            self.tunnel,
            self.pools.onetime,
            self.links.note_credentials,
        )
        self.guards = self._endpoint.guards | self.tunnel.guards

    def dial(self, flow: Flow, now: Now) -> None:
        target = self._cached_certificate(flow)
        if target and self.blocks.refuses(target.address):
            self.tunnel.end(flow, CloseReason.BLOCKED, now)
            return
        if target and self._dialler.connect_at_once(flow, target):
            return
        # Look for the program now, while its socket is still open.
        finding = None if self.is_lookup(flow) else self._dialler.look_for_program(flow)
        self._dialling.start(self._connect(flow, finding))

    def target(self, connection: Responder, protocol: int, port: int) -> Target | None:
        return self.publications.target(connection, protocol, port)

    def report(self, flow: Flow, why: str) -> None:
        if flow.outgoing and not self.is_lookup(flow):
            name = self.name_of(flow) or dotted(self.addresses.v4(flow.ends.peer_address))
            if why is CloseReason.BLOCKED:
                called = self.lookup.cached_certificate(name)
                why = self.blocks.explain(called.address if called else None)
            else:
                self.lookup.invalidate(name)
            to = f"{PROTOCOL_NAMES[flow.ends.protocol]} {name}:{flow.ends.peer_port}"
            self._failures.note(to, why, self.program_of(flow))

    def name_of(self, flow: Flow) -> str | None:
        """Returns the name that was connected to, whether by us or by the peer."""
        if isinstance(flow.connection, Responder):
            return self.publications.name_of(flow.connection)
        return self.names.name_at(self.addresses.v4(flow.ends.peer_address))

    def program_of(self, flow: Flow) -> str | None:
        """Returns the flow's program, or for a flow from the LAN the address of its machine."""
        if flow.program or self.tunnel.is_own(flow.ends.address):
            return flow.program
        return str(ip_address(flow.ends.address))

    def after_restore(self) -> None:
        """Discards spare EphIDs and session keys, which a copy of this machine may have used."""
        self.control_client.after_restore()
        self._stop_using(None)
        self._endpoint.discard_keys(self.link.now())

    def close_connections(self) -> None:
        self._dialling.cancel()
        self.pipeline.drop_held_packets()
        self._endpoint.close(self.link.now())

    def is_lookup(self, flow: Flow) -> bool:
        return self.addresses.v4(flow.ends.peer_address) in self.addresses.resolvers

    async def _connect(self, flow: Flow, finding: Finding | None) -> None:
        group = None if self.is_lookup(flow) else await self._dialler.group_of(flow, finding)
        try:
            target = await self._certificate_at(self.addresses.v4(flow.ends.peer_address))
            await self.descriptors.verify(target)
            await self._dialler.connect(flow, target, group, is_lookup=self.is_lookup(flow))
        except UserError as error:
            self.tunnel.end(flow, error.cause, self.link.now())

    def _cached_certificate(self, flow: Flow) -> Certificate | None:
        name = self.names.name_at(self.addresses.v4(flow.ends.peer_address))
        if name is None:
            return None
        certificate = self.lookup.cached_certificate(name)
        if certificate is None or not self.descriptors.is_valid(certificate):
            return None
        self.names.address_of(name)  # marks the name as recently used
        return certificate

    async def _certificate_at(self, address: int) -> Certificate:
        if address == self.addresses.dns_service:
            return self.control_client.lease.dns
        if address == self.addresses.resolver and self.lookup.resolver_name:
            return await self.lookup.require(self.lookup.resolver_name)
        name = self.names.name_at(address)
        if name is None:
            raise UserError("this address belongs to no APNA name", "Look the name up again")
        self.names.address_of(name)  # marks the name as recently used
        return await self.lookup.require(name)

    def _handle_notice(self, notice: Notice) -> None:
        now, own = self.link.now(), notice.own_ephid
        if notice.reason == NoticeReason.ICMP:
            error, sent_to = Icmp.decode(notice.detail), Address(self.control_client.grant.aid, own)
            if error.is_error and not self.echoes.receive(error, notice.peer.aid, sent_to):
                self._endpoint.receive_error(error, notice.peer.aid, sent_to, now)
        elif notice.reason == NoticeReason.BLOCKED:
            self.blocks.handle_notice(notice)
        else:
            self.shutoffs.handle_notice(notice)

    def _name_called_by(self, connection: Initiator) -> str | None:
        return next(map(self.name_of, self.tunnel.flows.on(connection).values()), None)

    def _programs_on(self, connection: Connection) -> Iterator[str]:
        return filter(None, map(self.program_of, self.tunnel.flows.on(connection).values()))

    def _stop_using(self, ephid: bytes | None) -> None:
        for holder in (*self.pools.all, self._dialler, self.publications):
            holder.discard(ephid)

    def _handle_bootstrap(self, change: BootstrapChange) -> None:
        self._endpoint.max_packet = self.control_client.grant.max_packet
        self.publications.register_again()
        if change is not BootstrapChange.NOTHING:
            self._stop_using(None)
        for connection in self._endpoint.connections:
            if change is BootstrapChange.HID:
                connection.abandon(CloseReason.CLOSED, self.link.now())
            elif change is BootstrapChange.AS and isinstance(connection, Initiator):
                connection.move(self.link.now())
