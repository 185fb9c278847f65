"""What a program gets from the host agent, beside what it gets from `wireguard-go`."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from unittest.mock import patch

from apnactl.cli.common import note
from apnactl.lab.lab import Lab
from apnactl.lab.probes import ask
from benchmarks import connections, slow_link, traffic
from benchmarks.labs import NAME, running
from benchmarks.rows import Row
from benchmarks.wireguard import SERVER, WireGuard

_SECONDS = 2  # of each stream
_ROUND_TRIPS = 500  # in each round
_CONNECTS = 20
_PAUSE = 0.03  # between them, since WireGuard ignores handshakes that come sooner
_IDLE = 5  # seconds

Sampler = Callable[[], list[float]]


def measure(rounds: int, *, variants: bool) -> list[Row]:
    def row(case: str, unit: str, ours: Sampler, theirs: Sampler) -> Row:
        """Measures both sides in turn, so that they meet the same disturbances."""
        turns = [(ours(), theirs()) for _ in range(rounds)]
        apna, baseline = (median(it for turn in turns for it in turn[side]) for side in (0, 1))
        return Row(case, unit, apna, baseline)

    with ExitStack() as stack:
        lab, shared = stack.enter_context(running()), stack.enter_context(running("access-point"))
        wireguard, ours = WireGuard(lab, stack), _server_of(lab)
        stack.enter_context(traffic.answering(lab))
        rtt = partial(traffic.round_trips, lab, count=_ROUND_TRIPS)
        handshakes = partial(_connects, lab, SERVER, wireguard.forget_session)
        rows = [
            row("rtt", "us", partial(rtt, ours), partial(rtt, SERVER)),
            row("connect", "us", partial(_connects, lab, ours), handshakes),
            connections.accept(lab, rounds),
            row("tcp", "Mbit/s", _streams(lab), _streams(lab, SERVER)),
            row("tunnel/through-ap", "Mbit/s", _streams(shared), _streams(lab)),
        ]
        if not variants:
            return rows
        rows += slow_link.measure(lab, ours)
        for name in ("gre", "siphash", "python"):
            with _variant(name) as other:
                rows.append(row(f"tcp/{name}", "Mbit/s", _streams(other), _streams(lab, SERVER)))
        _note_idle_time(lab["client"].pids[0], wireguard.client_pid)
        return rows


@contextmanager
def _variant(name: str) -> Iterator[Lab]:
    keys = {
        "gre": {"host": """config = 'encapsulation = "gre"'"""},
        "siphash": {"as": f'policy = "{Path(__file__).with_name("siphash.toml")}"'},
    }
    environment = {"APNACTL_PURE_PYTHON": "1"} if name == "python" else {}
    with patch.dict(os.environ, environment), running(by_role=keys.get(name, {})) as lab:
        yield lab


def _server_of(lab: Lab) -> str:
    return str(ask(lab["client"], "resolve", name=NAME)["address"])


def _streams(lab: Lab, address: str | None = None) -> Sampler:
    return lambda: [traffic.stream(lab, address or _server_of(lab), _SECONDS)]


def _connects(lab: Lab, address: str, before: Callable[[], None] = lambda: None) -> list[float]:
    times = []
    for _ in range(_CONNECTS):
        time.sleep(_PAUSE)  # WireGuard stalls for seconds if a FIN is still under way
        before()
        time.sleep(_PAUSE)
        times.append(traffic.first_byte(lab, address))
    return times


def _note_idle_time(*pids: int) -> None:
    """Prints the idle CPU time, which has no baseline and so makes no row."""
    microseconds = connections.cpu_microseconds
    before = list(map(microseconds, pids))
    time.sleep(_IDLE)
    ours, theirs = (microseconds(pid) - then for pid, then in zip(pids, before, strict=True))
    note(f"In {_IDLE} idle seconds the agent ran for {ours:.0f} us, and wireguard-go {theirs:.0f}.")
