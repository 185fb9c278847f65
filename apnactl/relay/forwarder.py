"""An access point's fast path, which relays the DATA packets of EphIDs that it has a route for.

It is built of the same parts as a host's forwarder, and likewise returns whatever it cannot finish.
"""

from collections.abc import Callable

from apnactl._speedups import has_speedup
from apnactl.base.clock import Now
from apnactl.crypto.mac import MacKey, has_valid_mac, with_hop_tag
from apnactl.dataplane.link import Link, data_packet_in, time_is_within
from apnactl.linux import datagrams
from apnactl.linux.datagrams import Source
from apnactl.transport.replay import CounterWindow
from apnactl.transport.signer import Signer
from apnactl.wire.packet import Address, Packet

# The number of packets that were relayed, their bytes, and the datagrams that are left.
Outcome = tuple[int, int, list[tuple[bytes, Source]]]


@has_speedup
class Route:
    """Joins one EphID's client to the uplink that the EphID belongs to, between two Unix times."""

    def __init__(
        self,
        address: Address,
        client: tuple[Link, MacKey, CounterWindow],
        uplink: tuple[Link, Signer],
        valid: tuple[float, float],
        /,
    ) -> None:
        # All attributes are internal.
        self.address = address
        self.client, self.client_mac_key, self.window = client
        self.uplink, self.signer = uplink
        self.not_before, self.until = valid
        self.destination, self.cursor = b"", 0


@has_speedup
class RelayForwarder:
    def __init__(self) -> None:
        self._routes: dict[Address, Route] = {}

    def add(self, route: Route, /) -> None:
        self._routes[route.address] = route

    def clear(self) -> None:
        self._routes.clear()

    def from_clients(self, fd: int, is_raw: bool, now: Now, time_window: int, /) -> Outcome:
        """Checks clients' packets as a router would, and sends them on with our own MAC."""

        def relay(data: bytes, source: Source) -> bool:
            packet = Packet.decode(data)
            route = self._routes.get(packet.source)
            if not (
                route
                and time_is_within(data, now.unix, time_window)
                and now.unix < route.until
                and source[0] == route.client.peer[0]
                and packet.time >= route.not_before
                and has_valid_mac(route.client_mac_key, data)
                and route.window.accept_counter(packet.ctr)
            ):
                return False
            if packet.destination.ephid != route.destination:  # no two peers share a block
                route.destination, route.cursor = packet.destination.ephid, 0
            unix = now.monotonic + route.uplink.clock_offset
            signed, route.cursor = route.signer.sign_from(route.cursor, data, unix)
            route.uplink.send([signed], True, now.monotonic)
            return True

        return _relay_each(fd, is_raw, relay)

    def from_uplink(self, fd: int, is_raw: bool, now: Now, uplink: Link, /) -> Outcome:
        """Delivers a provider's packets to their clients, with each client's hop tag."""

        def relay(data: bytes, source: Source) -> bool:
            route = self._routes.get(Packet.decode(data).destination)
            is_open = route and route.uplink is uplink and now.unix < route.until
            if not (route and is_open and uplink.has_brought(data, now.monotonic)):
                return False
            route.client.send([with_hop_tag(route.client.tag_key, data)], True, now.monotonic)
            return True

        return _relay_each(fd, is_raw, relay)


def _relay_each(fd: int, is_raw: bool, relay: Callable[[bytes, Source], bool]) -> Outcome:
    packets, size, left = 0, 0, []
    for datagram, source in datagrams.receive(fd, is_raw):
        if (packet := data_packet_in(datagram)) and relay(packet, source):
            packets, size = packets + 1, size + len(datagram)
        else:
            left.append((datagram, source))
    return packets, size, left
