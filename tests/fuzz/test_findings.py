"""Inputs that once ended in a traceback."""

import pytest
from msgspec.msgpack import encode

from apnactl.doctor import examination
from apnactl.errors import UserError
from apnactl.wire.ipv4 import ICMP, MAX_PAYLOAD
from tests.fuzz import files, tunnel
from tests.support.tunnels import PLAN

UNTAME = {
    "a long decimal number": b"max_flows = " + b"1" * 5000,
    "a long hexadecimal number": b"encapsulation = 0x" + b"f" * 5000,
    "a deep choice": b"encapsulation" + b".a" * 1200 + b" = 1",
    "a deep path": b"state_dir" + b".a" * 1200 + b" = 1",
}
UNTAMED = "over 64 bits|more than 32 deep"


@pytest.mark.parametrize("case", UNTAME)
def test_toml_that_python_cannot_print_is_refused(case):
    for target in (files.host_config, files.ap_config):
        with pytest.raises(UserError, match=UNTAMED):
            target.check(UNTAME[case])
    with files.saved(UNTAME[case]) as path, pytest.raises(UserError, match=UNTAMED):
        examination._load(path)


@pytest.mark.parametrize("line", [b"[a = 1 #]", b"[a = {b = 1, c = 2} #]"])
def test_a_line_of_a_string_is_not_taken_for_a_table(line):
    with pytest.raises(UserError, match="line 1: unknown key 'x'"):
        files.host_config.check(b'x = 1\ngroup = """\n' + line + b'\n"""')


def test_a_mistake_that_many_classes_inherit_is_named_once():
    classes = b"".join(b"classes.c%d = {}\n" % n for n in range(60))
    with pytest.raises(UserError, match=r"\A.*line 61: retention: .*\Z"):
        files.policy.check(classes + b"retention = 1")


@pytest.mark.parametrize(
    "pieces",
    [[encode({"format": 1})], [encode({}), b"\x92" + encode("peer") + b"\x91" * 100_000]],
    ids=["no contents", "deep"],
)
def test_a_backup_with_a_good_checksum_can_be_damaged_too(pieces):
    data = b"apnactl backup\n" + b"".join(len(it).to_bytes(4) + it for it in pieces)
    with pytest.raises(UserError, match="is damaged"):
        files.backup.check(data)


def test_a_deep_state_file_is_damaged():
    with pytest.raises(UserError, match="is damaged"):
        files.state_file.check(b'{"a":' + b"[" * 100_000)


@pytest.mark.parametrize(("size", "answers"), [(MAX_PAYLOAD, [ICMP]), (MAX_PAYLOAD + 1, [])])
def test_fragments_that_join_into_more_than_ipv4_holds_are_dropped(size, answers):
    net = tunnel.program_packets.check(tunnel.in_two_fragments((PLAN.own, 5), size))
    assert [it.protocol for it in net.near.written if it.source == 5] == answers
