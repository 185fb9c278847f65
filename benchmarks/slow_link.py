"""A small flow's round trip while an upload fills a slow link with a deep buffer."""

import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from statistics import median

from pyroute2 import IPRoute

from apnactl.lab.lab import Lab
from benchmarks import traffic
from benchmarks.rows import Row

_BUFFER = {"rate": "2mbit", "burst": 4000, "limit": 1_500_000}  # six seconds of the link
_UPLOAD_SECONDS = 10
_PAUSE = 0.1  # between two round trips


def measure(lab: Lab, address: str) -> list[Row]:
    """Compares with plain IP between the same hosts. The caller runs `traffic.answering`."""
    with _throttled(lab):
        delays, rate = _under_upload(lab, address)
        plain_delays, plain_rate = _under_upload(lab, lab["server"].addresses["eth0"])
    return [
        Row("slow-link/rtt", "us", median(delays), median(plain_delays)),
        Row("slow-link/rtt/slowest", "us", max(delays), max(plain_delays)),
        Row("slow-link/tcp", "Mbit/s", rate, plain_rate),
    ]


def _under_upload(lab: Lab, address: str) -> tuple[list[float], float]:
    """Returns the round trips in microseconds, and the upload's rate."""
    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(traffic.stream, lab, address, _UPLOAD_SECONDS, "--congestion=reno")
        time.sleep(_PAUSE)
        count = int(_UPLOAD_SECONDS / _PAUSE / 2)  # so that all fall within the upload
        return traffic.round_trips(lab, address, count, _PAUSE), upload.result()


@contextmanager
def _throttled(lab: Lab) -> Iterator[None]:
    def change(action: str) -> None:
        with lab["client"].entered(), IPRoute() as netlink:
            netlink.tc(action, "tbf", socket.if_nametoindex("eth0"), 0x10000, **_BUFFER)

    change("add")
    try:
        yield
    finally:
        change("del")
