"""The host agent: it joins the tunnel to the endpoint, and both to the AS."""

import asyncio
import contextlib
from collections.abc import Hashable, Iterator
from ipaddress import ip_address

from apnactl.errors import ProtocolError, UserError
from apnactl.host import metrics, virtio
from apnactl.host.auto_shutoff import AutoShutoff
from apnactl.host.config import HostConfig
from apnactl.host.dialler import Dialler
from apnactl.host.directory import Directory
from apnactl.host.echoes import Echoes
from apnactl.host.flows import PROTOCOL_NAMES, Flow
from apnactl.host.lanes import hurry_in, hurry_out
from apnactl.host.membership import Membership, Upset
from apnactl.host.naming import Naming
from apnactl.host.pool import pools_for
from apnactl.host.publications import Publications
from apnactl.host.shutoffs import Shutoffs
from apnactl.host.state import HostState, Save
from apnactl.host.tunnel import Target, Tunnel, Write
from apnactl.host.zones import Zones
from apnactl.protocol.certificate import Certificate
from apnactl.protocol.clock import Now
from apnactl.protocol.connection import Connection, Ending
from apnactl.protocol.control import Notice, NoticeReason
from apnactl.protocol.descriptor import UnknownIssuerError
from apnactl.protocol.early import EarlyDataGuard
from apnactl.protocol.endpoint import Endpoint
from apnactl.protocol.icmp import Icmp
from apnactl.protocol.initiator import Initiator
from apnactl.protocol.packet import Address, Packet, PacketType, dotted
from apnactl.protocol.responder import Responder
from apnactl.protocol.runs import Run, find_runs
from apnactl.protocol.shares import Insight
from apnactl.system.clock import Alarm, monotonic
from apnactl.system.daemon import Background

MAX_HELD_PACKETS = 256  # handshakes that wait for the descriptor of their AS
HOLD_TIMEOUT = 2.0


class Agent:
    def __init__(
        self,
        config: HostConfig,
        state: HostState,
        save: Save,
        membership: Membership,
        directory: Directory,
        naming: Naming,
        write: Write,
    ) -> None:
        addresses = naming.addresses
        self.membership = membership
        self.addresses = addresses
        self._failures = naming.failures
        self.pools = pools_for(config, membership)
        self.directory = directory
        self.names = naming.names
        self.lookup = naming.lookup
        self.echoes = Echoes(membership, self.pools.data)

        self._alarm = Alarm(lambda: self._endpoint.run_timers(membership.now()))
        self._endpoint: Endpoint = Endpoint(
            membership.transmit, self.directory.get, self._alarm.set, Insight(monotonic)
        )
        self._endpoint.max_packet = membership.grant.max_packet
        self._endpoint.early_data = EarlyDataGuard(membership.now()) if config.early_data else None
        expiry = Alarm(lambda: self.tunnel.run_timers(membership.now()))
        self.tunnel: Tunnel = Tunnel(addresses, write, self, expiry.set, config.max_flows)
        self.guards = self._endpoint.guards | self.tunnel.guards
        self._write = write
        self._dialler = Dialler(config, membership, self.pools, self._endpoint, self.tunnel)
        zones = Zones(config.dns, self.lookup.local_service)
        self.publications = Publications(
            state, save, membership, self._endpoint, zones, self.tunnel, self.pools.onetime
        )

        self.shutoffs = Shutoffs(
            membership,
            self._endpoint,
            self.directory,
            self.pools.data,
            self._stop_using,
            self._programs_on,
        )
        if config.auto_shutoff:
            self.tunnel.meter = AutoShutoff(config.auto_shutoff, self.shutoffs.request).count
        self._dialling = Background()
        self._held = Background()
        membership.on_notice = self._take_notice
        membership.on_bootstrap = self._recover
        if self.pools.onetime is not None:
            self.pools.onetime.on_stocked = lambda: self._endpoint.resupplied(membership.now())

    def from_program(self, read: bytes) -> bool:
        """Like `from_router`, it returns True if it has set no timer and started no task."""
        lanes, ticks = self.tunnel.lanes, monotonic()
        if ticks < lanes.close_at and (  # which a suspend can have passed
            hurried := hurry_out(lanes.outgoing, read, ticks + self.membership.clock_offset)
        ):
            self.membership.transmit([hurried])
            return True
        (packet, piece_size), now = virtio.unwrap(read), self.membership.now()
        self._alarm.catch_up(now.monotonic)
        with contextlib.suppress(ProtocolError):  # only TCP, UDP and ICMP are carried
            self.tunnel.from_program(packet, now, piece_size)
        return False

    def from_router(self, received: list[bytes]) -> bool:
        lanes, taken = self.tunnel.lanes, 0
        for datagram in received if monotonic() < lanes.close_at else ():
            if not (hurried := hurry_in(lanes.incoming, datagram, self.membership.keys.down)):
                break
            self._write(hurried)
            taken += 1
        metrics.ACCEPTED.inc(taken)
        if taken == len(received):
            return True
        runs = find_runs(received[taken:])
        for run in runs:
            self._take_run(run)
        metrics.REJECTED.inc(len(received) - taken - sum(map(len, runs)))
        return False

    def dial(self, flow: Flow, now: Now) -> None:
        target = self._certificate_at_hand(flow)
        if target and self._dialler.connect_at_once(flow, target):
            return
        # The program is sought at once, while its socket is still open.
        group = None if self.is_lookup(flow) else self._dialler.group_of(flow)
        self._dialling.start(self._connect(flow, group))

    def target(self, connection: Responder, protocol: int, port: int) -> Target | None:
        return self.publications.target(connection, protocol, port)

    def report(self, flow: Flow, why: str) -> None:
        if flow.outgoing and not self.is_lookup(flow):
            name = self.name_of(flow) or dotted(self.addresses.v4(flow.ends.peer_address))
            self.lookup.doubt(name)
            to = f"{PROTOCOL_NAMES[flow.ends.protocol]} {name}:{flow.ends.peer_port}"
            self._failures.note(to, why, self.program_of(flow))

    def name_of(self, flow: Flow) -> str | None:
        """The name that was called, by us or by the peer."""
        if isinstance(flow.connection, Responder):
            return self.publications.name_of(flow.connection)
        return self.names.name_at(self.addresses.v4(flow.ends.peer_address))

    def program_of(self, flow: Flow) -> str | None:
        """For a flow from the LAN, that is its machine."""
        is_local = flow.program or self.tunnel.is_own(flow.ends.address)
        return flow.program if is_local else str(ip_address(flow.ends.address))

    def after_restore(self) -> None:
        """A copy of this machine may have used the spare EphIDs and the sessions' nonces."""
        self.membership.after_restore()
        self._stop_using(None)
        self._endpoint.discard_keys(self.membership.now())

    def close_connections(self) -> None:
        self._dialling.cancel()
        self._held.cancel()
        for connection in self._endpoint.connections:
            connection.close(self.membership.now())

    def is_lookup(self, flow: Flow) -> bool:
        return self.addresses.v4(flow.ends.peer_address) in self.addresses.resolvers

    def _take_run(self, run: Run) -> None:
        try:
            packet, taken = self.membership.accept(run), 1
            if len(run) > 1:
                taken = self._endpoint.receive_run(packet, run, self.membership.now())
                metrics.REJECTED.inc(len(run) - taken)
            elif packet.type == PacketType.CTRL:
                self.membership.receive_control(packet)
            elif not self._answers_probe(packet):
                self._endpoint.receive(packet, self.membership.now())
        except UnknownIssuerError:
            if len(self._held) < MAX_HELD_PACKETS:
                self._held.start(self._receive_with_descriptor(packet))
            else:
                metrics.REJECTED.inc()
        except ProtocolError:
            if len(run) == 1:
                metrics.REJECTED.inc()
            else:  # one bad packet must not cost those around it
                for alone in run:
                    self._take_run([alone])
        else:
            metrics.ACCEPTED.inc(taken)

    def _answers_probe(self, packet: Packet) -> bool:
        return packet.type == PacketType.ICMP and self.echoes.receive(
            Icmp.decode(packet.payload), packet.source.aid, packet.destination
        )

    async def _connect(self, flow: Flow, group: Hashable | None) -> None:
        try:
            target = await self._certificate_at(self.addresses.v4(flow.ends.peer_address))
            await self.directory.verify(target)
            await self._dialler.connect(flow, target, group, is_ours=self.is_lookup(flow))
        except UserError as error:
            self.tunnel.end(flow, error.cause, self.membership.now())

    def _certificate_at_hand(self, flow: Flow) -> Certificate | None:
        name = self.names.name_at(self.addresses.v4(flow.ends.peer_address))
        if name and (known := self.lookup.at_hand(name)) and self.directory.is_valid(known):
            self.names.address_of(name)  # it is still in use
            return known
        return None

    async def _certificate_at(self, address: int) -> Certificate:
        if address == self.addresses.dns_service:
            return self.membership.lease.dns
        if address == self.addresses.resolver and self.lookup.resolver_name:
            return await self.lookup.require(self.lookup.resolver_name)
        name = self.names.name_at(address)
        if name is None:
            raise UserError("no name has this address", "Look the name up again")
        self.names.address_of(name)  # it is still in use
        return await self.lookup.require(name)

    async def _receive_with_descriptor(self, packet: Packet) -> None:
        try:
            async with asyncio.timeout(HOLD_TIMEOUT):
                await self.directory.fetch(packet.source.aid)
            self._endpoint.receive(packet, self.membership.now())
        except (UserError, ProtocolError, TimeoutError):
            metrics.REJECTED.inc()
        else:
            metrics.ACCEPTED.inc()

    def _take_notice(self, notice: Notice) -> None:
        now, own = self.membership.now(), notice.own_ephid
        if notice.reason == NoticeReason.ICMP:
            error, sent_to = Icmp.decode(notice.icmp), Address(self.membership.grant.aid, own)
            if error.is_error and not self.echoes.receive(error, notice.peer.aid, sent_to):
                self._endpoint.receive_error(error, notice.peer.aid, sent_to, now)
        else:
            self.shutoffs.take_notice(notice)

    def _programs_on(self, connection: Connection) -> Iterator[str]:
        return filter(None, map(self.program_of, self.tunnel.flows.on(connection).values()))

    def _stop_using(self, ephid: bytes | None) -> None:
        for holder in (*self.pools.all, self._dialler, self.publications):
            holder.discard(ephid)

    def _recover(self, upset: Upset) -> None:
        self._endpoint.max_packet = self.membership.grant.max_packet
        self.publications.register_again()
        if upset is not Upset.NOTHING:
            self._stop_using(None)
        for connection in self._endpoint.connections:
            if upset is Upset.HID:
                connection.abandon(Ending.CLOSED, self.membership.now())
            elif upset is Upset.AS and isinstance(connection, Initiator):
                connection.move(self.membership.now())
