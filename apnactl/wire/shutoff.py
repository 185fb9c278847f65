"""Requests to an accountability agent, and the part of a shutoff that anyone can check."""

from enum import Enum, IntEnum, auto
from typing import NamedTuple, Self

from apnactl.base import limits
from apnactl.base.clock import seconds_until
from apnactl.base.reader import Reader
from apnactl.crypto import primitives
from apnactl.crypto.ephid import EPHID_SIZE, WELL_KNOWN_AA
from apnactl.errors import ProtocolError
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.descriptor import Descriptors, verify_certificate
from apnactl.wire.packet import NO_TAG, Packet

ANY_EPHID = bytes(EPHID_SIZE)  # as the destination of a blocked pair: every host of that AS


class AaOp(IntEnum):
    SHUTOFF = 1
    REPORT = 2
    DESCRIPTOR = 3
    LINK = 4


class Requester(Enum):
    RECIPIENT = auto()
    DESTINATION_AS = auto()
    TRANSIT = auto()


class ShutoffRequest(NamedTuple):
    """Asks an AA to stop a sender. The evidence is one packet, whose MAC proves who sent it."""

    requester: Certificate
    signature: bytes
    evidence: Packet

    @classmethod
    def sign(cls, unwanted: Packet, recipient: Certificate, keys: PrivateKeys) -> Self:
        evidence = unwanted._replace(hops=0, keysel=0, hop_tag=NO_TAG)
        signature = keys.signature.sign("shutoff", recipient.encoded + evidence.encode())
        return cls(recipient, signature, evidence)

    def encode(self) -> bytes:
        return self.requester.encoded + self.signature + self.evidence.encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "shutoff request")
        requester, signature = Certificate.read(reader), reader.take(primitives.SIGNATURE_SIZE)
        return cls(requester, signature, Packet.decode(reader.rest()))

    @property
    def role(self) -> Requester | None:
        """Returns how the requester relates to the packet, if at all. Any AS can claim transit."""
        address, destination = self.requester.address, self.evidence.destination
        if address.ephid != WELL_KNOWN_AA:
            return Requester.RECIPIENT if address == destination else None
        return Requester.DESTINATION_AS if address.aid == destination.aid else Requester.TRANSIT

    def verify(self, own_aid: int, descriptors: Descriptors, unix: float) -> None:
        """Raises ProtocolError unless this is a signed request about a recent packet from our AS.

        The AA checks the packet's MAC and the policy.
        """
        evidence, requester = self.evidence, self.requester
        if evidence.source.aid != own_aid:
            raise ProtocolError("the evidence comes from another AS")
        lead = seconds_until(evidence.time, unix)
        if not -limits.EVIDENCE_MAX_AGE <= lead <= limits.EVIDENCE_MAX_LEAD:
            raise ProtocolError("the evidence is not recent")
        if self.role is None:
            raise ProtocolError("the requester is not the packet's recipient")
        verify_certificate(requester, descriptors, evidence.time)
        signed = requester.encoded + evidence.encode()
        primitives.verify(requester.keys.signature, "shutoff", signed, self.signature)
