"""A daemon whose management service has workers, under the benchmark's load."""

import os
import signal
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

from apnactl.errors import ProtocolError, UserError
from apnactl.lab import probes
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from apnactl.wire.certificate import Certificate
from benchmarks import ms
from benchmarks.ms_hosts import Crowd
from benchmarks.ms_load import Load
from tests.support.labs import TWO_AS, children, metric, running, with_keys

DONE = 'apna_service_requests_total{service="ms",status="done"}'


@pytest.fixture(scope="module")
def lab():
    with running(with_keys(TWO_AS, router_a='config = "ms_workers = 2"')) as up:
        yield up


@pytest.fixture(scope="module")
def crowd(lab):
    return Crowd(lab["client"], lab["router-a"])


@pytest.fixture
def load(crowd):
    with closing(Load(crowd)) as opened:
        yield opened


def certified(crowd, load, hosts, each):
    """How many requests got certificates that are valid, and whose IVs are new."""
    run = load.saturate([crowd.request(host, 6, time.time()) for host in hosts * each])
    return len(crowd.verify(run.requests, run.replies))


def state_of(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]


def test_metrics_add_up_and_a_killed_worker_is_replaced(lab, crowd, load):
    router, hosts = lab["router-a"], crowd.enrol(20, load.port)
    eventually(lambda: ask(lab["client"], "status")["spare_ephids"] > 30)  # so it asks no more
    before = metric(router, "apna_ephids_issued_total"), metric(router, DONE)
    assert certified(crowd, load, hosts, 5) == 100

    eventually(lambda: metric(router, DONE) == before[1] + 100)
    killed, _ = children(router.pids[0])
    os.kill(killed, signal.SIGKILL)
    eventually(lambda: metric(router, "apna_management_lost_workers_total") == 1)
    assert certified(crowd, load, hosts, 5) == 100
    eventually(lambda: probes.http_get(router, "/healthz") == (200, "ok\n"))
    assert len(children(router.pids[0]) - {killed}) == 2
    assert certified(crowd, load, hosts, 5) == 100
    assert metric(router, "apna_ephids_issued_total") == before[0] + 1800
    eventually(lambda: metric(router, DONE) == before[1] + 300)


def test_one_quota_holds_whichever_worker_signs(lab, crowd, load):
    policy = "quotas = { ephids_per_second = 1, ephids_at_once = 600 }"
    assert probes.apnactl(lab["router-a"], "policy", "apply", "-", stdin=policy).returncode == 0
    hosts, started = crowd.enrol(1, load.port), time.monotonic()
    run = load.saturate([crowd.request(hosts[0], 6, time.time()) for _ in range(200)])
    granted = [it for it in run.replies if len(it) > 1000]
    assert 100 <= len(crowd.verify(run.requests, granted)) <= 100 + (time.monotonic() - started) / 6
    defaults = "# the defaults"
    assert probes.apnactl(lab["router-a"], "policy", "apply", "-", stdin=defaults).returncode == 0


def test_workers_die_with_a_killed_daemon_and_no_iv_comes_again(lab, crowd, load):
    router, hosts = lab["router-a"], crowd.enrol(20, load.port)
    assert certified(crowd, load, hosts, 5) == 100
    stuck, _ = workers = children(router.pids[0])
    eventually(lambda: state_of(stuck) == "S")
    os.kill(stuck, signal.SIGSTOP)  # it cannot notice that its socket has closed
    router.stop(kill=True)
    eventually(lambda: all(state_of(pid) in (None, "Z") for pid in workers))
    router.start()
    router.wait_until_ready()
    assert certified(crowd, load, hosts, 5) == 100


def test_the_benchmark_takes_no_wrong_answer(crowd, load, monkeypatch):
    (host,) = crowd.enrol(1, load.port)
    requests, _, replies, _ = load.saturate([crowd.request(host, 1, time.time())])
    with pytest.raises(UserError, match="wrong keys"):
        crowd.verify([requests[0]._replace(keys=bytes(64))], replies)
    with monkeypatch.context() as patch:
        decode = Certificate.decode
        patch.setattr(Certificate, "decode", lambda data: decode(data[:-64] + bytes(64)))
        with pytest.raises(ProtocolError, match="signature"):
            crowd.verify(requests, replies)
    crowd.verify(requests, replies)
    with pytest.raises(UserError, match="used twice"):
        crowd.verify(requests, replies)


@pytest.mark.ruins_lab
def test_the_benchmark_reports_every_case(lab, monkeypatch):
    for name, value in {"HOSTS": 64, "COLD_HOSTS": 8, "SAMPLE": 0.02, "PROBES": 1}.items():
        monkeypatch.setattr(ms, name, value)
    rows = {row.case: row for row in ms.measure_in(lab, rounds=1)}
    assert {"issue/1-core", "issue/2-workers", "greedy/others/p99", "busy/aa"} <= rows.keys()
    assert all(row.apna > 0 and row.baseline > 0 for row in rows.values())
