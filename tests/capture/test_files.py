import gzip
import io
import os
import struct
import tracemalloc
import zlib
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apnactl.capture.files import CutShortError, Frame, Writer, read_frames
from apnactl.capture.packets import find_apna
from apnactl.errors import UserError
from tests.capture.samples import FRAMES, block, enhanced, interface, read, run, section, tshark

pytestmark = pytest.mark.system

START = section() + interface()
PCAP = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 0, 1)


def assert_agrees_with_tshark(data):
    rows = tshark(data, "number", "time_epoch", "cap_len", "len")
    expected = [(int(n), float(time or 0), int(kept), int(size)) for n, time, kept, size in rows]
    assert [(f.number, f.time, len(f.data), f.length) for f in read(data)] == expected


def until_cut(data):
    frames = []
    try:
        for frame in read_frames(io.BytesIO(data), "x.cap"):
            frames.append(frame)
    except CutShortError as error:
        return frames, error.cause
    return frames, None


@pytest.mark.parametrize("name", ["tcpdump", "tcpdump-nano", "dumpcap"])
def test_a_capture_holds_the_frames_that_were_sent(captures, name):
    assert [(f.link_type, f.data) for f in read(captures[name])] == [(1, f) for f in FRAMES]
    assert_agrees_with_tshark(captures[name])


@pytest.mark.parametrize("form", ["pcapng", "nsecpcap", "pcap"])
def test_editcap_changes_no_frame(captures, form):
    converted = run("editcap", "-F", form, "-", "-", stdin=captures["tcpdump"])
    assert read(converted) == read(captures["tcpdump"])


def test_merged_interfaces_and_joined_sections_keep_their_link_types_and_clocks(captures, tmp_path):
    names = ["tcpdump-tun", "tcpdump-nano", "tcpdump-snapped"]
    for name in names:
        (tmp_path / name).write_bytes(captures[name])
    merged = run("mergecap", "-a", "-w", "-", *(tmp_path / name for name in names))
    parts = [frame for name in [*names, "dumpcap-both"] for frame in read(captures[name])]
    expected = [frame._replace(number=number) for number, frame in enumerate(parts, 1)]
    assert read(merged + captures["dumpcap-both"]) == expected


@pytest.mark.parametrize(("magic", "ticks"), [(0xA1B2C3D4, 250_000), (0xA1B23C4D, 250_000_000)])
def test_big_endian_pcap_is_read(magic, ticks):
    with_fcs = 0x24000001
    data = struct.pack(">IHH8xII4I", magic, 2, 4, 60, with_fcs, 9, ticks, 60, 99) + FRAMES[0][:60]
    assert read(data) == [Frame(1, 9.25, 1, FRAMES[0][:60], 99)]
    assert_agrees_with_tshark(data)


def every_block(order):
    offset = struct.pack(f"{order}q", -100)
    return b"".join([
        section(order),
        interface(order=order, snap_length=61),
        interface((2, b"odd"), (9, b"\x8a"), (14, offset), (0, b""), order=order, link_type=101),
        block(0x7777, bytes(70_000), order),
        enhanced(b"abc", (5 << 32) + 512, 1, order),
        block(3, struct.pack(f"{order}I", 99) + FRAMES[0][:61], order),
        block(2, struct.pack(f"{order}HH4I", 0, 7, 0, 1_500_000, 5, 50) + b"older", order),
    ])  # fmt: skip


def test_every_kind_of_block_is_read_in_sections_of_either_byte_order():
    expected = [
        ((5 << 22) - 99.5, 101, b"abc", 3),
        (0, 1, FRAMES[0][:61], 99),
        (1.5, 1, b"older", 50),
    ]
    data = every_block(">") + every_block("<")
    assert read(data) == [Frame(n, *fields) for n, fields in enumerate(expected * 2, 1)]
    assert_agrees_with_tshark(data)


@pytest.mark.parametrize("name", ["tcpdump", "dumpcap"])
def test_gzip_is_read_in_several_members_and_with_padding(captures, name):
    data = captures[name]
    assert read(run("gzip", stdin=data)) == read(data)
    assert read(gzip.compress(data[:99]) + gzip.compress(data[99:]) + bytes(9)) == read(data)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_may_arrive_a_byte_at_a_time(pack):
    class Trickle(io.BytesIO):
        def read1(self, size):
            return super().read1(1)

    assert list(read_frames(Trickle(pack(every_block("<"))), "-")) == read(every_block("<"))


@pytest.mark.parametrize("buffering", [0, -1])
def test_a_frame_comes_out_of_a_pipe_as_soon_as_it_is_written(buffering):
    out, into = os.pipe()
    with os.fdopen(out, "rb", buffering) as reading, os.fdopen(into, "wb") as writing:
        writer, frames = Writer(writing), read_frames(reading, "-")
        for number, data in enumerate(FRAMES, 1):
            writer.write(number / 4, data, 999, "note")
            assert next(frames) == Frame(number, number / 4, 1, data, 999)


@pytest.mark.parametrize("data", [b"a", bytes(4 << 20)], ids=["small", "highly compressed"])
def test_a_gzipped_frame_comes_out_of_a_pipe_as_soon_as_it_is_flushed(data):
    out, into = os.pipe()
    with os.fdopen(out, "rb") as reading, os.fdopen(into, "wb", 0) as writing:
        packer = zlib.compressobj(wbits=31)
        writing.write(packer.compress(START + enhanced(data)) + packer.flush(zlib.Z_SYNC_FLUSH))
        assert next(read_frames(reading, "-")) == Frame(1, 0, 1, data, len(data))


@pytest.mark.parametrize(
    "parts",
    [
        [PCAP, b"", *(struct.pack("<8xII", len(f), len(f)) + f for f in FRAMES)],
        [section(), interface(), *map(enhanced, FRAMES)],
    ],
    ids=["pcap", "pcapng"],
)
def test_a_file_cut_anywhere_yields_its_whole_frames_and_then_says_so(parts):
    data = b"".join(parts)
    ends = [len(b"".join(parts[: count + 1])) for count in range(len(parts))]
    for size in range(1, len(data) + 1):
        whole = read(data)[: sum(end <= size for end in ends[2:])]
        assert until_cut(data[:size]) == (whole, None if size in ends else "x.cap is cut short")


def test_gzip_cut_anywhere_yields_the_frames_that_can_be_unpacked(captures):
    data = gzip.compress(captures["tcpdump"])
    for size in range(2, len(data)):
        unpacked = zlib.decompressobj(31).decompress(data[:size])
        whole = until_cut(unpacked)[0] if unpacked else []
        assert until_cut(data[:size]) == (whole, "x.cap is cut short")


DAMAGED = {
    "it claims to be pcap 3.4": PCAP[:4] + b"\3" + PCAP[5:],
    "it claims to be pcapng 2.0": section(major=2),
    "a section has no byte order": START[:8] + bytes(20),
    "a block claims 8 bytes": START + struct.pack("<3I", 6, 8, 8),
    "a block claims 13 bytes": START + struct.pack("<3I", 6, 13, 13),
    "a block's two lengths differ": START[:-4] + bytes(4),
    "a block's fields do not fit their lengths": section() + interface((9, b"")),
    "a packet is from interface 0, which is not described": START + section() + enhanced(b""),
    "a packet is longer than its block": START + block(6, struct.pack("<12xII", 1, 1)),
    "a packet's time is not in the years 1 to 9999": START + enhanced(b"", 1 << 63),
    "a section has more than 65536 interfaces": START + interface() * 65536,
    "a record claims 4294967295 bytes, and the limit is 16777216": PCAP + b"\xff" * 16,
    "a record claims 16777220 bytes, and the limit is 16777216": (
        START + struct.pack("<3I", 6, (16 << 20) + 16, 0)
    ),
    "its gzip data is corrupt": gzip.compress(START)[:-8] + bytes(8),
}
REFUSED = {
    "x.cap is empty": b"",
    "x.cap is not a pcap or pcapng file": b"12:00:00.000000 IP 192.0.2.1 > 192.0.2.2: GREv0",
} | {f"x.cap is damaged: {problem}": data for problem, data in DAMAGED.items()}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_malformed_file_is_refused_by_name(cause):
    with pytest.raises(UserError) as caught:
        read(REFUSED[cause])
    assert (caught.type, caught.value.cause) == (UserError, cause)


def test_a_failed_read_is_explained(tmp_path):
    with (
        os.fdopen(os.open(tmp_path / "x", os.O_CREAT | os.O_WRONLY), "rb") as file,
        pytest.raises(UserError, match=r"^cannot read x: Bad file descriptor\. "),
    ):
        next(read_frames(file, "x"))


def test_a_huge_unknown_block_is_skipped_without_being_held():
    data = gzip.compress(START + block(0x7777, bytes(20 << 20)) + enhanced(b"a"), 1)
    tracemalloc.start()
    try:
        assert read(data) == [Frame(1, 0, 1, b"a", 1)]
        assert tracemalloc.get_traced_memory()[1] < 2 << 20
    finally:
        tracemalloc.stop()


@settings(max_examples=400)
@given(
    name=st.sampled_from(["tcpdump", "tcpdump-cooked-2", "dumpcap-both"]),
    pack=st.sampled_from([bytes, gzip.compress]),
    edits=st.lists(st.tuples(st.integers(0, 3000), st.binary(max_size=4), st.booleans())),
)
def test_no_damage_raises_anything_but_a_user_error(captures, name, pack, edits):
    data = bytearray(pack(captures[name]))
    for position, replacement, inserts in edits:
        start = position % len(data)
        data[start : start + (0 if inserts else len(replacement))] = replacement
    with suppress(UserError):
        for seen in find_apna(read_frames(io.BytesIO(data), "x.cap")):
            assert seen.packet or not seen.is_whole


def test_tshark_reads_what_is_written_with_its_comments():
    file = io.BytesIO()
    writer = Writer(file)
    assert read(file.getvalue()) == []
    writer.write(1_800_000_000.123456, FRAMES[0], len(FRAMES[0]), "dropped: bad MAC ✗")
    writer.write(2.5, FRAMES[2][:61], 1400, "")
    assert tshark(file.getvalue(), "time_epoch", "cap_len", "len", "comment") == [
        ["1800000000.123456000", "211", "211", "dropped: bad MAC ✗"],
        ["2.500000000", "61", "1400", ""],
    ]


def test_a_comment_too_long_for_the_format_is_cut_between_characters():
    file = io.BytesIO()
    Writer(file).write(0, b"", 0, "é" * 40_000)
    assert file.getvalue()[76:-4] == struct.pack("<HH", 1, 65534) + "é".encode() * 32767 + bytes(6)
