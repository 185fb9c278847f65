"""That the benchmark measures real work. How fast is not for a test to say."""

import time

import pytest

from apnactl.errors import UserError
from apnactl.protocol.ephid import Contents, EphidCipher, Kind
from benchmarks import router
from benchmarks.paper_router import PaperRouter, paper_frame


@pytest.fixture(autouse=True)
def _briefly(monkeypatch):
    monkeypatch.setattr(router, "FLOWS", 32)
    monkeypatch.setattr(router, "PASSES", 1)


def test_every_case_is_reported_beside_its_baseline():
    rows = {row.case: row.as_dict() for row in router.measure(rounds=1)}
    for path in ("egress/siphash", "ingress", "new-ephid/egress/siphash", "new-ephid/ingress"):
        for size in (128, 256, 512, 1024, 1514):
            row = rows[f"{path}/{size}"]
            assert list(row) == ["case", "unit", "apna", "baseline", "speedup"]
            assert row["speedup"] == pytest.approx(row["baseline"] / row["apna"], abs=0.01)


def test_a_run_in_which_packets_are_dropped_is_no_result(monkeypatch):
    monkeypatch.setattr(router, "with_hop_tag", lambda key, packet: packet)
    with pytest.raises(UserError, match="forwarded 0 of 64"):
        router.measure(rounds=1)


@pytest.mark.parametrize("length", [126, 128, 1514])
def test_the_baseline_makes_each_of_the_papers_checks(length):
    cipher, key, later = EphidCipher(bytes(32), 0), bytes(range(16)), int(time.time()) + 600
    paper = PaperRouter(cipher)
    paper.add_host(7, key)
    good, expired, unknown, revoked = (
        cipher.seal(Contents(Kind.DATA, hid, expires), iv)
        for iv, (hid, expires) in enumerate([(7, later), (7, 1), (8, later), (7, later)], 1)
    )
    paper.revoke(revoked)
    forged = good[:-1] + bytes([good[-1] ^ 1])
    frames = [paper_frame(it, key, length) for it in (good, expired, unknown, revoked, forged)]
    frames.append(frames[0][:-1] + b"x")
    assert [paper.forward([frame])[0] for frame in frames] == [1, 0, 0, 0, 0, 0]
