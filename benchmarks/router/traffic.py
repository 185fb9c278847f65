"""Hosts behind the router, their flows, and the frames of those."""

import itertools
import secrets
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from apnactl.crypto.ephid import EPHID_SIZE, Kind
from apnactl.crypto.mac import HostKeys, MacAlgorithm, MacKey, with_hop_tag
from apnactl.router.layout import Side
from apnactl.store.records import Host, Revocation
from apnactl.transport.identity import Sender
from apnactl.transport.session_keys import padded_size
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import GRE_IN_UDP_PORT, encapsulate
from apnactl.wire.frames import FRAME_HEADER_SIZE
from apnactl.wire.packet import HEADER_SIZE, Address, PacketType
from benchmarks.router.feeder import Stream
from benchmarks.router.testbed import (
    AID,
    FIRST_HOST,
    FIRST_PEER,
    INSIDE,
    INSIDE_ADDRESS,
    OUTSIDE,
    RouterBed,
)

OUTER_SIZE = 46  # Ethernet, IPv4, UDP and GRE
# Frames that carry inner packets of 40, 576 and 1,380 bytes, whose IP headers are not sent.
IMIX = tuple(
    OUTER_SIZE + padded_size(FRAME_HEADER_SIZE + inner - ipv4.HEADER_SIZE)
    for inner, share in ((40, 7), (576, 4), (1380, 1))
    for _ in range(share)
)
HOSTS_PER_REVOCATION = 12  # about what `scale` has
_PORTS = 50000, GRE_IN_UDP_PORT


class Path(NamedTuple):
    name: str
    side: Side
    mac: MacAlgorithm


SIPHASH = Path("egress/siphash", Side.INSIDE, MacAlgorithm.SIPHASH)
DEFAULT = Path("egress/default", Side.INSIDE, MacAlgorithm.UMAC)
INGRESS = Path("ingress", Side.OUTSIDE, MacAlgorithm.SIPHASH)
PATHS = (DEFAULT, SIPHASH, INGRESS)


class Flow(NamedTuple):
    host: Host
    mac_key: MacKey
    local: Sender
    remote: Sender
    revoked: bytes | None  # another EphID of its host


class Traffic:
    """Flows whose frames bear one time, to which the router's clock is set before each run."""

    def __init__(self, bed: RouterBed, hids: Sequence[int]) -> None:
        """Makes hosts with one flow each, half of them with each MAC algorithm."""
        self.unix = int(time.time()) + 0.5
        self.expires = int(self.unix) + 3600
        self._issuer = bed.issuer
        self._peer_key = bed.add_peer(FIRST_PEER, prefers_udp=True).key_from_it
        half, now = len(hids) // 2, int(self.unix)
        self.flows = {
            mac: [self._flow(hids[first + n], first + n, mac) for n in range(half)]
            for mac, first in zip(MacAlgorithm, (0, half), strict=True)
        }
        everyone = [flow for flows in self.flows.values() for flow in flows]
        bed.store.put(
            *(flow.host for flow in everyone),
            *(
                Revocation(flow.revoked, flow.host.hid, self.expires, now, "operator")
                for flow in everyone
                if flow.revoked
            ),
        )
        bed.router.map_sync.catch_up(now)

    def stream(
        self, path: Path, size: int | Sequence[int], flows: Iterable[Flow], warm_up: int
    ) -> Stream:
        """`size` is that of every frame, or has one for each in turn."""
        sizes = itertools.cycle([size] if isinstance(size, int) else size)
        frames = ((self.frame(path, next(sizes), flow), "forwarded") for flow in flows)
        return Stream(path.side, warm_up, frames)

    def frame(self, path: Path, size: int, flow: Flow, age: int = 0) -> bytes:
        """Returns the flow's next frame."""
        payload, unix = bytes(size - OUTER_SIZE - HEADER_SIZE), self.unix - age
        if path.side is Side.INSIDE:
            packet = flow.local.packet(PacketType.DATA, flow.remote.address, payload, unix)
            outer = encapsulate(packet, flow.host.address, INSIDE_ADDRESS, _PORTS)
            return INSIDE.ethernet_in + outer.encode()
        packet = flow.remote.packet(PacketType.DATA, flow.local.address, payload, unix)
        outer = encapsulate(with_hop_tag(self._peer_key, packet), FIRST_PEER, AID, _PORTS)
        return OUTSIDE.ethernet_in + outer.encode()

    def ephid(self, hid: int, expires: int | None = None) -> bytes:
        return self._issuer.ephid(Kind.DATA, hid, expires or self.expires)

    def renewed(self, flow: Flow) -> Flow:
        """Returns the flow with a new EphID at each end."""
        return with_ephid(flow, self.ephid(flow.host.hid))._replace(remote=remote())

    def _flow(self, hid: int, number: int, mac: MacAlgorithm) -> Flow:
        k_ha, now = secrets.token_bytes(32), int(self.unix)
        host = Host(hid, str(number), k_ha, mac, FIRST_HOST + number, now, self.expires, _PORTS[0])
        key = HostKeys.derive(k_ha, mac).mac
        revoked = None if number % HOSTS_PER_REVOCATION else self.ephid(hid)
        return Flow(host, key, Sender(Address(AID, self.ephid(hid)), key), remote(), revoked)


def with_ephid(flow: Flow, ephid: bytes) -> Flow:
    return flow._replace(local=Sender(Address(AID, ephid), flow.mac_key))


def remote(aid: int = FIRST_PEER) -> Sender:
    """Returns a sender in another AS, whose MAC only that AS could check."""
    return Sender(Address(aid, secrets.token_bytes(EPHID_SIZE)), bytes(16))
