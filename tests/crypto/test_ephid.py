"""EphIDs and their IVs."""

from itertools import pairwise

import pytest

from apnactl.crypto.ephid import Contents, EphidCipher, Kind
from apnactl.errors import ProtocolError

CIPHER = EphidCipher(bytes(32), slot=2)


def test_ivs_are_distinct_carry_their_slot_and_hide_their_order():
    ivs = CIPHER.ivs(range(200_000))
    assert len(set(ivs)) == len(ivs)  # random ones would have collided about 18 times
    assert {iv >> 30 for iv in ivs} == {2}
    assert 0.49 < sum(a < b for a, b in pairwise(ivs)) / len(ivs) < 0.51
    assert all(0.49 < sum(iv >> bit & 1 for iv in ivs) / len(ivs) < 0.51 for bit in range(30))
    assert CIPHER.ivs(range(1 << 30, (1 << 30) + 2)) == ivs[:2]


def test_a_counter_has_the_same_iv_in_every_version():
    ivs = [*CIPHER.ivs(range(2)), *CIPHER.ivs(range(32767, 32769))]
    assert ivs == [0xA83D8BFC, 0x966292CC, 0xADAF5CC9, 0x884017FA]


def test_no_bit_of_an_ephid_can_change():
    ephid = CIPHER.seal(Contents(Kind.DATA, 5, 1000), *CIPHER.ivs(range(1)))
    for bit in range(128):
        with pytest.raises(ProtocolError):
            CIPHER.open((int.from_bytes(ephid) ^ 1 << bit).to_bytes(16))
