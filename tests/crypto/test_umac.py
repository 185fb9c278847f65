"""UMAC-64 against its RFC and against Nettle, and its use as the packet MAC."""

import random

import pytest

from apnactl._speedups import NATIVE, REFERENCES
from apnactl.crypto.mac import HostKeys, MacAlgorithm, has_valid_mac
from apnactl.crypto.primitives import kdf
from apnactl.crypto.umac import MAX_MESSAGE, SUBKEYS, Umac
from apnactl.transport.identity import Sender
from apnactl.wire.packet import Address, PacketType
from tests.support.nettle import umac64
from tests.support.umac import EDGES, chunk_hashing_to

KEY, NONCE = b"abcdefghijklmnop", b"bcdefghi"
SOURCE, TARGET = Address(1, bytes(range(16))), Address(2, bytes(16))


@pytest.mark.parametrize(
    ("part", "times", "tag"),
    [
        (b"a", 0, "6e155fad26900be1"),
        (b"a", 3, "44b5cb542f220104"),
        (b"a", 2**10, "26bf2f5d60118bd9"),
        (b"a", 2**15, "27f8ef643b0d118d"),
        (b"a", 2**20, "a4477e87e9f55853"),
        (b"abc", 1, "d4d7b9f6bd4fbfcf"),
        (b"abc", 500, "d4cf26ddefd5c01a"),
    ],
)
def test_the_rfcs_vectors(part, times, tag):
    assert Umac(KEY).tag(NONCE, part * times).hex() == tag


def test_the_rfcs_longest_vector_is_refused_rather_than_answered_wrongly():
    assert umac64(KEY, NONCE, b"a" * 2**25).hex() == "faca46f856e9b45f"  # as its erratum has it
    for nonce, length in ((NONCE, MAX_MESSAGE + 1), (b"", 0), (bytes(17), 0)):
        with pytest.raises(ValueError, match="at most 16 MiB"):
            Umac(KEY).tag(nonce, bytes(length))


def test_the_packed_subkeys_hold_the_rfcs_intermediate_values():
    fields = SUBKEYS.unpack(Umac(KEY))
    assert (fields[0], fields[4], fields[259]) == (0xACD79B4F, 0xC6DFECA2, 0x744C294F)
    assert fields[260:263] == (0x0094B8DD0137BEF8, 0x01036F4D000E7E72, 0x056533C3A8)
    assert fields[269:272] == (0x04C1CB8FED, 0x2E79F461, 0xA74C03AA)


def test_nettle_agrees_at_every_length():
    chance = random.Random(4418)
    for length in (*range(2200), 3071, 3072, 3073, 3456, 9000, 65535):
        if length % 50 == 0:
            ours = Umac(key := chance.randbytes(16))
        nonce, message = chance.randbytes(1 + length % 16), chance.randbytes(length)
        assert ours.tag(nonce, message) == umac64(key, nonce, message), length


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("value", EDGES)
def test_nettle_agrees_at_the_edges_of_the_polynomial(value, which):
    ours = Umac(KEY)
    chunk = chunk_hashing_to(value, ours, which)
    assert ours._hashes[which]._nh(chunk) == value
    for message in (chunk, chunk + b"x", chunk * 3):
        assert ours.tag(NONCE, message) == umac64(KEY, NONCE, message)


def test_a_packet_has_the_mac_that_the_wire_format_describes():
    key = HostKeys.derive(bytes(32), MacAlgorithm.UMAC).mac
    packet = Sender(SOURCE, key).packet(PacketType.DATA, TARGET, b"payload", 1e9)
    covered = packet[:6] + bytes(2) + packet[8:56] + bytes(16) + packet[72:]
    nonce = SOURCE.ephid[8:12] + packet[8:16]
    assert packet[56:64] == umac64(kdf(bytes(32), b"APNA1 mac\0\0\2", 16), nonce, covered)

    flipped = (packet[:n] + bytes([packet[n] ^ 1]) + packet[n + 1 :] for n in range(len(packet)))
    assert [n for n, it in enumerate(flipped) if has_valid_mac(key, it)] == [6, 7, *range(64, 72)]


@pytest.mark.parametrize("shuffles", [False, True])
def test_no_nonce_is_used_twice_though_the_clock_steps_back_and_a_client_repeats_itself(shuffles):
    sender = Sender(SOURCE, Umac(KEY), shuffles=shuffles)
    sender.ctr = 2**32 - 3
    relayed = sender.packet(PacketType.DATA, TARGET, b"", 1e9)
    sent = [relayed, *(sender.sign(relayed, 1e9 - n // 3 % 2) for n in range(50))]
    assert len({packet[8:16] for packet in sent}) == len(sent)


def test_c_derives_the_same_subkeys_as_its_reference():
    chance = random.Random(4)
    for key in (bytes(16), b"\xff" * 16, *(chance.randbytes(16) for _ in range(200))):
        assert NATIVE.umac_subkeys(key) == REFERENCES["umac_subkeys"](key)
    for derive in (NATIVE.umac_subkeys, REFERENCES["umac_subkeys"]):
        with pytest.raises(ValueError, match="size"):
            derive(bytes(15))
