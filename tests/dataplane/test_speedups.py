"""Each C function against the Python function that defines it."""

import runpy
import shutil
import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apnactl import _speedups
from apnactl.crypto import mac
from apnactl.crypto.umac import Umac
from apnactl.dataplane import fast_path
from apnactl.dataplane.tcp import ACK, FIN, PSH
from apnactl.linux import datagrams
from apnactl.transport import batches as runs
from apnactl.wire import gso
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import Address, Packet, PacketType
from tests.support.segments import BLANKED, option, tcp, timestamps
from tests.support.speedups import both

KEY = bytes(range(16))
HEADER = Packet(PacketType.DATA, Address(1, b"s" * 16), Address(2, b"d" * 16), b"", 7, 0).encode()

many = settings(max_examples=200)


def filled(smallest, largest):
    seeds = st.sampled_from([b"\0", b"\xff"]) | st.binary(min_size=1, max_size=37)
    return st.builds(lambda size, it: (it * size)[:size], st.integers(smallest, largest), seeds)


@st.composite
def disturbed(draw, items, within):
    """With a few items damaged near their start, cut short, repeated or left out."""
    items = list(draw(items))
    for _ in range(draw(st.integers(0, 3))):
        if not items:
            break
        at = draw(st.integers(0, len(items) - 1))
        item = items[at]
        byte = draw(st.integers(0, within))
        flipped = bytes(it ^ 1 << draw(st.integers(0, 7)) for it in item[byte : byte + 1])
        changed = item[:byte] + flipped + item[byte + 1 :]
        items[at : at + 1] = draw(st.sampled_from([[changed], [item[:byte]], [item] * 2, []]))
    return items


segments = st.builds(
    tcp,
    st.just((0, 0)),
    st.integers(1, 2),
    st.just(80),
    st.sampled_from([ACK, ACK | PSH, ACK | FIN | PSH]),
    st.sampled_from([b"", timestamps(1, 2)]),
    filled(0, 3000),
    st.tuples(st.sampled_from([0, 2**32 - 1000]), st.just(5)),
)
counters = st.sampled_from([0, 1, 2**32 - 2])


def test_the_extension_is_built_and_every_function_of_it_has_a_reference():
    assert _speedups.LANGUAGE == "c"
    assert {it for it in dir(_speedups.NATIVE) if it[0] != "_"} == set(_speedups.REFERENCES)
    assert (fast_path.fast_path_receive, runs.find_batches) == (
        _speedups.NATIVE.fast_path_receive,
        _speedups.NATIVE.find_batches,
    )


def test_without_it_the_references_run(monkeypatch):
    monkeypatch.setenv("APNACTL_PURE_PYTHON", "1")
    code = "from apnactl.dataplane.tcp import cut; print(type(cut).__name__)"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"function\n"


def test_one_that_was_compiled_from_other_sources_is_not_used(tmp_path, monkeypatch):
    root = Path(_speedups.__file__).parents[2]
    for directory in ("apnactl/_speedups", "xdp"):
        shutil.copytree(root / directory, tmp_path / directory)
    (tmp_path / "apnactl/__init__.py").touch()
    build = runpy.run_path(root / "scripts/hatch_build.py")["Extension"].initialize
    monkeypatch.setenv("CFLAGS", "-O0")
    build(SimpleNamespace(root=tmp_path), "", {"artifacts": []})

    def language():
        command = sys.executable, "-c", "from apnactl import _speedups; print(_speedups.LANGUAGE)"
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        return done.stdout, "Install apnactl again" in done.stderr

    assert language() == ("c\n", False)
    (tmp_path / "apnactl/_speedups/batches.h").write_text("/* newer */")
    assert language() == ("python\n", True)


@many
@given(filled(0, 70000))
def test_word_sum(data):
    both("word_sum", data)


@many
@given(segments | filled(0, 80), st.integers(-1, 1500))
def test_gso_split(segment, size):
    both("split", segment, size)


options = st.lists(
    st.sampled_from(
        [b"\0", b"\1", b"\2\4\5\xb4", timestamps(2**32 - 1, 0, 0), b"\x08\x0a", b"\3\1"]
    )
    | st.sampled_from([it for it, _ in BLANKED.values()])
    | st.builds(option, st.integers(2, 9), st.binary(max_size=32)),
    max_size=4,
).map(lambda it: b"".join(it)[:40])
headers = st.builds(
    tcp, st.just((0, 0)), st.just(1), st.just(2), st.sampled_from([0, ACK]), options
)
offsets = st.integers(-(2**32), 2**32)


@many
@given(
    st.sampled_from([6, 17]),
    headers | filled(0, 70),
    st.sampled_from([0, 2]),
    st.integers(0, 65535),
    st.tuples(offsets, offsets, st.integers(1100, 1500), st.integers(-65534, 65534)),
)
def test_rewritten(protocol, segment, port_at, port, changes):
    both("rewritten", protocol, segment, port_at, port, *changes)


def test_rewritten_for_every_kind_and_length_of_option():
    for kind in range(256):
        for length in range(42):
            options = bytes([kind, length]).ljust(length, b"v") + b"\4\2" * 20
            segment = tcp((0, 0), 1, 2, ACK, options[:40])
            both("rewritten", 6, segment, 0, 9, 5, -5, 1200, 77)
        both(
            "rewritten",
            6,
            tcp((0, 0), 1, 2, ACK, bytes([1, 1, 1, kind]), b"\2"),
            0,
            9,
            0,
            0,
            1200,
            0,
        )


@st.composite
def cut_streams(draw):
    frames = []
    for segment in draw(st.lists(segments.filter(lambda it: len(it) > 40), max_size=3)):
        frames += gso.split(segment, draw(st.sampled_from([100, 501, 1328])))
    return frames


@many
@given(disturbed(cut_streams(), 40), st.booleans())
def test_gro_coalesce(frames, mend_checksums):
    for at, frame in enumerate(frames):
        if mend_checksums and len(frame) > 24:  # or the checksum would hide every other difference
            blank = frame[:20] + bytes(2) + frame[22:]
            frames[at] = blank[:20] + gso._checksum(blank[4:]).to_bytes(2) + blank[22:]
    both("coalesce", frames)


def test_gro_coalesce_stops_at_the_largest_ip_packet():
    halves = [tcp((0, 0), 1, 2, ACK, b"", bytes(60000), (start, 0)) for start in (0, 60000)]
    joined = both("coalesce", [frame for it in halves for frame in gso.split(it, 1000)])
    assert [(len(frames), size) for frames, size in joined] == [(65024, 1000), (55024, 1000)]


@st.composite
def received(draw):
    sizes = draw(st.lists(st.sampled_from([0, 30, 30, 30, 31]), max_size=8))
    first = draw(st.sampled_from([0, 2**64 - 8]))
    payloads = [n.to_bytes(8) + bytes(size) for n, size in enumerate(sizes, first)]
    header = HEADER[:12] + draw(counters).to_bytes(4) + HEADER[16:]
    return [GRE_HEADER + it for it in mac.signed_batch(KEY, header, payloads)]


@many
@given(disturbed(received(), 90))
def test_find_batches(datagrams):
    both("find_batches", datagrams)


@many
@given(
    st.sampled_from([KEY, Umac(KEY)]),
    filled(72, 72),
    counters,
    st.lists(filled(0, 2200), min_size=1, max_size=4),
    st.integers(0, 2300),
)
def test_tags(key, header, ctr, payloads, damaged):
    run = both("signed_batch", key, header[:12] + ctr.to_bytes(4) + header[16:], payloads)
    run = both("with_hop_tags", KEY, run)
    assert both("have_valid_macs", key, run)
    assert both("have_valid_hop_tags", KEY, run)
    last, at = bytearray(run.pop()), damaged % (72 + len(payloads[-1]))
    last[at] ^= 1
    assert both("have_valid_macs", key, [*run, bytes(last)]) == (at in (6, 7, *range(64, 72)))
    assert both("have_valid_hop_tags", KEY, [*run, bytes(last)]) == (at == 6 or at >= 72)


def test_umac_where_a_chunks_hash_is_too_large_for_one_coefficient():
    key = Umac(KEY)
    nh_key = [int.from_bytes(key.subkeys[at : at + 4], "little") for at in range(0, 1024, 4)]
    sums = [2**32 - 1, 1, 0, 0, 2**32 - 1, 2**32 - 1, *[0] * 250]  # NH makes 2^64 - 2^32 of them
    chunk = b"".join(
        ((a - b) % 2**32).to_bytes(4, "little") for a, b in zip(sums, nh_key, strict=True)
    )
    assert key._hashes[0]._nh(chunk) >> 32 == 2**32 - 1
    both("signed_batch", key, HEADER, [bytes(1024 - 72) + chunk])


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("coalesce", ([b"", "text"],)),
        ("find_batches", ((b"",),)),
        ("have_valid_macs", (KEY, [bytes(71)])),
        ("have_valid_macs", (KEY[1:], [HEADER])),
        ("have_valid_macs", (object(), [HEADER])),
        ("signed_batch", (KEY, HEADER[1:], [b""])),
        ("signed_batch", (KEY, HEADER, [bytes(65500)])),
        ("with_hop_tags", (KEY, [bytes(64)])),
    ],
)
def test_a_c_function_refuses_what_would_take_it_out_of_bounds(name, arguments):
    with pytest.raises((TypeError, ValueError, AttributeError)):
        getattr(_speedups.NATIVE, name)(*arguments)


@pytest.mark.parametrize("language", ["c", "python"])
@pytest.mark.parametrize("coalesced", [False, True])
def test_batches_arrive_whole_in_order_and_by_sender(language, coalesced):
    functions = vars(_speedups.NATIVE) if language == "c" else _speedups.REFERENCES
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    with closing(socket.socket(type=kind)) as sink, closing(socket.socket(type=kind)) as a:
        for link in (sink, a):
            link.bind(("127.0.0.1", 0))
        sink.setsockopt(socket.IPPROTO_UDP, 104, 1)
        bodies = [n.to_bytes(100) for n in range(70)] + [b"short"]
        if coalesced:
            datagrams.send(a, b">", bodies, sink.getsockname())
        else:
            functions["send_batch"](a.fileno(), b">", bodies, sink.getsockname())
        sink.sendto(b"", sink.getsockname())
        batches = [functions["receive_batch"](sink.fileno(), False) for _ in range(2 - coalesced)]
        *ours, other = (it for batch in batches for it in batch)
        assert [it for _, part in ours for it in part] == [b">" + it for it in bodies]
        assert ({source for source, _ in ours}, other) == (
            {a.getsockname()},
            (sink.getsockname(), [b""]),
        )
        with pytest.raises(BlockingIOError):
            functions["receive_batch"](sink.fileno(), False)
