"""The addresses under which local programs see the callers of a published name."""

import secrets
from collections.abc import Iterable, Sequence

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RefusalCounter
from apnactl.transport.connection import Connection
from apnactl.transport.responder import Responder

_FREE, _USED, _RESTING = range(3)


class CallerAddresses(RefusalCounter):
    """Gives each incoming connection an address, which is its own unless all are in use.

    Then connections share addresses, as behind a NAT, so that only `max_flows` limits their number.
    An address rests for half a round after its use, so that a log line seldom fits two callers.
    """

    def __init__(self, addresses: range) -> None:
        self._addresses = addresses
        self._states = bytearray(len(addresses))
        self._next = 0
        self._by_connection: dict[Connection, int] = {}
        self._by_address: dict[int, list[Responder]] = {}

    def __len__(self) -> int:
        return len(self._by_address)

    def connections_at(self, address: int) -> Sequence[Responder]:
        """Returns the connections that have the address, starting with the oldest."""
        return self._by_address.get(address, ())

    def address_of(self, connection: Responder, now: Now) -> int:
        if connection not in self._by_connection:
            if len(self._by_address) == len(self._addresses):
                connection.displace_idle(now)
            address = self._by_connection[connection] = self._allocate()
            self._by_address.setdefault(address, []).append(connection)
        return self._by_connection[connection]

    def release(self, connection: Connection) -> None:
        if isinstance(connection, Responder) and connection in self._by_connection:
            address = self._by_connection.pop(connection)
            self._by_address[address].remove(connection)
            if not self._by_address[address]:
                del self._by_address[address]
                at, size = address - self._addresses.start, len(self._addresses)
                self._states[at] = _RESTING if (at - self._next) % size < size // 2 else _FREE

    def resume(self, recent: Iterable[int]) -> None:
        """Lets the addresses rest that an earlier run gave out, which come latest first.

        Those of its last moments may be unknown, so a random stretch after them is left out too.
        """
        size = len(self._addresses)
        known = [it - self._addresses.start for it in recent if it in self._addresses]
        known = list(dict.fromkeys(known))[: size // 2]
        for at in known:
            self._states[at] = _RESTING
        skipped = size // 16 + secrets.randbelow(size // 8 + 1)
        self._next = (known[0] + skipped) % size if known else secrets.randbelow(size)

    def _allocate(self) -> int:
        """Allocates round robin, so that an address stays unused for as long as possible."""
        at = self._next
        if len(self._by_address) < len(self._addresses):
            while (at := self._states.find(_FREE, self._next)) < 0:
                self._pass_over(len(self._states))
            self._pass_over(at)
        self._states[at] = _USED
        self._next = (at + 1) % len(self._addresses)
        return self._addresses[at]

    def _pass_over(self, end: int) -> None:
        """Moves on to `end`, and frees the resting addresses on the way for the next round."""
        if end > self._next:
            passed = slice(self._next, end)
            self._states[passed] = self._states[passed].replace(bytes([_RESTING]), bytes([_FREE]))
        self._next = end % len(self._states)
