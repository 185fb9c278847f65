"""Sending each packet from its own one-time EphID, so that observers cannot link the packets.

The side that wants this sends a token key, and offers one-time EphIDs at which it can be answered.
The other side replies with its own token key. It sends from one-time EphIDs only if it is
configured to do so itself.
"""

import secrets
from struct import Struct
from typing import Generic, NamedTuple, Protocol, TypeVar

from apnactl.base import limits
from apnactl.base.clock import Now, seconds_until, wire_time
from apnactl.base.reader import Reader
from apnactl.errors import Drop, ProtocolError
from apnactl.transport.identity import Sender
from apnactl.transport.session import Session
from apnactl.transport.tokens import TOKEN_KEY_SIZE, TokenKey, TokenWindow
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.packet import Address, Packet, PacketType

_OFFER = Struct("!16sI")
_OFFERED_AT_ONCE = 32
_MIN_LIFE = 2  # seconds that an offered EphID must have left

C = TypeVar("C")


class OneTimeEphid(NamedTuple):
    sender: Sender
    expires: int


class EphidSupply(Protocol):
    """A source of one-time EphIDs. `take` returns None while it has none."""

    def take(self) -> OneTimeEphid | None: ...


class TokenTable(Generic[C]):
    """Maps each token that an endpoint expects to its connection, session and packet number."""

    def __init__(self) -> None:
        self.tokens: dict[bytes, tuple[tuple[C, Session], int]] = {}
        self.windows: dict[Session, TokenWindow[tuple[C, Session]]] = {}

    def open(self, connection: C, session: Session) -> bytes:
        """Starts to expect tokens for the session, and returns the token key for the peer."""
        if session not in self.windows:
            if len(self.windows) >= limits.MAX_TOKEN_WINDOWS:
                raise ProtocolError(
                    "there is no room for another session's tokens", Drop.TABLE_FULL
                )
            key = TokenKey(secrets.token_bytes(TOKEN_KEY_SIZE))
            self.windows[session] = TokenWindow(key, self.tokens, (connection, session))
            self.advance(session)
        return self.windows[session].key.key

    def advance(self, session: Session) -> None:
        """Moves the session's window of tokens to the highest packet number received."""
        if window := self.windows.get(session):
            window.centre_on(session.highest_received)

    def close(self, session: Session) -> None:
        if window := self.windows.pop(session, None):
            window.close()


class OneTimeEphids:
    """The one-time EphIDs of one connection, ours and the peer's."""

    def __init__(self, supply: EphidSupply | None) -> None:
        self.supply = supply
        self._offered: dict[bytes, None] = {}
        self._destinations: list[tuple[bytes, int]] = []  # an empty deque takes ten times more
        self._used_since_offer = 0

    def offer(self, now: Now) -> list[Frame]:
        """Returns an EPHIDS frame with fresh EphIDs of ours, or no frame if we have none.

        They are offered for a session's life, since their true expiry shows when we fetched them.
        """
        if self.supply is None:
            return []
        offers: list[bytes] = []
        while len(offers) < _OFFERED_AT_ONCE and (spare := self.supply.take()):
            self._offered[spare.sender.address.ephid] = None
            left = min(seconds_until(spare.expires, now.unix), limits.REJECT_AFTER)
            offers.append(_OFFER.pack(spare.sender.address.ephid, wire_time(now.unix + left)))
        while len(self._offered) > limits.MAX_OFFERED_EPHIDS:
            del self._offered[next(iter(self._offered))]
        return [Frame(FrameType.EPHIDS, 0, b"".join(offers))] if offers else []

    def take_offer(self, frame: Frame) -> None:
        chunks = Reader(frame.body, "list of EphIDs").chunks(_OFFER.size)
        self._destinations.extend(map(_OFFER.unpack, chunks))
        del self._destinations[: -limits.MAX_OFFERED_EPHIDS]

    def packet(self, session: Session, frames: bytes, now: Now) -> bytes | None:
        """Builds a DATA_OT packet, or returns None while we have no EphID to send it from."""
        source = self.supply.take() if self.supply is not None else None
        if source is None:
            return None
        destination = self._destination(session, now)
        payload = session.seal_once(frames, source.sender.address, destination)
        return source.sender.packet(PacketType.DATA_OT, destination, payload, now.unix)

    def check_ephids(self, session: Session, packet: Packet) -> None:
        is_ours = (
            packet.destination == session.local.address or packet.destination.ephid in self._offered
        )
        if packet.source.aid != session.peer_address.aid or not is_ours:
            raise ProtocolError("the packet's EphIDs are not its session's", Drop.NO_SESSION)

    def received_at(self, ephid: bytes, now: Now) -> list[Frame]:
        """Notes a packet to this EphID, and returns a new offer if the peer is running low."""
        if ephid not in self._offered:
            return []
        self._used_since_offer += 1
        if self._used_since_offer < _OFFERED_AT_ONCE // 2:
            return []
        self._used_since_offer -= _OFFERED_AT_ONCE
        return self.offer(now)

    def _destination(self, session: Session, now: Now) -> Address:
        while self._destinations:
            ephid, expires = self._destinations.pop(0)
            if seconds_until(expires, now.unix) > _MIN_LIFE:
                return Address(session.peer_address.aid, ephid)
        return session.peer_address
