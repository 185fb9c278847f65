"""The maps' keys and values, as `xdp/` declares them. A test checks that the two agree."""

import re
import sys
from enum import IntEnum
from functools import cache
from struct import Struct
from typing import Any

from apnactl.runtime.shipped import shipped

MAX_LENGTH = 3456  # of an APNA packet
MAX_PORTS = 32  # on each side
COUNTERS = 128
REPLAY_SET_SIZE = 64


class Layout:
    """A C struct, given as `struct` formats by field. A field that is left out is zero."""

    def __init__(self, **formats: str) -> None:
        self.fields = {name: Struct(form) for name, form in formats.items()}
        self.size = sum(field.size for field in self.fields.values())
        self._zeros = {name: bytes(field.size) for name, field in self.fields.items()}
        self._packers = {name: field.pack for name, field in self.fields.items()}

    def pack(self, **values: object) -> bytes:
        parts, packers = self._zeros.copy(), self._packers
        for name, value in values.items():
            parts[name] = packers[name](value)
        return b"".join(parts.values())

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
    lookup_ifindex="I",
    egress_window="I",
    ingress_window="I",
    max_lifetime="I",
    forward_until="I",
    registry_port="!H",
    unused="6s",
    ports=f"{2 * MAX_PORTS * 4}s",
)
AES_TABLES = Layout(mix="4096s", sbox="256s")
EPHID_KEY = Layout(encryption="176s", tag="176s", serial="I", oldest_layout="I")
HOST = Layout(
    mac_key="16s",
    down_key="16s",
    hid="I",
    lease_end="I",
    address="!I",
    udp_port="!H",
    has_revocations="B",
    is_behind_nat="B",
    umac_slot="I",
    unused="12s",
)
UMAC_KEY = Layout(nh="1040s", point="16s", factors="64s", mask="8s", pad="176s")
PAIR = Layout(source="16s", destination="16s", destination_aid="!I", unused="I")
PEER = Layout(key="16s", not_after="I", max_length="H", keysel="B", prefers_udp="B")
PEER_KEY_ID = Layout(aid="!I", keysel="I")
PEER_KEY = Layout(key="16s", not_after="I", unused="I")
NEIGHBOUR = Layout(ifindex="I", family="I", address="16s")
ICMP_REQUEST = Layout(type="I", parameter="I", header="72s")
SAMPLE = Layout(verdict="I", direction="I", ifindex="I", weight="I", length="I", frame="3520s")
WATCH = Layout(verdicts="16s", until="I", per_second="I")
COUNTER = Layout(packets="Q", bytes="Q")

DIRECTIONS = ("egress", "ingress")


class Side(IntEnum):
    INSIDE = 0
    OUTSIDE = 1
    BOTH = 2


def index(number: int) -> bytes:
    """Encodes the key of an array map."""
    return number.to_bytes(4, sys.byteorder)


def port_lists(sides: dict[int, Side]) -> bytes:
    """Encodes `settings.ports`, given the side of each interface index."""
    lists = (
        b"".join(index(port) for port in sides if sides[port] in (side, Side.BOTH))
        for side in (Side.INSIDE, Side.OUTSIDE)
    )
    return b"".join(ports.ljust(4 * MAX_PORTS, b"\0") for ports in lists)


@cache
def verdicts() -> list[str]:
    """Returns the names of the verdicts in their order, as read from the C source."""
    source = (shipped("xdp") / "verdict.h").read_text()
    (members,) = re.findall(r"enum verdict \{(.*?)\}", source, re.DOTALL)
    return re.findall(r"\w+", members.lower())
