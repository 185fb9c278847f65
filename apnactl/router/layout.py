"""The maps' keys and values, as `xdp/` declares them. A test checks that the two agree."""

import re
import sys
from enum import IntEnum
from functools import cache
from struct import Struct
from typing import Any

from apnactl.runtime.shipped import shipped

MAX_LENGTH = 3456  # of an APNA packet
MAX_PORTS = 65536
UNTAGGED_PORTS = 256
COUNTERS = 128
REPLAY_SET_SIZE = 64
TIME_SIZE = 4
HAS_REVOCATIONS, HAS_BLOCKS, HAS_LIMIT = 1, 2, 4  # a host's flags
IS_BLOCKED_CALL = 1


class Layout:
    """A C struct, given as `struct` formats by field. A field that is left out is zero."""

    def __init__(self, **formats: str) -> None:
        self.fields = {name: Struct(form) for name, form in formats.items()}
        self.size = sum(field.size for field in self.fields.values())
        # It is faster than `pack`, but takes every field in order, and swaps no bytes.
        self.native = Struct("=" + "".join(formats.values()).replace("!", ""))
        self._zeros = {name: bytes(field.size) for name, field in self.fields.items()}
        self._packers = {name: field.pack for name, field in self.fields.items()}

    def pack(self, **values: object) -> bytes:
        parts, packers = self._zeros.copy(), self._packers
        for name, value in values.items():
            parts[name] = packers[name](value)
        return b"".join(parts.values())

    def slice_of(self, name: str) -> slice:
        before = list(self.fields)[: list(self.fields).index(name)]
        start = sum(self.fields[it].size for it in before)
        return slice(start, start + self.fields[name].size)

    def unpack(self, data: bytes, offset: int = 0) -> dict[str, Any]:
        values = {}
        for name, field in self.fields.items():
            (values[name],) = field.unpack_from(data, offset)
            offset += field.size
        return values


SETTINGS = Layout(
    clock_offset="q",
    replay_key="16s",
    aid="!I",  # it must stay here: every version reads it to tell whose program this is
    inside_address="!I",
    aa_hid="I",
    spare_aa_hid="I",
    egress_window="I",
    ingress_window="I",
    max_lifetime="I",
    forward_until="I",  # and so must this, by which a later version stops the program
    registry_port="!H",
    routed_ports="H",
    alive_until="I",
    inside_address6="16s",
    outside_address6="16s",
    inside_lookup="I",
    outside_lookup="I",
    service_address="!I",
    service_ifindex="I",
    detour="!I",
    always_detours="I",
    census_until="8s",
)
AES_TABLES = Layout(mix="4096s", sbox="256s")
EPHID_KEY = Layout(encryption="176s", tag="176s", serial="I", oldest_layout="I")
HOST = Layout(
    mac_key="16s",
    down_key="16s",
    hid="I",
    lease_end="I",
    address="16s",
    udp_port="!H",
    flags="B",
    is_behind_nat="B",
    umac_slot="I",
)
UMAC_KEY = Layout(nh="1040s", point="16s", factors="64s", mask="8s", pad="176s")
PAIR = Layout(source="16s", destination="16s", destination_aid="!I", unused="I")
CALL = Layout(destination="16s", destination_aid="!I", hid="I")
BLOCK = Layout(until="I", id="I", refusals="8s")
PASS = Layout(source="16s", block_id="I", unused="I")
METER = Layout(used_until="Q", megabits="I", unused="I")
COUNTED = Layout(who="I", direction="I")
PEER = Layout(
    key="16s",
    not_after="I",
    max_length="H",
    keysel="B",
    prefers_udp="B",
    address="16s",
    origin="I",
    marked_span="I",
)
PEER_KEY_ID = Layout(aid="!I", keysel="I")
PEER_KEY = Layout(key="16s", not_after="I", origin="I")
NEIGHBOUR = Layout(ifindex="I", family="I", address="16s")
WAY_IN = Layout(ifindex="I", vlans="I")
UNTAGGED_PORT = Layout(ifindex="I", side="I")
WAY_OUT = Layout(ifindex="I", relayed_to="I", vlans="8s", mtu="H", side="H")
ENCAP = Layout(
    destination="16s",
    source_port="!H",
    udp_port="!H",
    side="B",
    ttl="B",
    may_detour="B",
    nat_source="B",
    id="I",
    padding="I",
)
PROBE = Layout(encap="32s", neighbour="24s", verdict="I", unused="I")
ICMP_REQUEST = Layout(type="I", parameter="I", header="72s")
SAMPLE = Layout(verdict="I", direction="I", ifindex="I", weight="I", length="I", frame="3536s")
WATCH = Layout(verdicts="16s", until="I", per_second="I")
COUNTER = Layout(packets="Q", bytes="Q")
TRACING = Layout(
    router_id="I", relay_id="I", device_ifindex="I", device_program="I", program_aux="I", aux_id="I"
)
BATCH = Layout(total="32s", own="32s")
DEVICE_LOSS = Layout(frames="Q", error="Q")

DIRECTIONS = ("egress", "ingress")


class Side(IntEnum):
    INSIDE = 0
    OUTSIDE = 1
    BOTH = 2
    NEITHER = 3

    def faces(self, side: "Side") -> bool:
        return self in (side, Side.BOTH)


def index(number: int) -> bytes:
    """Encodes the key of an array map."""
    return number.to_bytes(4, sys.byteorder)


def pack_address(address: int) -> bytes:
    """Encodes an underlay address. One of 2**32 or more is IPv6."""
    return address.to_bytes(16)


def unpack_address(packed: bytes) -> int:
    return int.from_bytes(packed)


@cache
def verdicts() -> list[str]:
    """Returns the names of the verdicts in their order, as read from the C source."""
    source = (shipped("xdp") / "verdict.h").read_text()
    (members,) = re.findall(r"enum verdict \{(.*?)\}", source, re.DOTALL)
    return re.findall(r"\w+", members.lower())
