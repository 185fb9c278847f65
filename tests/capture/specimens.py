"""Packets of every type, sound and damaged, and a way to run `decode` on them."""

import io
import json
import struct
from pathlib import Path

import typer
from typer.testing import CliRunner

from apnactl.capture.files import Writer
from apnactl.cli.decode import decode
from apnactl.wire.encapsulation import encapsulate, encapsulate6
from tests.capture.samples import FAR, NEAR, ethernet

ROOT = Path(__file__).parents[2]
VECTORS = json.loads((ROOT / "tests/vectors/wire.json").read_text())


def vector(group, name):
    return bytes.fromhex(VECTORS[group][name])


DATA = vector("packet", "between_ases")
QUOTE = vector("packet", "too_big")[8:]
CLIENT, SERVER = "3dc3a3626ca9b857400000018cce60cf", "1681117b9013869e40000004040f9cca"


def packet(kind, payload):
    return struct.pack("!BBH", 1, kind, 72 + len(payload)) + DATA[4:72] + payload


def icmp(kind, code, parameter, data=QUOTE):
    return packet(5, struct.pack("!BB2xI", kind, code, parameter) + data)


def frame(apna, ports=None, tags=""):
    return ethernet(encapsulate(apna, NEAR, FAR, ports), tags)


def frame6(apna, ports=(0xC123, 4754), tags=""):
    header = bytes.fromhex(f"020000000002 020000000001 {tags} 86dd")
    return header + encapsulate6(apna, 0x20010DB8 << 96 | 1, 0x20010DB8 << 96 | 2, ports)


def capture(frames, snap_length=None):
    file = io.BytesIO()
    writer = Writer(file)
    for data in frames:
        writer.write(1_800_000_000.25, data[:snap_length], len(data), "")
    return file.getvalue()


def invoke(*arguments, stdin=b""):
    app = typer.Typer()
    app.command()(decode)
    return CliRunner().invoke(app, list(map(str, arguments)), input=stdin)


def decoded(data):
    result = invoke("-", "--json", stdin=data)
    assert (result.exit_code, result.stderr) == (0, "")
    return json.loads(result.stdout)


def said(kind, code, meaning, parameter):
    names = "icmp_type", "icmp_code", "icmp_meaning", "icmp_parameter"
    return dict(zip(names, (kind, code, meaning, parameter), strict=True))


QUOTED = {
    "quoted_src_aid": "203.0.113.1",
    "quoted_dst_aid": "203.0.113.5",
    "quoted_src_ephid": CLIENT,
    "quoted_dst_ephid": SERVER,
}
SESSION = VECTORS["session"]

# Each packet, its type's name, and what its payload has in clear.
SOUND = [
    (packet(1, vector("session", "init")), "INIT", {"ephemeral": SESSION["init"][:64]}),
    (
        packet(2, vector("session", "resp")),
        "RESP",
        {"index": 0x11111111, "ephemeral": SESSION["resp"][8:72]},
    ),
    (packet(3, vector("session", "client_data_1")), "DATA", {"index": 0x22222222, "n": 1}),
    (packet(3, b"\xff" * 24), "DATA", {"index": 2**32 - 1, "n": 2**32 - 1}),
    (packet(4, vector("session", "client_data_ot_2")), "DATA_OT", {"token": "2fa78e5ef2cd914b"}),
    (icmp(8, 0, 7), "ICMP", said(8, 0, "echo", 7)),
    (icmp(0, 0, 7), "ICMP", said(0, 0, "echo_reply", 7)),
    (icmp(3, 1, 0), "ICMP", said(3, 1, "unreachable", 0) | QUOTED),
    (packet(5, vector("packet", "too_big")), "ICMP", said(3, 4, "too_big", 1300) | QUOTED),
    (
        icmp(11, 0, NEAR),
        "ICMP",
        said(11, 0, "time_exceeded", NEAR) | {"icmp_router": "192.0.2.1"} | QUOTED,
    ),
    (
        icmp(11, 0, 0, QUOTE[:56] + bytes.fromhex("20010db8" + "0" * 23 + "1")),
        "ICMP",
        said(11, 0, "time_exceeded", 0) | {"icmp_router6": "2001:db8::1"} | QUOTED,
    ),
    (icmp(42, 1, 9), "ICMP", said(42, 1, "unknown", 9)),
    (packet(6, vector("control", "issue")), "CTRL", {"nonce": "000102030405060708090a0b"}),
    (packet(200, b"new"), "unknown", {}),
]
MALFORMED = {
    "version 2 is unknown": b"\2" + DATA[1:],
    "the reserved bytes are not zero": DATA[:5] + b"\1" + DATA[6:],
    "1 bytes are too few for a header": DATA[:1],
    "71 bytes are too few for a header": DATA[:71],
    "the packet has 112 bytes but its header says 113": DATA[:-1],
    "the packet has 114 bytes but its header says 113": DATA + b"\0",
    "INIT needs 292 bytes of payload and has 291": packet(1, bytes(291)),
    "RESP needs 248 bytes of payload and has 247": packet(2, bytes(247)),
    "DATA needs 24 bytes of payload and has 0": packet(3, b""),
    "DATA_OT needs 24 bytes of payload and has 23": packet(4, bytes(23)),
    "ICMP needs 8 bytes of payload and has 1": packet(5, b"\3"),
    "CTRL needs 40 bytes of payload and has 39": packet(6, bytes(39)),
    "the ICMP error does not quote one header": icmp(3, 1, 0, QUOTE + b"\0"),
    "the echo has under 72 bytes of data": icmp(8, 0, 1, bytes(71)),
}
FIRST_FRAGMENT = ethernet(encapsulate(DATA[:84], NEAR, FAR)._replace(flags_and_offset=0x2000))
