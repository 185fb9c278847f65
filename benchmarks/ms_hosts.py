"""Many hosts behind one node of a lab. They write requests ahead, and check the answers later."""

import itertools
import secrets
import time
from collections.abc import Iterable
from ipaddress import IPv4Network
from typing import NamedTuple

from pyroute2 import IPRoute

from apnactl.control.keys import ephid_keys
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.ms.issuer import Issuer
from apnactl.crypto.ephid import EphidCipher, Kind
from apnactl.crypto.mac import HostKeys, MacAlgorithm, has_valid_hop_tag
from apnactl.crypto.primitives import KEY_SIZE, new_secret
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab.node import LabNode
from apnactl.lab.probes import ask
from apnactl.policy import DEFAULT_CLASS
from apnactl.store.records import Host, Services, Subscriber
from apnactl.transport.identity import Sender
from apnactl.wire import encapsulation
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Channel, Lifetime, Message, Op, Status, decode_certificates
from apnactl.wire.descriptor import verify_certificate
from apnactl.wire.packet import Address, Packet, PacketType
from benchmarks.labs import require

ADDRESSES = IPv4Network("100.64.0.0/10")


class Member(NamedTuple):
    record: Host
    keys: HostKeys
    channel: Channel
    sender: Sender


class Request(NamedTuple):
    id: int
    keys: bytes  # the AS signs them unseen, so any bytes will do
    datagram: bytes


class Crowd:
    """Many hosts, which are written into the store as the registry would have left them."""

    def __init__(self, node: LabNode, router: LabNode) -> None:
        self.node = node
        self._router = router
        self._config = as_config.load(router.config)
        self.router_address = self._config.inside_address
        self._members: dict[bytes, Member] = {}  # by control EphID
        self._ids = itertools.count()
        self._ivs: set[bytes] = set()
        with router.entered(), open_store(self._config) as store:
            self._descriptor, key = own_descriptor(store), ephid_keys.current(store)
            services = store.require(Services, int(self.router_address))
        self._cipher = EphidCipher(key.k_a, key.slot)
        self._ms = Certificate.decode(services.credentials["ms"][0].certificate).address
        route_addresses(node, router)

    def enrol(self, count: int, port: int, class_name: str = DEFAULT_CLASS) -> list[Member]:
        now, slots, members = int(time.time()), self._config.tables.hosts, []
        with self._router.entered(), open_store(self._config) as store:
            issuer, taken = (
                Issuer(store, lambda _: True),
                {it.hid % slots for it in store.scan(Host)},
            )
            for hid in itertools.islice((it for it in range(1, slots) if it not in taken), count):
                k_ha, ephid = new_secret(), issuer.ephid(Kind.CONTROL, hid, now + 3600)
                address, mac = int(ADDRESSES[hid]), MacAlgorithm.SIPHASH
                host = Host(hid, f"host-{hid}", k_ha, mac, address, now, now + 3600, port, ephid)
                keys = HostKeys.derive(k_ha, mac)
                sender = Sender(Address(self._ms.aid, ephid), keys.mac)
                members.append(Member(host, keys, Channel(k_ha, at_host=True), sender))
            machine = int(self.router_address)
            with store.transaction():
                for host, *_ in members:
                    name = str(host.subscriber)
                    store.put(
                        host, Subscriber(name, now, class_name, hid=host.hid, served_by=machine)
                    )
        ask(self._router, "sync")
        self._members |= {it.record.control_ephid: it for it in members}
        return members

    def request(self, member: Member, ephids: int, unix: float) -> Request:
        ident, keys = next(self._ids), secrets.token_bytes(2 * KEY_SIZE * ephids)
        message = Message(Op.ISSUE, ident, unix, bytes((Kind.DATA, Lifetime.SHORT, ephids)) + keys)
        payload = member.channel.seal(message, member.sender.address, self._ms)
        packet = member.sender.packet(PacketType.CTRL, self._ms, payload, unix)
        ports = member.record.udp_port, encapsulation.GRE_IN_UDP_PORT
        ends = member.record.address, int(self.router_address)
        return Request(ident, keys, encapsulation.encapsulate(packet, *ends, ports).encode())

    def verify(self, requests: Iterable[Request], replies: Iterable[bytes]) -> list[int]:
        """Returns the request that each reply answers, and fails on any wrong certificate."""
        asked, answered = {it.id: it.keys for it in requests}, []
        for reply in replies:
            packet = Packet.decode(data := encapsulation.strip_gre(reply))
            member = self._members[packet.destination.ephid]
            require(has_valid_hop_tag(member.keys.down, data), "a reply went round the router")
            message = member.channel.open(packet)
            require(message.status == Status.DONE, f"a reply has the status {message.status}")
            certificates = decode_certificates(message.body)
            keys = b"".join(b"".join(it.keys) for it in certificates)
            require(keys == asked.pop(message.id, None), "a reply certifies the wrong keys")
            for certificate in certificates:
                self._verify(certificate, member.record.hid)
            answered.append(message.id)
        return answered

    def _verify(self, certificate: Certificate, hid: int) -> None:
        verify_certificate(certificate, {self._ms.aid: self._descriptor}.get, time.time())
        ephid = certificate.address.ephid
        contents = self._cipher.open(ephid)
        require(contents == (Kind.DATA, hid, certificate.expires), "an EphID is not its host's")
        require(ephid[8:12] not in self._ivs, "an IV was used twice")
        self._ivs.add(ephid[8:12])


def route_addresses(node: LabNode, router: LabNode) -> None:
    with node.entered(), IPRoute() as netlink:
        netlink.route("replace", dst=str(ADDRESSES), type="local", oif=1, table=255, scope="host")
    with router.entered(), IPRoute() as netlink:
        netlink.route("replace", dst=str(ADDRESSES), gateway=node.addresses["eth0"])
