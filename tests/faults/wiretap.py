"""Watches the links of `every_daemon` for an IV or a nonce that is used twice."""

from collections import Counter
from contextlib import ExitStack, suppress

from apnactl.control.subscribers import accounts, hosts
from apnactl.crypto.primitives import KEY_SIZE
from apnactl.errors import ProtocolError
from apnactl.lab.probes import Capture
from apnactl.transport.handshake import INDEX_SIZE
from apnactl.wire import encapsulation, ipv4
from apnactl.wire.control import Channel, Op, Status, decode_certificates
from apnactl.wire.packet import Packet, PacketType
from tests.faults.newcomers import admin_context_of
from tests.support.labs import repeating

NOBODY = bytes(16)  # the destination of the packets that test a shutoff

_PROVIDERS = {"client": "ap", "ap": "router-a", "gateway": "router-a", "server": "router-b"}
_IV = slice(8, 12)
_CTRL_NONCE_SIZE = 12


class Wiretap(ExitStack):
    """Each link is judged alone, since an access point writes new nonces into what it relays."""

    def __init__(self, lab):
        super().__init__()
        self.counts, self.repeats = Counter(), []
        self._uses, self._channels, self._captures = {}, {}, {}
        self._step2 = {}
        for name, provider in _PROVIDERS.items():
            with admin_context_of(lab[provider]) as context:
                k_ha = hosts.of(context.store, accounts.find(context.store, name)).k_ha
                self._registry_port = context.config.registry_port.to_bytes(2)
            self._channels[name] = Channel(k_ha, at_host=True)
            self._captures[name] = self.enter_context(Capture(lab[name], "eth0"))
        self.callback(self._drain)
        self.enter_context(repeating(self._drain, 0.2))

    def _drain(self, _=None):
        for link, capture in self._captures.items():
            for datagram in capture.take_datagrams():
                ports = datagram.payload[:2], datagram.payload[2:4]
                if datagram.protocol == ipv4.UDP and self._registry_port in ports:
                    self._see_bootstrap(link, datagram)
                    continue
                with suppress(ProtocolError):
                    self._see(link, Packet.decode(encapsulation.decapsulate(datagram)))

    def _see(self, link, packet):
        source, destination, payload = packet.source, packet.destination, packet.payload
        if destination.ephid == NOBODY:
            return
        self._use("packet nonces", (link, source, packet.time, packet.ctr))
        if packet.type == PacketType.DATA:  # a session's first packet may be sent again
            self._use("session nonces", (source, destination, payload[:8]), hash(payload))
        elif packet.type in (PacketType.INIT, PacketType.RESP):
            start = INDEX_SIZE * (packet.type == PacketType.RESP)
            self._use("ephemeral keys", (link, payload[start : start + KEY_SIZE]))
        elif packet.type == PacketType.CTRL:
            self._use("CTRL nonces", payload[:_CTRL_NONCE_SIZE])
        if link != "client":  # an access point's own EphIDs are random bytes
            for aid, ephid in (source, destination, *self._issued_in(link, packet)):
                self._use("IVs", (aid, ephid[_IV]), ephid)

    def _issued_in(self, link, packet):
        """So that an EphID counts even if it is never used."""
        with suppress(ProtocolError):
            reply = self._channels[link].open(packet) if packet.type == PacketType.CTRL else None
            if reply and (reply.op, reply.status) == (Op.ISSUE, Status.DONE):
                return [it.address for it in decode_certificates(reply.body)]
        return []

    def _see_bootstrap(self, link, datagram):
        """Steps 3 and 4 have nonce 0, under keys that the registry's ephemeral key makes new."""
        step, message = datagram.payload[9], datagram.payload[10:]
        host = link, datagram.source if step % 2 else datagram.destination
        if step <= 2:
            self._use("ephemeral keys", (link, message[:KEY_SIZE]), hash(message))
        if step == 2:
            self._step2[host] = message
        elif step == 4 and host in self._step2:
            self._use("bootstrap nonces", self._step2[host], hash(message))

    def _use(self, kind, value, content=None):
        """With a `content`, the value may come again with the same."""
        if (kind, value) not in self._uses:
            self._uses[kind, value] = content
            self.counts[kind] += 1
        elif content is None or content != self._uses[kind, value]:
            self.repeats.append((kind, value))
