"""Runs an AS's RS, MS and AA over a real store, with no router and no sockets."""

import asyncio
from ipaddress import IPv4Address
from pathlib import Path

from apnactl.base.clock import Now
from apnactl.control import policies
from apnactl.control.aa.agent import AccountabilityAgent
from apnactl.control.as_provider import AsProvider
from apnactl.control.audit import Act
from apnactl.control.cluster import Machine
from apnactl.control.keys import authority
from apnactl.control.ms.issuer import open_ephid
from apnactl.control.ms.orders import replies_to
from apnactl.control.ms.service import LocalSource, ManagementService
from apnactl.control.rs.registry import Registry
from apnactl.control.service_host import ServiceHost
from apnactl.control.subscribers import accounts
from apnactl.crypto.ephid import Kind
from apnactl.crypto.mac import HostKeys
from apnactl.crypto.primitives import ExchangeKey, SignatureKey
from apnactl.store.records import Place, RegistryKey
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.store.thread import StoreThread
from apnactl.transport.identity import Credential, Identity
from apnactl.wire import bootstrap
from apnactl.wire.certificate import PrivateKeys
from apnactl.wire.control import (
    Channel,
    IssueRequest,
    Lifetime,
    Message,
    Op,
    Status,
    decode_certificates,
)
from apnactl.wire.packet import Address, Packet, PacketType
from tests.support.memory import EPOCH

AID, SERVICE_ADDRESS = 1, "169.254.97.54"


class Isp:
    def __init__(self, directory):
        self.path = directory / "store.db"
        self.time = 0.0
        self.has_room = lambda record: True
        self.sent = []
        self.store = Store(SqliteEngine.create(self.path), bytes(32))
        self.root = SignatureKey.generate()
        authority.establish(
            self.store, authority.Profile(AID, 64496, False, 1468), self.root, EPOCH
        )
        self.loop = asyncio.new_event_loop()
        self.writer = StoreThread(self.store)
        self.start()

    def close(self):
        self.writer.close()
        self.store.close()
        self.loop.close()

    def run(self, action, *arguments):
        """Calls `action` in the event loop, and waits for every task that it starts."""

        async def settled():
            result = action(*arguments)
            result = await result if asyncio.iscoroutine(result) else result
            await asyncio.sleep(0)
            while others := asyncio.all_tasks() - {asyncio.current_task()}:
                await asyncio.wait(others)
            return result

        return self.loop.run_until_complete(settled())

    def start(self, host_slots=1024, check_password=None, address=SERVICE_ADDRESS, address6=0):
        """Builds the services from the store alone, as a restarted daemon would."""
        machine = Machine(self.store, Place(int(IPv4Address(address))))
        self.provider = AsProvider(
            self.store,
            self.writer,
            host_slots,
            lambda record: self.has_room(record),
            machine,
            address6,
        )
        self.provider.now = lambda: self.now
        self.services = ServiceHost(self.provider)
        self.run(self.services.renew, self.now.unix)
        self.registry = Registry(self.provider, check_password)
        source = LocalSource(self.provider, self.services, lambda aid, hid: None)
        self.ms = ManagementService(self.provider, source, self.sent.append)
        self.aa = AccountabilityAgent(self.provider, self.ms.link.notify)

    @property
    def now(self):
        return Now(self.time, EPOCH + self.time)

    @property
    def act(self):
        return Act("root", "a test", self.now.unix)

    def apply(self, *lines):
        return policies.apply(self.store, "\n".join(lines), Path("policy.toml"), self.act)

    def invite(self, name, **options):
        accounts.add(self.store, name, self.now.unix, **options)
        return accounts.invite(self.store, name, self.now.unix)

    def customer(self, name="alice", address="198.51.100.10", **options):
        customer = Customer(self, address)
        assert isinstance(customer.bootstrap(self.invite(name, **options)), bootstrap.Grant)
        return customer


class Customer:
    """A host that speaks the bootstrap and control protocols to an `Isp`."""

    def __init__(self, isp, address="198.51.100.10"):
        self.isp, self.address, self.port = isp, address, 5000
        self.key = ExchangeKey.generate()

    def begin(self, token=b"", **options):
        registry_key = ExchangeKey(self.isp.store.get(RegistryKey).secret).public
        self.side = bootstrap.HostSide(self.key, registry_key)
        fields = {"method": int(bool(token)), "udp_port": 0, "mac_algorithms": (2, 1)} | options
        request = bootstrap.Request(credential=token, **fields)
        return self.side.step3(self.send(self.side.step1), request)

    def send(self, datagram, port=None):
        self.replies = []
        source = self.address, port or self.port
        self.isp.run(self.isp.registry.receive, datagram, source, self.replies.append)
        return self.replies[0] if self.replies else None

    def bootstrap(self, token=b"", **options):
        step3 = self.begin(token, **options)
        return self.finish(self.send(step3))

    def finish(self, step4):
        outcome = self.side.finish(step4)
        if isinstance(outcome, bootstrap.Grant):
            self.grant = outcome
            self.channel = Channel(outcome.k_ha, at_host=True)
        return outcome

    @property
    def hid(self):
        return open_ephid(self.isp.store, self.grant.lease.control_ephid).hid

    @property
    def mac_key(self):
        return HostKeys.derive(self.grant.k_ha, self.grant.mac_algorithm).mac

    def packet(self, message, source=None):
        ends = source or Address(AID, self.grant.lease.control_ephid), self.grant.lease.ms.address
        return Packet(PacketType.CTRL, *ends, self.channel.seal(message, *ends), 0, 0)

    def tell(self, message, source=None):
        ms, now = self.isp.ms, self.isp.now

        def receive():
            with self.isp.store.cached():
                return ms.receive(self.packet(message, source), now)

        if approved := self.isp.run(receive):
            self.isp.sent += replies_to([approved], now.unix)

    def read(self):
        return self.channel.open(Packet.decode(self.isp.sent.pop()))

    def ask(self, op, body=b"", source=None):
        self.tell(Message(op, 7, self.isp.now.unix, body), source)
        reply = self.read()
        assert (reply.op, reply.id, reply.is_reply) == (op, 7, True)
        return reply

    def issue(self, kind=Kind.DATA, lifetime=Lifetime.SHORT, count=1):
        """Asks the MS for EphIDs, and returns their identities or the refusal's status."""
        keys = [PrivateKeys.generate() for _ in range(count)]
        reply = self.ask(Op.ISSUE, IssueRequest(kind, lifetime, [k.public for k in keys]).encode())
        if reply.status != Status.DONE:
            return reply.status
        credentials = map(Credential, decode_certificates(reply.body), keys)
        return [Identity.of(it, self.mac_key) for it in credentials]
