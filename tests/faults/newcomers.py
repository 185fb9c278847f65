"""Hosts with no agent, which enrol in milliseconds. Each has an address of its own."""

import secrets
import time
from contextlib import suppress

from apnactl.admin import subscribers
from apnactl.admin.context import opened
from apnactl.ap import config as ap_config
from apnactl.crypto.mac import HostKeys, MacAlgorithm
from apnactl.crypto.primitives import ExchangeKey, new_secret
from apnactl.errors import ProtocolError, UserError
from apnactl.isp import config as as_config
from apnactl.lab.probes import socket_on
from apnactl.policy import DEFAULT_CLASS
from apnactl.transport.identity import Sender
from apnactl.wire.bootstrap import Grant, HostSide, Method, Request
from apnactl.wire.control import Channel, Message, Op
from apnactl.wire.encapsulation import GRE_HEADER, GRE_IN_UDP_PORT, strip_gre
from apnactl.wire.invitation import Invitation
from apnactl.wire.packet import Address, Packet, PacketType, dotted
from benchmarks.ms_hosts import ADDRESSES

_PORT = 4755


def admin_context_of(provider):
    load = ap_config.load if provider.role == "ap" else as_config.load
    return opened(provider.config, load(provider.config))


class Newcomer:
    """`invitation` and `grant` are what its provider has acknowledged."""

    def __init__(self, number, node, provider):
        self.name = f"newcomer-{number}"
        self.invitation = self.grant = None
        self._address, self._node, self._provider = str(ADDRESSES[1 + number]), node, provider

    def invite(self):
        """As `subscriber add` does, or later `subscriber invite`."""
        with admin_context_of(self._provider) as context:
            if self.invitation:
                making = subscribers.inviting(context, self.name, None, "a test")
            else:
                making = subscribers.adding(context, self.name, DEFAULT_CLASS, None, "a test")
            with making as made:
                row = made
        self.invitation, self.grant = Invitation.from_text(row["invitation"]), None
        self._key = ExchangeKey(new_secret())

    def bootstrap(self, patience):
        address, port, registry_key, token, _ = self.invitation
        how = (Method.ENROLLED_KEY, b"") if self.grant else (Method.INVITATION, token)
        request = Request(*how, _PORT, (MacAlgorithm.SIPHASH,))
        side, registry = HostSide(self._key, registry_key), (dotted(address), port)
        step3 = self._exchange(side.step1, registry, patience, lambda it: side.step3(it, request))
        outcome = self._exchange(step3, registry, patience, side.finish)
        if not isinstance(outcome, Grant):
            raise UserError(f"{self.name} was turned away with status {outcome}", "See the log")
        self.grant = outcome

    def is_still_enrolled(self, patience):
        """Its lease gets it through the router to the MS, and its key brings the same HID."""
        with suppress(OSError, UserError):
            if before := self.grant:
                self._renew(patience)
            self.bootstrap(patience)
            return before is None or before.k_ha == self.grant.k_ha
        return False

    def _renew(self, patience):
        grant, unix = self.grant, time.time()
        own, ms = Address(grant.aid, grant.lease.control_ephid), grant.lease.ms.address
        channel = Channel(grant.k_ha, at_host=True)
        sender = Sender(own, HostKeys.derive(grant.k_ha, grant.mac_algorithm).mac)
        payload = channel.seal(Message(Op.RENEW, secrets.randbits(32), unix), own, ms)
        self._exchange(
            GRE_HEADER + sender.packet(PacketType.CTRL, ms, payload, unix),
            (dotted(grant.router), GRE_IN_UDP_PORT),
            patience,
            lambda it: channel.open(Packet.decode(strip_gre(it))),
        )

    def _exchange(self, datagram, to, patience, read):
        with socket_on(self._node) as link:
            link.settimeout(patience)
            link.bind((self._address, _PORT))
            link.sendto(datagram, to)
            while True:
                with suppress(ProtocolError):  # a late answer to an earlier try
                    return read(link.recv(2048))
