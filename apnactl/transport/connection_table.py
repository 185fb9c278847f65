"""The look-up tables, timers and output that the connections of one endpoint share."""

import secrets
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

from apnactl.transport.capacity import IncomingConnections
from apnactl.transport.drops import DropObservers
from apnactl.transport.ephemeral_keys import EphemeralKeys
from apnactl.transport.fragments import Reassembler
from apnactl.transport.identity import Identity
from apnactl.transport.onetime import TokenTable
from apnactl.transport.session_keys import SessionKeys
from apnactl.transport.timers import TimerHeap, Wake
from apnactl.transport.verified import VerifiedCertificates
from apnactl.wire.descriptor import Descriptors
from apnactl.wire.packet import Address

C = TypeVar("C")


class FastPath(Protocol):
    """Receives the DATA packets of the sessions that it is given, without calling the endpoint."""

    def add_session(self, session: SessionKeys, /) -> None: ...

    def remove_session(self, session: SessionKeys, /) -> None: ...


class NoFastPath:
    """Leaves every packet to the endpoint, as a service does."""

    def add_session(self, session: SessionKeys, /) -> None:
        pass

    def remove_session(self, session: SessionKeys, /) -> None:
        pass


class ConnectionTable(Generic[C]):
    def __init__(
        self,
        transmit: Callable[[bytes], object],
        descriptors: Descriptors,
        wake: Wake,
        fast_path: FastPath,
        max_incoming: int,
        drops: DropObservers,
    ) -> None:
        self.drops = drops
        self.transmit = transmit
        self.fast_path = fast_path
        self.descriptors = descriptors
        self.verified = VerifiedCertificates(descriptors, max_incoming)
        self.ephemeral_keys = EphemeralKeys(wake)
        self.timers: TimerHeap[C] = TimerHeap(wake)
        self.reassembler = Reassembler(drops.ingress)
        self.connections: set[C] = set()
        self.starved: set[C] = set()  # those that wait for one-time EphIDs
        self.by_token: dict[bytes, C] = {}  # responders, by their resume token
        self.onetime: TokenTable[C] = TokenTable()
        self.incoming = IncomingConnections[C](max_incoming)
        # An index means something only at its own EphID. If it were honoured at any of ours,
        # a peer could test whether two EphIDs belong to one host.
        self.by_index: dict[tuple[bytes, int], C] = {}
        # By our EphID and the peer's address, once for each session and each handshake attempt.
        self.by_ends: dict[bytes, dict[Address, list[C]]] = {}

    def claim_index(self, local: Identity, connection: C) -> int:
        """Picks a random unused receiver index at this EphID, and maps it to the connection."""
        ephid = local.address.ephid
        index = secrets.randbits(32)
        while (ephid, index) in self.by_index:
            index = secrets.randbits(32)
        self.by_index[ephid, index] = connection
        return index

    def release_index(self, local: Identity, index: int) -> None:
        del self.by_index[local.address.ephid, index]

    def add_ends(self, local: Identity, peer: Address, connection: C) -> None:
        self.by_ends.setdefault(local.address.ephid, {}).setdefault(peer, []).append(connection)

    def remove_ends(self, local: Identity, peer: Address, connection: C) -> None:
        peers = self.by_ends[local.address.ephid]
        peers[peer].remove(connection)
        if not peers[peer]:
            del peers[peer]
        if not peers:
            del self.by_ends[local.address.ephid]
