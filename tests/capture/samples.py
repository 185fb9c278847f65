"""Traffic to capture, and the files that no tool on a little-endian machine will write."""

import io
import struct
import subprocess

from apnactl.capture.files import read_frames
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import encapsulate
from apnactl.wire.packet import Address, Packet
from tests.support.labs import tool

NEAR, FAR = 0xC0000201, 0xC0000202
PACKET = Packet(3, Address(NEAR, b"s" * 16), Address(FAR, b"d" * 16), bytes(range(101)), 7, 9)
APNA = PACKET.encode()
IN_GRE = encapsulate(APNA, NEAR, FAR)
IN_UDP = encapsulate(APNA, NEAR, FAR, (0xC123, 4754))
TO_HOST = encapsulate(APNA, NEAR, FAR, (0xC123, 40000))
OTHER = ipv4.Datagram(NEAR, FAR, ipv4.UDP, struct.pack("!4H", 1, 4754, 13, 0) + b"hello")
DATAGRAMS = [IN_GRE, OTHER, IN_UDP, TO_HOST]


def ethernet(datagram, tags=""):
    return bytes.fromhex(f"020000000002 020000000001 {tags} 0800") + datagram.encode()


FRAMES = [*map(ethernet, DATAGRAMS[:-1]), ethernet(TO_HOST, "8100 a005")]


def read(data):
    return list(read_frames(io.BytesIO(data), "x.cap"))


def run(name, *arguments, stdin=b""):
    command = [tool(name), *map(str, arguments)]
    return subprocess.run(command, input=stdin, capture_output=True, check=True).stdout


def tshark(data, *fields):
    text = run("tshark", "-nr-", "-Tfields", *(f"-eframe.{name}" for name in fields), stdin=data)
    return [line.split("\t") for line in text.decode().splitlines()]


def block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(f"{order}I", len(body) + 12)
    return struct.pack(f"{order}I", kind) + size + body + size


def section(order="<", major=1):
    return block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, major, 0, -1), order)


def interface(*options, order="<", link_type=1, snap_length=0):
    body = struct.pack(f"{order}H2xI", link_type, snap_length)
    for code, value in options:
        body += struct.pack(f"{order}HH", code, len(value)) + value + bytes(-len(value) % 4)
    return block(1, body, order)


def enhanced(data, ticks=0, index=0, order="<"):
    fields = index, *divmod(ticks, 1 << 32), len(data), len(data)
    return block(6, struct.pack(f"{order}5I", *fields) + data, order)
