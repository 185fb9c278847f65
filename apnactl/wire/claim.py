"""The file that an address holder has signed, to bind a root key to its AID and AS number."""

from hashlib import sha256
from typing import NamedTuple, Self

from apnactl.wire.descriptor import Descriptor
from apnactl.wire.packet import dotted


class Claim(NamedTuple):
    aid: int
    asn: int
    root_key: bytes

    @classmethod
    def of(cls, descriptor: Descriptor) -> Self:
        return cls(descriptor.aid, descriptor.asn, descriptor.root_key)

    @property
    def text(self) -> str:
        return f"v=apna1-root aid={dotted(self.aid)} asn={self.asn} key={self.root_key.hex()}"

    @property
    def digests(self) -> set[bytes]:
        """Returns the SHA-256 hashes of the file, in each form in which an editor may save it."""
        return {
            sha256(f"{start}{self.text}{end}".encode()).digest()
            for start in ("", "\N{BYTE ORDER MARK}")
            for end in ("", "\n", "\r\n")
        }
