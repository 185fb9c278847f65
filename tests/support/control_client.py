"""A real control client against a real registry and MS, under a clock that the test moves."""

import asyncio
import selectors
import socket
from contextlib import suppress
from types import SimpleNamespace

from apnactl.client.bootstrap import bootstrap
from apnactl.client.control_client import ControlClient
from apnactl.client.registry_contact import RegistryContact
from apnactl.control.ms.orders import replies_to
from apnactl.crypto.mac import HostKeys, with_hop_tag
from apnactl.crypto.primitives import ExchangeKey
from apnactl.dataplane.router_link import RouterLink
from apnactl.store.records import RegistryKey
from apnactl.wire.bootstrap import step_of
from apnactl.wire.control import Channel, Message, Op
from apnactl.wire.encapsulation import GRE_HEADER, strip_gre
from apnactl.wire.packet import Address, Packet, PacketType
from tests.support.loopback import Port


class _StopsWhenIdle(selectors.DefaultSelector):
    """Stops the loop where it would sleep, and notes for how long that would have been."""

    loop = sleep = None

    def select(self, timeout=None):
        ready = super().select(0)
        self.sleep = 0 if ready else timeout
        if self.sleep != 0:
            self.loop.stop()
        return ready


class Host:
    """Its event loop and the AS's take turns, and both read the time from `isp.time`."""

    def __init__(self, isp, monkeypatch):
        self.isp = isp
        self.notices, self.changes = [], []
        self.sent = []  # each control message, with its time
        self.bootstraps = []  # the time of each attempt
        self.answers = {}  # by operation, a status and a body that replace the MS's
        self.ms_is_up = self.registry_is_up = True
        self.grant_delay = 0
        self.nat_address = None
        self.key = ExchangeKey.generate()
        self._outbox, self._router = [], Port()
        self._selector = _StopsWhenIdle()
        self.loop = self._selector.loop = asyncio.SelectorEventLoop(self._selector)
        self.loop.time = lambda: isp.time
        clock = SimpleNamespace(CLOCK_BOOTTIME=None, clock_gettime=lambda _: isp.time)
        monkeypatch.setattr("apnactl.runtime.clock.time", clock)
        self._registry = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._registry.bind(("127.0.0.1", 0))
        registry_key = ExchangeKey(isp.store.get(RegistryKey).secret).public
        self.contact = RegistryContact(*self._registry.getsockname(), registry_key)

    def close(self):
        for task in asyncio.all_tasks(self.loop):
            task.cancel()
        self.advance(0)
        self.loop.close()
        self._registry.close()
        self._router.close()

    def enrol(self):
        return self.call(bootstrap(self.contact, self.key, self.isp.invite("alice")))

    def join(self):
        """Enrols, and starts the control client."""
        way = self._router.fileno(), self._router.address
        self.link = RouterLink(SimpleNamespace(way_to=lambda *_: way))
        self.client = ControlClient(
            self.link,
            self.enrol(),
            self._bootstrap_again,
            on_notice=self.notices.append,
            on_bootstrap=self.changes.append,
        )
        self.start(self.client.maintain())
        return self

    def start(self, coroutine):
        task = self.loop.create_task(coroutine)
        self.advance(0)
        return task

    def call(self, coroutine):
        """Lets time pass until the coroutine has its result."""
        task = self.start(coroutine)
        while not task.done():
            self.advance(0.125)
        return task.result()

    def soon(self, function, *arguments):
        """Calls a plain function inside the event loop."""

        async def calling():
            return function(*arguments)

        return self.call(calling())

    def advance(self, seconds):
        end = self.isp.time + seconds
        while True:
            self.loop.run_forever()
            sleep = self._selector.sleep
            if self._serve_registry() or self._serve_ms():
                continue
            if sleep is None or self.isp.time + sleep > end:
                self.isp.time = end
                return
            self.isp.time += sleep

    def times_of(self, op):
        return [time for time, message in self.sent if message.op == op]

    def tagged(self, packet):
        """Returns a packet as the datagram that the host's router would deliver."""
        grant = self.client.grant
        key = HostKeys.derive(grant.k_ha, grant.mac_algorithm).down
        return GRE_HEADER + with_hop_tag(key, packet)

    def notify(self, notice, notice_id):
        self._deliver(self._seal(Message(Op.NOTICE, notice_id, self.isp.now.unix, notice.encode())))
        self.advance(0)

    async def _bootstrap_again(self, contact):
        self.bootstraps.append(self.isp.time)
        return await bootstrap(contact, self.key)

    def _serve_registry(self):
        with suppress(BlockingIOError):
            datagram, source = self._registry.recvfrom(2048)
            replies, seen_from = [], (self.nat_address or source[0], source[1])
            if self.registry_is_up:
                self.isp.run(self.isp.registry.receive, datagram, seen_from, replies.append)
            for reply in replies:
                delay = self.grant_delay if step_of(datagram) == 3 else 0
                self.loop.call_later(delay, self._registry.sendto, reply, source)
            return True
        return False

    def _serve_ms(self):
        self._outbox += map(strip_gre, self._router.take())
        if not self._outbox:
            return False
        isp, packet = self.isp, Packet.decode(self._outbox.pop(0))
        if packet.type != PacketType.CTRL:
            return True
        message = self._channel.open(packet)
        self.sent.append((isp.time, message))
        if message.op in self.answers:
            status, body = self.answers[message.op]
            self._deliver(self._seal(message.reply(status, isp.now.unix, body)))
        elif self.ms_is_up and not message.is_reply:
            isp.run(isp.services.renew, isp.now.unix)
            if approved := isp.run(self._receive_at_ms, packet):
                isp.sent += replies_to([approved], isp.now.unix)
            while isp.sent:
                self._deliver(isp.sent.pop(0))
        return True

    def _receive_at_ms(self, packet):
        with self.isp.store.cached():
            return self.isp.ms.receive(packet, self.isp.now)

    @property
    def _channel(self):
        return Channel(self.client.grant.k_ha, at_host=False)

    def _seal(self, message):
        lease = self.client.lease
        ends = lease.ms.address, Address(self.client.grant.aid, lease.control_ephid)
        payload = self._channel.seal(message, *ends)
        return Packet(PacketType.CTRL, *ends, payload, int(message.unix), 0).encode()

    def _deliver(self, packet):
        self.client.receive_control(self.link.accept(self.tagged(packet)))
