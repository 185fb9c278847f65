"""Certified EphIDs from a running AS: their rate, their latency, and who suffers from the load."""

import itertools
import os
import random
import re
import statistics
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from nacl.signing import SigningKey

from apnactl.cli.common import note
from apnactl.crypto.primitives import SIGNATURE_SIZE, label
from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.waiting import eventually
from apnactl.store.records import Subscriber
from apnactl.wire.certificate import CERTIFICATE_SIZE
from apnactl.wire.control import MAX_ISSUE_COUNT
from benchmarks.labs import running
from benchmarks.ms_hosts import Crowd, Member, Request
from benchmarks.ms_load import WINDOW, Load
from benchmarks.ms_others import Others
from benchmarks.rows import Row

HOSTS = 1024
COLD_HOSTS = 8192  # more than any of the daemon's caches holds
WRITES = 100  # to the store, a second
PAPERS_PEAK = 3888  # EphIDs a second
FLOOD = 50_000  # requests a second
SAMPLE = 0.4  # seconds, roughly
PROBES = 4  # of each other service, in a round

_IDLE = "apna_management_waiting_requests 0"
_POLICY = """
blocks.after = 0
sanctions.halve_rate_every = 1000
classes.unlimited.quotas.ephids_per_second = 1_000_000
"""


def measure(rounds: int) -> list[Row]:
    with running() as lab:
        return measure_in(lab, rounds)


def measure_in(lab: Lab, rounds: int) -> list[Row]:
    with ExitStack() as stack:
        bench = _Bench(lab, stack, rounds)
        with bench.on_one_core():
            rows = bench.rates("1-core", cold=True)
            rows += [*bench.latency(), *bench.beside_a_greedy_host(), *bench.other_services()]
        bench.start_workers(2)
        return [*rows, *bench.rates("2-workers", cold=False), bench.daemons_share()]


class _Bench:
    def __init__(self, lab: Lab, stack: ExitStack, rounds: int) -> None:
        self._router, self._rounds = lab["router-a"], rounds
        self._cores = sorted(os.sched_getaffinity(0))
        applied = probes.apnactl(self._router, "policy", "apply", "-", stdin=_POLICY)
        if applied.returncode:
            raise self._router.failure("the policy was refused", applied.stderr)
        self._crowd = crowd = Crowd(lab["client"], self._router)
        self._load = stack.enter_context(closing(Load(crowd)))
        self._hosts = itertools.cycle(crowd.enrol(HOSTS, self._load.port))
        self._cold_hosts = itertools.cycle(crowd.enrol(COLD_HOSTS, self._load.port))
        self._others = Others(lab, stack)

    @contextmanager
    def on_one_core(self) -> Iterator[None]:
        """Measures with the daemon on the last core and the load on the first."""
        with _pinned(self._router.pids[0], self._cores[-1:]), _pinned(0, self._cores[:1]):
            yield

    def start_workers(self, count: int) -> None:
        others = re.sub(r"(?m)^ms_workers.*", "", self._router.config.read_text())
        self._router.config.write_text(f"{others}\nms_workers = {count}\n")
        self._router.stop()
        self._router.start()
        self._router.wait_until_ready()

    def rates(self, name: str, *, cold: bool) -> list[Row]:
        cases = {"": (self._hosts, MAX_ISSUE_COUNT), "/single": (self._hosts, 1)}
        if cold:
            cases["/cold"] = self._cold_hosts, MAX_ISSUE_COUNT
        for _ in range(2):  # to warm up, until every host has asked
            self._rate(self._hosts, MAX_ISSUE_COUNT)
        rows = [
            self._beside_signing(f"issue/{name}{case}", partial(self._rate, *load))
            for case, load in cases.items()
        ]
        if cold:
            with self._store_being_written():
                rate = partial(self._rate, *cases["/cold"])
                rows.append(self._beside_signing(f"issue/{name}/cold/written", rate))
        return rows

    def daemons_share(self) -> Row:
        """Returns EphIDs per second of the daemon's CPU time, which bounds all workers."""
        schedstat = Path(f"/proc/{self._router.pids[0]}/schedstat")

        def cpu_time() -> float:
            return int(schedstat.read_text().split()[0]) / 1e9

        rate = partial(self._rate, self._hosts, MAX_ISSUE_COUNT, cpu_time)
        return self._beside_signing("issue/daemon-limit", rate)

    def latency(self) -> list[Row]:
        """Measures latency at the paper's peak rate, with one request for each EphID."""
        idle, peak = [], []
        for _ in range(self._rounds):
            idle += self._latencies(200, 1)
            peak += self._latencies(PAPERS_PEAK, 1)
        return _percentiles("latency/peak", peak, idle)

    def beside_a_greedy_host(self) -> list[Row]:
        alone, beside = [], []
        for _ in range(self._rounds):
            alone += self._latencies(200, MAX_ISSUE_COUNT)
            with closing(Load(self._crowd)) as own:
                (greedy,) = self._crowd.enrol(1, own.port, "unlimited")
                now, count = time.time(), int(FLOOD * SAMPLE)
                flood = [self._crowd.request(greedy, MAX_ISSUE_COUNT, now) for _ in range(count)]
                beside += self._latencies(200, MAX_ISSUE_COUNT, flood)
                if not self._crowd.verify(flood, own.replies()):
                    raise UserError("the flood did not reach the service", "Run the tests")
            eventually(lambda: _IDLE in probes.http_get(self._router, "/metrics")[1])
        return _percentiles("greedy/others", beside, alone)

    def other_services(self) -> list[Row]:
        idle: dict[str, list[float]] = defaultdict(list)
        busy: dict[str, list[float]] = defaultdict(list)
        for _ in range(self._rounds):
            calm, loaded = ([self._others.prepare() for _ in range(PROBES)] for _ in range(2))
            _time_each(calm, idle)
            with self._saturated():
                _time_each(loaded, busy)
        return [
            Row(f"busy/{name}", "ms", statistics.median(busy[name]), statistics.median(idle[name]))
            for name in busy
        ]

    def _beside_signing(self, case: str, rate: Callable[[], tuple[float, float]]) -> Row:
        """Returns the pair of rates with the median ratio, as the machine's speed drifts."""
        pairs = sorted((rate() for _ in range(2 * self._rounds + 1)), key=lambda it: it[0] / it[1])
        return Row(case, "1/s", *pairs[self._rounds])

    def _rate(
        self, hosts: Iterator[Member], ephids: int, clock: Callable[[], float] | None = None
    ) -> tuple[float, float]:
        """Returns the rate of issuance, and that of bare signatures just before and after it."""
        now = time.time()
        count = int(SAMPLE * 20_000 / (3 + ephids))  # a request costs about three signatures more
        requests = [self._crowd.request(next(hosts), ephids, now) for _ in range(count)]
        before, started = self._signatures_per_second(), clock() if clock else 0
        run = self._load.saturate(requests)
        took = clock() - started if clock else run.arrived[-1] - run.sent[0]
        bare = (before + self._signatures_per_second()) / 2
        return ephids * len(self._crowd.verify(requests, run.replies)) / took, bare

    def _signatures_per_second(self) -> float:
        sign, count = SigningKey.generate().sign, int(SAMPLE * 8000)
        message = label("cert") + bytes(CERTIFICATE_SIZE - SIGNATURE_SIZE)
        with _pinned(0, self._cores[-1:]):
            started = time.perf_counter()
            for _ in range(count):
                sign(message)
            return count / (time.perf_counter() - started)

    def _latencies(self, rate: int, ephids: int, flood: Sequence[Request] = ()) -> list[float]:
        """Returns the latencies in milliseconds of requests that come at random times."""
        now, count = time.time(), int(rate * SAMPLE)
        polite = [self._crowd.request(next(self._hosts), ephids, now) for _ in range(count)]
        timed = [(random.uniform(0, SAMPLE), it) for it in polite]
        timed += [(SAMPLE * number / len(flood), it) for number, it in enumerate(flood)]
        timed.sort()
        run = self._load.pace([it for _, it in timed], [offset for offset, _ in timed], count)
        if (took := run.sent[-1] - run.sent[0]) > 1.1 * SAMPLE:
            note(f"the load fell behind, and took {took:.2f} s in place of {SAMPLE}")
        sent = {request.id: at for request, at in zip(run.requests, run.sent, strict=True)}
        answered = self._crowd.verify(polite, run.replies)
        return [1000 * (at - sent[it]) for it, at in zip(answered, run.arrived, strict=True)]

    @contextmanager
    def _store_being_written(self) -> Iterator[None]:
        """Writes to the store meanwhile, as a billing system would."""
        is_over, config = threading.Event(), as_config.load(self._router.config)

        def write() -> None:
            with open_store(config) as store:
                started = time.monotonic()
                for number in itertools.count():
                    store.put(Subscriber(f"written-{number}", 0))
                    if is_over.wait(started + number / WRITES - time.monotonic()):
                        return

        with ThreadPoolExecutor(1) as thread:
            outcome = thread.submit(write)
            try:
                yield
            finally:
                is_over.set()
        outcome.result()

    @contextmanager
    def _saturated(self) -> Iterator[None]:
        is_full, is_over = threading.Event(), threading.Event()

        def requests() -> Iterator[Request]:
            for number, host in enumerate(self._hosts):
                if number == WINDOW:
                    is_full.set()
                if is_over.is_set():
                    return
                yield self._crowd.request(host, MAX_ISSUE_COUNT, time.time())

        with ThreadPoolExecutor(1) as thread:
            outcome = thread.submit(self._load.saturate, requests())
            outcome.add_done_callback(lambda _: is_full.set())
            try:
                is_full.wait()
                yield
            finally:
                is_over.set()
        self._crowd.verify(outcome.result().requests, outcome.result().replies)


@contextmanager
def _pinned(pid: int, cores: Collection[int]) -> Iterator[None]:
    before = os.sched_getaffinity(pid)
    os.sched_setaffinity(pid, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(pid, before)


def _time_each(
    calls: Iterable[dict[str, Callable[[], object]]], took: dict[str, list[float]]
) -> None:
    for name, call in itertools.chain.from_iterable(it.items() for it in calls):
        started = time.perf_counter()
        call()
        took[name].append(1000 * (time.perf_counter() - started))


def _percentiles(case: str, ours: list[float], baseline: list[float]) -> list[Row]:
    a, b = (statistics.quantiles(it, n=100, method="inclusive") for it in (ours, baseline))
    return [Row(f"{case}/median", "ms", a[49], b[49]), Row(f"{case}/p99", "ms", a[98], b[98])]
