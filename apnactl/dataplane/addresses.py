"""The addresses by which local programs know APNA peers. They never go beyond the LAN."""

from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network

from apnactl.wire.ipv6 import is_v6


class AddressPlan:
    """Divides the host's IPv4 prefix, and maps each of its addresses to one of IPv6.

    The lower half is for this machine, its resolvers and names, and the upper half for callers. An
    IPv6 address holds its IPv4 counterpart in its last 32 bits.
    """

    def __init__(self, network: IPv4Network, network6: IPv6Network | None = None) -> None:
        first, size = int(network.network_address), network.num_addresses
        self.own, self.dns_service, self.resolver = range(first + 1, first + 4)
        self.for_names = range(first + 4, first + size // 2)
        self.resolvers = (self.dns_service, self.resolver)
        self.all = range(first, first + size)
        self.interfaces: list[IPv4Interface | IPv6Interface] = [
            IPv4Interface((self.own, network.prefixlen))
        ]
        self.has_v6 = network6 is not None
        self._prefix6 = int(network6.network_address) if network6 else 0
        if network6:
            self.interfaces.append(IPv6Interface((self.v6(self.own), network6.prefixlen)))
        self.for_callers = range(self.for_names.stop, first + size - 1)

    def v6(self, address: int) -> int:
        return self._prefix6 | address

    def v4(self, address: int) -> int:
        """Returns the IPv4 counterpart. A foreign IPv6 address gives a value outside all ranges."""
        return address ^ self._prefix6 if is_v6(address) else address
