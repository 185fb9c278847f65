"""The costly part of issuance. It needs no store and decides nothing, so any process can do it."""

from collections.abc import Sequence
from functools import lru_cache

from msgspec import Struct

from apnactl.crypto.ephid import Contents, EphidCipher
from apnactl.crypto.primitives import SignatureKey
from apnactl.transport.identity import Sender
from apnactl.wire.certificate import issue_each
from apnactl.wire.control import Channel, Message, Op
from apnactl.wire.packet import Address, PacketType

cipher_of = lru_cache(maxsize=8)(EphidCipher)
signature_key_of = lru_cache(maxsize=8)(SignatureKey)
# Each process counts its own packets. That is safe since services use SipHash, which has no nonce.
_sender_of = lru_cache(maxsize=8)(Sender)


@lru_cache(maxsize=4096)
def channel_of(k_ha: bytes) -> Channel:
    """Returns a host's channel, cached because deriving its keys costs half a signature."""
    return Channel(k_ha, at_host=False)


class Signer(Struct, frozen=True, array_like=True):
    """The secret key of the key set that signs certificates at present."""

    aid: int
    key_id: int
    secret: bytes


class Order(Struct, frozen=True, array_like=True):
    """A number of EphIDs to make and certify, with the keys to do it."""

    k_a: bytes
    slot: int
    first_counter: int  # for their IVs
    contents: Contents
    signer: Signer
    holders: Sequence[tuple[bytes, bytes]]  # the public keys for each EphID

    def certificates(self) -> bytes:
        signer, (kind, _, expires) = self.signer, self.contents
        cipher, first = cipher_of(self.k_a, self.slot), self.first_counter
        ephids = cipher.seal_each(
            self.contents, cipher.ivs(range(first, first + len(self.holders)))
        )
        key, subjects = signature_key_of(signer.secret), zip(ephids, self.holders, strict=True)
        return b"".join(issue_each(key, signer.key_id, kind, signer.aid, expires, subjects))


class Approved(Struct, frozen=True, array_like=True):
    """An ISSUE request that has passed every check, with everything needed for its reply."""

    order: Order
    request_id: int
    k_ha: bytes
    caller: Address
    local: Address
    mac_key: bytes
    started: float  # by the monotonic clock


def replies_to(batch: list[Approved], unix: float) -> list[bytes]:
    """Returns the reply packets for a batch of requests.

    It signs all certificates before it encrypts any reply, which keeps each loop's code in the
    CPU's caches.
    """
    bodies = [it.order.certificates() for it in batch]
    return [_reply(it, body, unix) for it, body in zip(batch, bodies, strict=True)]


def _reply(to: Approved, body: bytes, unix: float) -> bytes:
    message = Message(Op.ISSUE, to.request_id, unix, body, True)
    payload = channel_of(to.k_ha).seal(message, to.local, to.caller)
    return _sender_of(to.local, to.mac_key).packet(PacketType.CTRL, to.caller, payload, unix)
