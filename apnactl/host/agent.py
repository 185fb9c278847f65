"""The host agent: it joins the tunnel to the endpoint, and both to the AS."""

import asyncio
import contextlib
from collections.abc import Hashable, Iterator
from ipaddress import ip_address

from apnactl.base.clock import Now
from apnactl.client.auto_shutoff import AutoShutoff
from apnactl.client.control_client import BootstrapChange, ControlClient
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.client.dialler import Dialler
from apnactl.client.echo import Echoes
from apnactl.client.ephid_pool import pools_for
from apnactl.client.settings import DialSettings
from apnactl.client.shutoffs import Shutoffs
from apnactl.dataplane import metrics, virtio
from apnactl.dataplane.fast_path import fast_path_receive, fast_path_send
from apnactl.dataplane.flow_table import PROTOCOL_NAMES, Flow
from apnactl.dataplane.tunnel import Target, Tunnel, Write
from apnactl.dns.publications import Publications
from apnactl.dns.zones import ZoneUpdater
from apnactl.errors import ProtocolError, UserError
from apnactl.host.config import HostConfig
from apnactl.host.naming import Naming
from apnactl.host.state import HostState
from apnactl.runtime.clock import Alarm, monotonic
from apnactl.runtime.daemon import Background
from apnactl.runtime.saved_state import Save
from apnactl.transport.batches import Batch, find_batches
from apnactl.transport.connection import CloseReason, Connection
from apnactl.transport.early_data import EarlyDataGuard
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.initiator import Initiator
from apnactl.transport.responder import Responder
from apnactl.transport.shares import HostHints
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Lifetime, Notice, NoticeReason
from apnactl.wire.descriptor import UnknownIssuerError
from apnactl.wire.icmp import Icmp
from apnactl.wire.packet import Address, Packet, PacketType, dotted

MAX_HELD_PACKETS = 256  # handshakes that wait for the descriptor of their AS
HOLD_TIMEOUT = 2.0


class Agent:
    def __init__(
        self,
        config: HostConfig,
        state: HostState,
        save: Save,
        control_client: ControlClient,
        directory: DescriptorCache,
        naming: Naming,
        write: Write,
    ) -> None:
        addresses = naming.addresses
        self.control_client = control_client
        self.addresses = addresses
        self._failures = naming.failures
        lifetime = Lifetime[config.lifetime.upper()]
        self.pools = pools_for(control_client, lifetime, per_packet=config.granularity == "packet")
        self.directory = directory
        self.names = naming.names
        self.lookup = naming.lookup
        self.echoes = Echoes(control_client, self.pools.data)

        self._alarm = Alarm(lambda: self._endpoint.run_timers(control_client.now()))
        self._endpoint: Endpoint = Endpoint(
            control_client.transmit, self.directory.get, self._alarm.set, HostHints(monotonic)
        )
        self._endpoint.max_packet = control_client.grant.max_packet
        self._endpoint.early_data = (
            EarlyDataGuard(control_client.now()) if config.early_data else None
        )
        expiry = Alarm(lambda: self.tunnel.run_timers(control_client.now()))
        self.tunnel: Tunnel = Tunnel(addresses, write, self, expiry.set, config.max_flows)
        self.guards = self._endpoint.guards | self.tunnel.guards
        self._write = write
        dialling = DialSettings(config.granularity, config.early_data, config.tun, bool(config.lan))
        self._dialler = Dialler(dialling, control_client, self.pools, self._endpoint, self.tunnel)
        zones = ZoneUpdater(config.dns, self.lookup.local_service)
        self.publications = Publications(
            state.publications,
            save,
            control_client,
            self._endpoint,
            zones,
            self.tunnel,
            self.pools.onetime,
        )

        self.shutoffs = Shutoffs(
            control_client,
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
        control_client.on_notice = self._take_notice
        control_client.on_bootstrap = self._recover
        if self.pools.onetime is not None:
            self.pools.onetime.on_stocked = lambda: self._endpoint.flush_starved(
                control_client.now()
            )

    def from_program(self, read: bytes) -> bool:
        """Like `from_router`, it returns True if it has set no timer and started no task."""
        fast_path, ticks = self.tunnel.fast_path, monotonic()
        if ticks < fast_path.close_at and (  # which a suspend can have passed
            hurried := fast_path_send(
                fast_path.outgoing, read, ticks + self.control_client.clock_offset
            )
        ):
            self.control_client.transmit([hurried])
            return True
        (packet, gso_size), now = virtio.unwrap(read), self.control_client.now()
        self._alarm.catch_up(now.monotonic)
        with contextlib.suppress(ProtocolError):  # only TCP, UDP and ICMP are carried
            self.tunnel.from_program(packet, now, gso_size)
        return False

    def from_router(self, received: list[bytes]) -> bool:
        fast_path, taken = self.tunnel.fast_path, 0
        for datagram in received if monotonic() < fast_path.close_at else ():
            if not (
                hurried := fast_path_receive(
                    fast_path.incoming, datagram, self.control_client.keys.down
                )
            ):
                break
            self._write(hurried)
            taken += 1
        metrics.ACCEPTED.inc(taken)
        if taken == len(received):
            return True
        runs = find_batches(received[taken:])
        for run in runs:
            self._take_batch(run)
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
            self.lookup.invalidate(name)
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
        self.control_client.after_restore()
        self._stop_using(None)
        self._endpoint.discard_keys(self.control_client.now())

    def close_connections(self) -> None:
        self._dialling.cancel()
        self._held.cancel()
        for connection in self._endpoint.connections:
            connection.close(self.control_client.now())

    def is_lookup(self, flow: Flow) -> bool:
        return self.addresses.v4(flow.ends.peer_address) in self.addresses.resolvers

    def _take_batch(self, run: Batch) -> None:
        try:
            packet, taken = self.control_client.accept(run), 1
            if len(run) > 1:
                taken = self._endpoint.receive_batch(packet, run, self.control_client.now())
                metrics.REJECTED.inc(len(run) - taken)
            elif packet.type == PacketType.CTRL:
                self.control_client.receive_control(packet)
            elif not self._answers_probe(packet):
                self._endpoint.receive(packet, self.control_client.now())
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
                    self._take_batch([alone])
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
            self.tunnel.end(flow, error.cause, self.control_client.now())

    def _certificate_at_hand(self, flow: Flow) -> Certificate | None:
        name = self.names.name_at(self.addresses.v4(flow.ends.peer_address))
        if (
            name
            and (known := self.lookup.cached_certificate(name))
            and self.directory.is_valid(known)
        ):
            self.names.address_of(name)  # it is still in use
            return known
        return None

    async def _certificate_at(self, address: int) -> Certificate:
        if address == self.addresses.dns_service:
            return self.control_client.lease.dns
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
            self._endpoint.receive(packet, self.control_client.now())
        except (UserError, ProtocolError, TimeoutError):
            metrics.REJECTED.inc()
        else:
            metrics.ACCEPTED.inc()

    def _take_notice(self, notice: Notice) -> None:
        now, own = self.control_client.now(), notice.own_ephid
        if notice.reason == NoticeReason.ICMP:
            error, sent_to = Icmp.decode(notice.icmp), Address(self.control_client.grant.aid, own)
            if error.is_error and not self.echoes.receive(error, notice.peer.aid, sent_to):
                self._endpoint.receive_error(error, notice.peer.aid, sent_to, now)
        else:
            self.shutoffs.take_notice(notice)

    def _programs_on(self, connection: Connection) -> Iterator[str]:
        return filter(None, map(self.program_of, self.tunnel.flows.on(connection).values()))

    def _stop_using(self, ephid: bytes | None) -> None:
        for holder in (*self.pools.all, self._dialler, self.publications):
            holder.discard(ephid)

    def _recover(self, change: BootstrapChange) -> None:
        self._endpoint.max_packet = self.control_client.grant.max_packet
        self.publications.register_again()
        if change is not BootstrapChange.NOTHING:
            self._stop_using(None)
        for connection in self._endpoint.connections:
            if change is BootstrapChange.HID:
                connection.abandon(CloseReason.CLOSED, self.control_client.now())
            elif change is BootstrapChange.AS and isinstance(connection, Initiator):
                connection.move(self.control_client.now())
