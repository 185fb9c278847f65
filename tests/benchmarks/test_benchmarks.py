"""That the benchmark measures real work. How fast is not for a test to say."""

import math
import os
import time
from unittest.mock import Mock

import pytest

from apnactl.crypto.ephid import Contents, EphidCipher, Kind
from apnactl.crypto.primitives import ExchangeKey
from apnactl.errors import UserError
from apnactl.router import layout
from apnactl.store.records import RegistryKey
from apnactl.wire.bootstrap import HostSide, Method, Request, step_of
from benchmarks.bootstraps import bootstrap
from benchmarks.router import cores, floods, links, modes, rig, scale, sizes, traffic
from benchmarks.router.paper import PaperRouter, paper_frame
from tests.support.isp import Customer, Isp

PATHS = "egress/default", "egress/siphash", "ingress"


@pytest.fixture(scope="module")
def bench():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rig, "FLOWS", 32)
        patch.setattr(rig, "SIZES", (128, 1514))
        with rig.rig() as made:
            yield made


def cases(rows):
    for row in (it.as_dict() for it in rows):
        assert list(row) == ["case", "unit", "apna", "baseline", "speedup"]
        assert min(row["apna"], row["baseline"]) > 0
    return {row.case for row in rows}


def test_every_size_is_reported_though_its_frames_are_used_again(bench):
    names = [variant + path for variant in ("", "new-ephid/") for path in PATHS]
    assert cases(sizes.measure(bench, 2)) == {
        f"{it}/{n}" for it in names for n in (*rig.SIZES, "imix")
    }


def test_frames_go_round_real_links_through_the_router_and_through_linux(bench):
    assert {"forward/128", "forward/bare-redirect/1514"} <= cases(links.measure(bench, 1))
    assert {"forward/generic/128", "forward/by-linux/1514"} <= cases(modes.measure(bench, 1))


def test_each_flood_meets_its_verdict_and_no_good_packet_beside_it_is_lost(bench):
    assert "beside-flood/egress/default/1514/bad_mac" in cases(floods.measure(bench, 1))


def test_two_cores_lose_no_packet(bench, monkeypatch):
    monkeypatch.setattr(cores, "_LEAST_OVERLAP", -math.inf)  # other tests have the cores too
    expected = PATHS if len(os.sched_getaffinity(0)) > 1 else ()
    assert cases(cores.measure(bench, 1)) == {f"two-cores/{it}/128" for it in expected}


def test_a_run_in_which_packets_are_dropped_is_no_result(bench, monkeypatch):
    monkeypatch.setattr(traffic, "with_hop_tag", lambda key, packet: packet)
    with pytest.raises(UserError, match=r"counted .*'bad_hop_tag'\): 288"):
        sizes.measure(bench, 1)


def test_a_large_table_holds_all_its_hosts(bench):
    table, flow = bench.datapath.maps["host_info"], bench.traffic.flows[1][0]
    before = dict(table.items())
    hids = [it.host.hid for flows in bench.traffic.flows.values() for it in flows]
    scale.add_silent_hosts(table, 60_000, hids, 0)
    held = {layout.HOST.unpack(entry)["hid"] for _, entry in table.items()}
    assert held == {0, *range(1, 60_001), *hids}
    assert table.get(layout.index(flow.host.hid)) == before[layout.index(flow.host.hid)]


def test_a_bootstrap_outlasts_lost_and_repeated_answers_but_takes_no_refusal(tmp_path):
    isp, steps, answers = Isp(tmp_path), [], []
    host, key = Customer(isp), ExchangeKey(isp.store.get(RegistryKey).secret).public

    def send(datagram):
        answer = host.send(datagram)
        answers.extend([answer] * 2 * steps.count(step_of(datagram)))
        steps.append(step_of(datagram))

    def recv(_):
        if not answers:
            raise TimeoutError
        return answers.pop(0)

    link, request = Mock(send=send, recv=recv), Request(Method.INVITATION, isp.invite("a"), 0, (1,))
    bootstrap(link, HostSide(host.key, key), request)
    assert steps == [1, 1, 3, 3]
    with pytest.raises(UserError, match="not granted"):
        bootstrap(link, HostSide(ExchangeKey.generate(), key), request)
    isp.close()


@pytest.mark.parametrize("length", [126, 128, 1514])
def test_the_baseline_makes_each_of_the_papers_checks(length):
    cipher, key, later = EphidCipher(bytes(32), 0), bytes(range(16)), int(time.time()) + 600
    paper = PaperRouter(cipher, 16, 16)
    paper.add_host(7, key)
    good, expired, unknown, revoked = (
        paper.ephid_like(cipher.seal(Contents(Kind.DATA, hid, expires), iv))
        for iv, (hid, expires) in enumerate([(7, later), (7, 1), (8, later), (7, later)], 1)
    )
    paper.revoke(revoked)
    forged = good[:-1] + bytes([good[-1] ^ 1])
    frames = [paper_frame(it, key, length) for it in (good, expired, unknown, revoked, forged)]
    frames.append(frames[0][:-1] + b"x")
    assert [paper.forward([frame])[0] for frame in frames] == [1, 0, 0, 0, 0, 0]
