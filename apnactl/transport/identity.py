"""An EphID as its holder has it: the certificate, the private keys and the packet counter."""

import secrets
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.clock import wire_time
from apnactl.crypto.mac import MacKey, signed_batch
from apnactl.wire.certificate import Certificate, PrivateKeys
from apnactl.wire.packet import HOPS, Address, Packet, PacketType

_STAMP = Struct("!II")


class Sender:
    """Builds the packets of one source EphID.

    Its counter starts at random and its clock is off by a random fraction of a second, so that
    neither links this EphID to the host's others. Time and counter are UMAC's nonce, so an EphID
    must never have more than one Sender.
    """

    def __init__(self, address: Address, mac_key: MacKey) -> None:
        self.address = address
        self.mac_key = mac_key
        self.ctr = secrets.randbits(32)
        self.skew = secrets.randbelow(1001) / 1000 - 0.5

    def packet(
        self, kind: PacketType, destination: Address, payload: bytes, unix: float, hops: int = HOPS
    ) -> bytes:
        header = Packet(kind, self.address, destination, b"", 0, 0, hops=hops).encode()
        return self.batch(header, [payload], unix)[0]

    def batch(self, header: bytes, payloads: list[bytes], unix: float) -> list[bytes]:
        """Builds one packet for each payload.

        The header's time and counter are replaced by ours, so that nobody else chooses a MAC's
        nonce.
        """
        stamp = _STAMP.pack(wire_time(unix + self.skew), self.ctr)
        self.ctr = (self.ctr + len(payloads)) & 0xFFFFFFFF
        return signed_batch(self.mac_key, header[:8] + stamp + header[16:], payloads)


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
    def of(cls, credential: Credential, mac_key: MacKey) -> Self:
        return cls(*credential, Sender(credential.certificate.address, mac_key))

    @property
    def credential(self) -> Credential:
        return Credential(self.certificate, self.keys)

    @property
    def expires(self) -> int:
        return self.certificate.expires

    @property
    def address(self) -> Address:
        return self.certificate.address
