"""The addresses by which local programs know APNA peers. They never leave the machine."""

from collections.abc import Container
from ipaddress import IPv4Interface, IPv4Network


class AddressPlan:
    """The first is our own. The rest of the lower half is for names, and the upper for callers."""

    def __init__(self, network: IPv4Network) -> None:
        first, size = int(network.network_address), network.num_addresses
        self.own = first + 1
        self.interface = IPv4Interface((self.own, network.prefixlen))
        self.for_names = range(first + 2, first + size // 2)
        self._for_callers = range(first + size // 2, first + size - 1)
        self._next = 0

    def for_caller(self, in_use: Container[int]) -> int | None:
        """In turn, so that an address rests as long as it can before it means someone else."""
        for _ in self._for_callers:
            address = self._for_callers[self._next]
            self._next = (self._next + 1) % len(self._for_callers)
            if address not in in_use:
                return address
        return None
