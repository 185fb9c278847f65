"""The shipped XDP program beside the paper's router, on the same flows."""

import secrets
import statistics
import time
from collections.abc import Iterator
from typing import Literal, NamedTuple

from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.lab.testbed import (
    AID,
    FIRST_HOST,
    FIRST_PEER,
    INSIDE,
    INSIDE_ADDRESS,
    OUTSIDE,
    RouterBed,
    router_bed,
)
from apnactl.protocol.encapsulation import encapsulate
from apnactl.protocol.ephid import EphidCipher, Kind
from apnactl.protocol.identity import Sender
from apnactl.protocol.packet import HEADER_SIZE, Address, PacketType
from apnactl.protocol.tags import HostKeys, with_hop_tag
from apnactl.router.layout import Side
from apnactl.store.records import EphidKey, Place, Revocation
from benchmarks.feeder import Feeder
from benchmarks.paper_router import PaperRouter, paper_frame
from benchmarks.rows import Row

SIZES = (128, 256, 512, 1024, 1514)
FLOWS = 1024
HOSTS_PER_REVOCATION = 16
PASSES = 8  # over all flows in one sample, after one that warms the caches
_ROUNDS_PER_VARIANT = 5  # their frames are slow to make
_SIDES = (Side.INSIDE, Side.OUTSIDE)
_OVERHEAD = 38 + HEADER_SIZE


class _Case(NamedTuple):
    side: Side
    size: int
    # "new-ephid": no packet finds its EphID in the cache, or its run in the replay filter.
    # "cold": a system call for each packet, between which the CPU's caches go cold.
    variant: Literal["", "new-ephid", "cold"] = ""

    @property
    def direction(self) -> str:
        return "egress" if self.side is Side.INSIDE else "ingress"

    @property
    def name(self) -> str:
        path = "egress/siphash" if self.side is Side.INSIDE else "ingress"
        return f"{self.variant}/{path}/{self.size}".removeprefix("/")


class _Flow(NamedTuple):
    hid: int
    address: int
    mac_key: bytes
    local: Sender
    remote: Sender


def measure(rounds: int) -> list[Row]:
    """Each round takes every case and its baseline in turn.

    Other work on the machine only ever adds time, so each side's best round counts.
    """
    cases = [_Case(side, size) for side in _SIDES for size in SIZES]
    cases += [case._replace(variant="new-ephid") for case in cases]
    cases += [_Case(side, SIZES[0], "cold") for side in _SIDES]
    samples: dict[_Case, list[tuple[float, float]]] = {case: [] for case in cases}
    with router_bed() as bed:
        bench = _Bench(bed)
        for number in range(rounds):
            for case in cases:
                if not case.variant or number % _ROUNDS_PER_VARIANT == 0:
                    samples[case].append((bench.apna(case), bench.baseline(case.size)))
    return [
        Row(case.name, "ns/packet", min(ours for ours, _ in pairs), min(base for _, base in pairs))
        for case, pairs in samples.items()
    ]


class _Bench:
    def __init__(self, bed: RouterBed) -> None:
        self._bed = bed
        self._expires = int(time.time()) + 3600
        self._peer = bed.add_peer(FIRST_PEER)
        self._feeder = Feeder(frames=(1 + PASSES) * FLOWS, warm_up=FLOWS)
        key = bed.context.store.require(EphidKey, 0)
        self._paper = PaperRouter(EphidCipher(key.k_a, key.slot))
        self._flows = list(self._populate())
        self._paper_frames = {
            size: [paper_frame(f.local.address.ephid, f.mac_key, size) for f in self._flows]
            for size in SIZES
        }

    def apna(self, case: _Case) -> float:
        """Every packet is new, and the counters must show that every one was forwarded."""
        datapath = self._bed.router.datapath
        program, counter = datapath.programs[case.side], (case.direction, "forwarded")
        frames = [self._frame(case, flow) for _ in range(1 + PASSES) for flow in self._flows]
        before = datapath.counters()[counter]
        if case.variant == "cold":
            nanoseconds = statistics.fmean(program.run(frame).nanoseconds for frame in frames)
        else:
            nanoseconds = self._feeder.time(program, frames)
        _require_all(datapath.counters()[counter] - before, len(frames), "the XDP program")
        return nanoseconds

    def baseline(self, size: int) -> float:
        passes = [self._paper.forward(self._paper_frames[size]) for _ in range(1 + PASSES)]
        _require_all(sum(passed for passed, _ in passes), len(passes) * FLOWS, "the baseline")
        return statistics.fmean(nanoseconds for _, nanoseconds in passes[1:]) / FLOWS

    def _frame(self, case: _Case, flow: _Flow) -> bytes:
        if case.variant == "new-ephid":
            remote = Sender(Address(FIRST_PEER, secrets.token_bytes(16)), flow.mac_key)
            flow = flow._replace(local=self._sender(flow.hid, flow.mac_key), remote=remote)
        if case.side is Side.INSIDE:
            packet = _data(flow.local, flow.remote, case.size)
            return INSIDE.ethernet_in + encapsulate(packet, flow.address, INSIDE_ADDRESS).encode()
        packet = with_hop_tag(self._peer.key_from_it, _data(flow.remote, flow.local, case.size))
        return OUTSIDE.ethernet_in + encapsulate(packet, FIRST_PEER, AID).encode()

    def _sender(self, hid: int, mac_key: bytes) -> Sender:
        ephid = self._bed.context.issuer.ephid(Kind.DATA, hid, self._expires)
        return Sender(Address(AID, ephid), mac_key)

    def _populate(self) -> Iterator[_Flow]:
        """One host for each flow. Some also have an EphID that was revoked."""
        context, now = self._bed.context, int(time.time())
        with context.store.transaction():
            hosts = [context.admit(str(n), Place(FIRST_HOST + n), now) for n in range(FLOWS)]
        for number, host in enumerate(hosts):
            context.store.put(replace(host, lease_end=self._expires))
            mac_key = HostKeys.derive(host.k_ha).mac
            assert isinstance(mac_key, bytes)
            self._paper.add_host(host.hid, mac_key)
            if number % HOSTS_PER_REVOCATION == 0:
                revoked = self._sender(host.hid, mac_key).address.ephid
                context.store.put(Revocation(revoked, host.hid, self._expires, now, "operator"))
                self._paper.revoke(revoked)
            remote = Sender(Address(FIRST_PEER, secrets.token_bytes(16)), mac_key)
            yield _Flow(host.hid, host.address, mac_key, self._sender(host.hid, mac_key), remote)
        self._bed.router.follower.catch_up(now)


def _data(sender: Sender, receiver: Sender, frame_size: int) -> bytes:
    payload = b"\xa5" * (frame_size - _OVERHEAD)
    return sender.packet(PacketType.DATA, receiver.address, payload, time.time())


def _require_all(forwarded: int, sent: int, who: str) -> None:
    if forwarded != sent:
        raise UserError(f"{who} forwarded {forwarded} of {sent} packets", "Run the tests")
