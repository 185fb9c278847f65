"""Hosts of router-a that go on sending from EphIDs that were shut off."""

import random
import time
from contextlib import ExitStack, suppress
from ipaddress import IPv4Address

from apnactl.errors import ProtocolError
from apnactl.lab import probes
from apnactl.lab.waiting import eventually
from apnactl.router.program.datapath import Pins
from apnactl.transport.identity import Sender
from apnactl.wire import encapsulation
from apnactl.wire.packet import Address, Packet, PacketType
from tests.faults.wiretap import NOBODY
from tests.faults.workload import SUBSCRIBER_OF
from tests.support.labs import repeating


class Defiance(ExitStack):
    def __init__(self, lab, shutoffs):
        super().__init__()
        self.sent = 0
        self.escaped = set()  # the EphIDs whose packets left the AS
        self._lab, self._router, self._shutoffs = lab, lab["router-a"], shutoffs
        self._keys = {name: probes.keys_of(name, self._router) for name in SUBSCRIBER_OF.values()}
        self._aids = [
            int(IPv4Address(lab[it].addresses["outside"])) for it in ("router-a", "router-b")
        ]
        self._outside = self.enter_context(probes.Capture(lab["transit"], "to-a"))

    def meanwhile(self):
        """So that a shutoff cannot lapse just while a daemon is down or starting."""

        def some(_):
            if known := self._shutoffs[:]:
                self._send([*known[-1:], random.choice(known)])

        return repeating(some, 0.2)

    def not_dropped_as_revoked(self):
        """Tries every one."""
        return [ephid.hex() for name, ephid in self._shutoffs if not self._is_dropped(name, ephid)]

    def _is_dropped(self, name, ephid):
        with Pins(self._router.run_dir).current() as datapath, suppress(TimeoutError):
            before = datapath.counters()["egress", "revoked"]
            self._send([(name, ephid)])
            return eventually(lambda: datapath.counters()["egress", "revoked"] > before, 5)
        return False

    def _send(self, shutoffs):
        own, other = self._aids
        for name, ephid in shutoffs:
            sender = Sender(Address(own, ephid), self._keys[name].mac)
            packet = sender.packet(PacketType.DATA, Address(other, NOBODY), b"", time.time())
            probes.inject(self._lab[name], packet, self._router.addresses["inside"])
        self.sent += len(shutoffs)
        for datagram in self._outside.take_datagrams():
            with suppress(ProtocolError):
                packet = Packet.decode(encapsulation.decapsulate(datagram))
                if packet.destination.ephid == NOBODY:
                    self.escaped.add(packet.source.ephid.hex())
