import json

import pytest

from tests.capture.samples import OTHER, ethernet, run
from tests.capture.specimens import (
    CLIENT,
    DATA,
    FIRST_FRAGMENT,
    MALFORMED,
    ROOT,
    SOUND,
    capture,
    decoded,
    frame,
    frame6,
    icmp,
)

pytestmark = pytest.mark.system

SCRIPT = ROOT / "deploy/wireshark/apna.lua"
FORMS = [None, (0xC123, 4754), (0xC123, 40000)]
OUTER = {
    "frame": "frame.number",
    "outer_src": "ip.src",
    "outer_dst": "ip.dst",
    "src_port": "udp.srcport",
    "dst_port": "udp.dstport",
    "vlans": "vlan.id",
    "problems": "_ws.expert.message",
}


def dissected(data, fields, *options):
    wanted = [f"-e{name}" for name in fields]
    text = run("tshark", f"-Xlua_script:{SCRIPT}", "-nr-", "-Tjson", *wanted, *options, stdin=data)
    return [packet["_source"]["layers"] for packet in json.loads(text)]


def column(data, name, *options):
    return [row[name][0] for row in dissected(data, [name], *options)]


def as_tshark_has_it(packet):
    row = {}
    for name, value in packet.items():
        if name in ("captured_at", "encapsulation") or value == []:
            continue
        form = {"reserved": "{:#06x}", "keysel": "{:#04x}"}.get(name, "{}")
        values = value if isinstance(value, list) else [value]
        row[OUTER.get(name, f"apna.{name}")] = [form.format(item) for item in values]
    return row


def assert_agrees_with_decode(data, count, *options):
    expected = list(map(as_tshark_has_it, decoded(data)))
    assert len(expected) == count
    fields = {*OUTER.values(), *(name for row in expected for name in row)}
    assert dissected(data, fields, *options) == expected


def test_the_dissector_agrees_with_decode_on_every_type_in_every_form():
    frames = [frame(apna, ports, "8100 0005") for apna, _, _ in SOUND for ports in FORMS]
    assert_agrees_with_decode(capture(frames), len(frames))


def test_the_dissector_agrees_with_decode_in_ipv6_whole_or_cut(monkeypatch):
    monkeypatch.setitem(OUTER, "outer_src", "ipv6.src")
    monkeypatch.setitem(OUTER, "outer_dst", "ipv6.dst")
    frames = [frame6(apna, ports, "8100 0005") for apna, _, _ in SOUND for ports in FORMS[1:]]
    data = capture(frames) + capture(frames, -7)
    assert_agrees_with_decode(data, 2 * len(frames), "-oudp.check_checksum:TRUE")


def test_the_dissector_agrees_with_decode_on_malformed_packets():
    frames = [frame(apna, ports) for apna in MALFORMED.values() for ports in FORMS]
    assert_agrees_with_decode(capture(frames), len(frames))


def test_the_dissector_agrees_with_decode_wherever_a_packet_is_cut():
    parts = [
        capture([frame(apna, ports)], -lost)
        for apna, _, _ in SOUND
        for ports in FORMS[::2]
        for lost in range(max(len(apna) - 152, 1), len(apna))
    ]
    assert_agrees_with_decode(b"".join(parts), len(parts))


def test_the_dissector_agrees_with_decode_on_a_first_fragment():
    assert_agrees_with_decode(capture([FIRST_FRAGMENT]), 1, "-oip.defragment:FALSE")


def test_the_info_column_sums_a_packet_up():
    ends = "203.0.113.1/3dc3a362 > 203.0.113.5/1681117b"
    data = capture(map(frame, [DATA, icmp(3, 4, 1300), DATA[:20]])) + capture([frame(DATA)], 110)
    assert column(data, "_ws.col.Info") == [
        f"DATA {ends} index=572662306 n=0",
        f"ICMP {ends} too_big",
        "DATA [malformed]",
        f"DATA {ends} [cut off]",
    ]


def test_filters_find_either_end_and_each_kind_of_problem():
    swapped = DATA[:24] + DATA[40:56] + DATA[24:40] + DATA[56:]
    stranger = DATA[:24] + bytes(32) + DATA[56:]
    data = capture(map(frame, [DATA, swapped, stranger, DATA[:9]])) + capture([frame(DATA)], 50)
    either = f"apna.ephid == {bytes.fromhex(CLIENT).hex(':')} && apna.aid == 203.0.113.5"
    filters = [either, "apna.malformed", "apna.cut_off"]
    found = [column(data, "frame.number", f"-Y{text}") for text in filters]
    assert found == [["1", "2"], ["4"], ["5"]]


def test_other_udp_is_left_alone():
    other = OTHER._replace(payload=bytes.fromhex("c123 9c40 000d 0000") + b"hello")
    data = capture([ethernet(other), frame(DATA, FORMS[2])])
    assert column(data, "_ws.col.Protocol") == ["UDP", "APNA"]
