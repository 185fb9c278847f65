import subprocess
import sys

import pytest

from apnactl.capture.files import CutShortError
from tests.capture.samples import OTHER, enhanced, ethernet, interface, section
from tests.capture.specimens import (
    CLIENT,
    DATA,
    FIRST_FRAGMENT,
    MALFORMED,
    ROOT,
    SERVER,
    SOUND,
    capture,
    decoded,
    frame,
    invoke,
)

COMMAND = [sys.executable, "-m", "apnactl", "decode"]
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
COMMON = {
    "frame": 1,
    "captured_at": "2027-01-15T08:00:00.250000Z",
    "outer_src": "192.0.2.1",
    "outer_dst": "192.0.2.2",
    "encapsulation": "gre",
    "vlans": [],
    "version": 1,
    "reserved": 0,
    "hops": 64,
    "keysel": 0x72,
    "time": 1_800_000_000,
    "ctr": 0xDEADBEEF,
    "src_aid": "203.0.113.1",
    "dst_aid": "203.0.113.5",
    "src_ephid": CLIENT,
    "dst_ephid": SERVER,
    "mac": "7c1500a4bab176e0",
    "hop_tag": "08d2a3e431884bc6",
    "problems": [],
}


def problems(data):
    return [packet["problems"] for packet in decoded(data)]


def test_each_type_shows_its_header_and_what_is_in_clear():
    assert decoded(capture(frame(apna) for apna, _, _ in SOUND)) == [
        COMMON | {"frame": number, "type": apna[1], "type_name": name, "length": len(apna)} | clear
        for number, (apna, name, clear) in enumerate(SOUND, 1)
    ]


def test_the_text_has_a_line_for_each_field(tmp_path):
    frames = [ethernet(OTHER), frame(DATA, (50000, 4754), "88a8 0005 8100 0006")]
    (tmp_path / "x").write_bytes(capture(frames, 140))
    assert invoke(tmp_path / "x").stdout.splitlines() == [
        "frame 2",
        "  captured_at       2027-01-15T08:00:00.250000Z",
        "  outer_src         192.0.2.1",
        "  outer_dst         192.0.2.2",
        "  encapsulation     udp",
        "  src_port          50000",
        "  dst_port          4754",
        "  vlans             5, 6",
        "  version           1",
        "  type              3 (DATA)",
        "  length            113",
        "  reserved          0",
        "  hops              64",
        "  keysel            114",
        "  time              1800000000",
        "  ctr               3735928559",
        "  src_aid           203.0.113.1",
        "  dst_aid           203.0.113.5",
        f"  src_ephid         {CLIENT}",
        f"  dst_ephid         {SERVER}",
        "  mac               7c1500a4bab176e0",
        "  hop_tag           08d2a3e431884bc6",
        "  index             572662306",
        "  n                 0",
        "  problem           cut off: 86 of 113 bytes were captured",
        "",
    ]


def test_a_malformed_packet_is_shown_with_its_fault():
    data = capture(map(frame, MALFORMED.values()))
    assert problems(data) == [[f"malformed: {fault}"] for fault in MALFORMED]
    assert invoke("-", stdin=data).stdout.count("malformed: ") == len(MALFORMED)


def test_a_wrong_udp_length_is_malformed():
    data = frame(DATA, (1, 4754))
    assert problems(capture([data[:38] + b"\0\x7c" + data[40:]])) == [
        ["malformed: UDP has 125 bytes but its header says 124"]
    ]


def test_a_packet_cut_anywhere_is_cut_off_and_not_malformed():
    assert problems(b"".join(capture([frame(DATA)], 38 + kept) for kept in range(113))) == [
        [f"cut off: {kept} of 113 bytes were captured"] for kept in range(113)
    ]


def test_a_lost_frame_check_sequence_cuts_nothing_off():
    assert problems(capture([frame(DATA) + bytes(4)], 152)) == [[]]


def test_a_first_fragment_is_cut_off_and_not_malformed():
    assert problems(capture([FIRST_FRAGMENT])) == [["cut off: this is the first IPv4 fragment"]]


def test_a_frame_without_a_time_shows_none():
    assert decoded(section() + interface() + enhanced(frame(DATA)))[0]["captured_at"] is None


@pytest.mark.parametrize("whole", [0, 2])
@pytest.mark.parametrize("options", [[], ["--json"]])
def test_a_file_that_ends_in_mid_record_prints_what_it_has_and_then_fails(whole, options):
    result = invoke("-", *options, stdin=capture([frame(DATA)] * (whole + 1))[:-9])
    assert result.stdout == invoke("-", *options, stdin=capture([frame(DATA)] * whole)).stdout
    assert type(result.exception) is CutShortError
    assert result.exception.cause == "standard input is cut short"


@pytest.mark.parametrize(("options", "output"), [([], ""), (["--json"], "[]\n")])
def test_a_capture_without_apna_says_so(options, output):
    result = invoke("-", *options, stdin=capture([ethernet(OTHER)]))
    assert (result.exit_code, result.stdout) == (0, output)
    assert result.stderr == "There is no APNA packet in standard input.\n"


def test_what_is_no_capture_is_refused(tmp_path):
    path = tmp_path / "x"
    assert invoke(path).exception.cause == f"cannot read {path}: No such file or directory"
    path.write_text("hello")
    assert invoke(path).exception.cause == f"{path} is not a pcap or pcapng file"


@pytest.mark.parametrize(("options", "first"), [([], b"frame 1\n"), (["--json"], b"[\n")])
def test_packets_come_out_at_once_and_a_closed_pipe_ends_quietly(options, first):
    with subprocess.Popen([*COMMAND, "-", *options], cwd=ROOT, bufsize=0, **PIPES) as process:
        process.stdin.write(capture([frame(DATA)]))
        assert process.stdout.readline() == first
        process.stdout.close()
        process.stdout = None  # or `communicate` would read it
        assert process.communicate(capture([frame(DATA)])) == (None, b"")
        assert process.returncode == 0
