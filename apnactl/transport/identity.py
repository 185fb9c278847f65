"""An EphID as its holder has it: the certificate, the private keys and the packet counter."""

import secrets
from typing import NamedTuple, Self

from apnactl.crypto.mac import MacKey
from apnactl.transport.signer import Signer
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.packet import HOPS, Address, Packet, PacketType


class Sender(Signer):
    """Builds the packets of one source EphID.

    Its counter starts at random and its clock is off by a random fraction of a second, so that
    neither links this EphID to the host's others. Time and counter are UMAC's nonce, so an EphID
    must never have more than one Sender. It can shuffle its counters unless the next hop is an
    access point, whose replay check needs them in order.
    """

    __slots__ = ("address",)

    def __init__(self, address: Address, mac_key: MacKey, *, shuffles: bool = False) -> None:
        skew = secrets.randbelow(1001) / 1000 - 0.5
        order_key = secrets.token_bytes(16) if shuffles else b""
        super().__init__(mac_key, secrets.randbits(32), skew, order_key)
        self.address = address

    def packet(
        self, kind: PacketType, destination: Address, payload: bytes, unix: float, hops: int = HOPS
    ) -> bytes:
        packet = Packet(kind, self.address, destination, payload, 0, 0, hops=hops)
        return self.sign(packet.encode(), unix)


class StoredCredential(NamedTuple):
    """A credential as bytes, for a state file or the store."""

    certificate: bytes
    keys: bytes


class Credential(NamedTuple):
    """A certificate and its private keys."""

    certificate: Certificate
    keys: PrivateKeys

    def stored(self) -> StoredCredential:
        return StoredCredential(self.certificate.encoded, self.keys.encode())

    @classmethod
    def restore(cls, stored: StoredCredential) -> Self:
        return cls(Certificate.decode(stored.certificate), PrivateKeys.decode(stored.keys))


class Identity(NamedTuple):
    """A credential that also has a `Sender`, so that it can send packets."""

    certificate: Certificate
    keys: PrivateKeys
    sender: Sender

    @classmethod
    def of(cls, credential: Credential, mac_key: MacKey, *, shuffles: bool = False) -> Self:
        return cls(*credential, Sender(credential.certificate.address, mac_key, shuffles=shuffles))

    @property
    def credential(self) -> Credential:
        return Credential(self.certificate, self.keys)

    @property
    def expires(self) -> int:
        return self.certificate.expires

    @property
    def address(self) -> Address:
        return self.certificate.address


# For a shutoff: a received packet, which is smaller when encoded, and whom it was sent to.
Evidence = tuple[bytes, Credential | Identity]
