"""The addresses under which local programs see the callers of a published name."""

from apnactl.base.clock import Now
from apnactl.base.rate_limit import RefusalCounter
from apnactl.transport.connection import Connection
from apnactl.transport.responder import Responder


class CallerAddresses(RefusalCounter):
    """Gives each incoming connection an address, which is its own unless all are in use.

    Then connections share addresses, as behind a NAT, so that only `max_flows` limits their number.
    """

    def __init__(self, addresses: range) -> None:
        self._addresses = addresses
        self._is_used = bytearray(len(addresses))
        self._next = 0
        self._by_connection: dict[Connection, int] = {}
        self._by_address: dict[int, list[Responder]] = {}

    def __len__(self) -> int:
        return len(self._by_address)

    def connection_at(self, address: int) -> Responder | None:
        """Returns the connection that has had the address for longest."""
        return self._by_address[address][0] if address in self._by_address else None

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
                self._is_used[address - self._addresses.start] = False

    def _allocate(self) -> int:
        """Allocates round robin, so that an address stays unused for as long as possible."""
        at = self._next
        if len(self._by_address) < len(self._addresses):
            at = self._is_used.find(0, at)
            at = at if at >= 0 else self._is_used.find(0)
        self._is_used[at] = True
        self._next = (at + 1) % len(self._addresses)
        return self._addresses[at]
