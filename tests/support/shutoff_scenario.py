"""Sets up the parties and the evidence for a shutoff request."""

from apnactl.control.peers import trust
from apnactl.crypto.ephid import Kind
from apnactl.store.records import Revocation
from apnactl.transport.identity import Sender
from apnactl.wire.packet import Address, Packet, PacketType
from apnactl.wire.shutoff import AaOp, ShutoffRequest
from tests.support.memory import EPOCH, Certifier


class ShutoffScenario:
    """Alice, of AS 1, has sent a packet to a victim in AS 2."""

    def __init__(self, isp):
        self.isp, self.abroad = isp, Certifier(2)
        trust.trust(isp.store, self.abroad.descriptor, EPOCH)
        self.alice = isp.customer()
        (self.source,) = self.alice.issue()
        self.victim = self.abroad.credential(Kind.SERVE)
        self.caller = Address(2, b"c" * 16)

    def evidence(self, sender=None, to=None, at=None):
        sender, to = sender or self.source.sender, (to or self.victim).certificate.address
        sender.skew = 0
        unix = EPOCH + (self.isp.time if at is None else at)
        return Packet.decode(sender.packet(PacketType.DATA, to, b"unwanted", unix))

    def request(self, evidence=None, signer=None):
        return ShutoffRequest.sign(evidence or self.evidence(), *signer or self.victim)

    def send(self, request=None, caller=None):
        data = request if isinstance(request, bytes) else (request or self.request()).encode()
        return self.ask(AaOp.SHUTOFF, data, caller)[0]

    def ask(self, op, data=b"", caller=None):
        return self.isp.run(self.isp.aa.handle, op, data, caller or self.caller, self.isp.now)

    def forged_by_alice(self, ephid):
        return Sender(Address(1, ephid), self.alice.mac_key)

    @property
    def revoked(self):
        return [entry.ephid for entry in self.isp.store.scan(Revocation)]
