"""`/metrics` and `/healthz`, served from the event loop so that collectors need no locks."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sized
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, TypeVar

import prometheus_client
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from apnactl.base.rate_limit import Guards, RateLimiter
from apnactl.errors import UserError
from apnactl.runtime.config import ListenAddress

LATENCY_BUCKETS = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3)
REGISTRY = prometheus_client.CollectorRegistry()
prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]

_MAX_CLIENTS = 32
_MAX_REQUEST = 8192
_TIMEOUT = 5
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

T = TypeVar("T")
Problems = Callable[[], list[str]]


class Reading(NamedTuple, Generic[T]):
    """A metric that is read at each scrape. With labels, `read` gives a mapping."""

    name: str
    description: str
    read: Callable[[T], Any]
    labels: tuple[str, ...] = ()


class _Readings(Collector, Generic[T]):
    def __init__(self, subject: T, readings: Iterable[Reading[T]]) -> None:
        self._subject = subject
        self._readings = readings

    def collect(self) -> Iterator[Metric]:
        for name, description, read, labels in self._readings:
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(name, description, labels=labels)
            with contextlib.suppress(UserError):  # the others matter most when the store fails
                values = read(self._subject)
                for key, value in values.items() if labels else [((), values)]:
                    family.add_metric([key] if isinstance(key, str) else key, value)
            yield family


def watch(subject: T, readings: Iterable[Reading[T]]) -> None:
    REGISTRY.register(_Readings(subject, readings))


PROBLEMS: Reading[Problems] = Reading(
    "apna_problems",
    "How many problems the daemon's status lists.",
    lambda problems: len(problems()),
)
GUARDS: list[Reading[Guards]] = [
    Reading(
        "apna_guard_entries",
        "Entries in a bounded table that others can fill.",
        lambda guards: {name: len(it) for name, it in guards.items() if isinstance(it, Sized)},
        ("guard",),
    ),
    Reading(
        "apna_guard_refusals_total",
        "What a rate limit has turned away.",
        lambda guards: {
            name: it.refused for name, it in guards.items() if isinstance(it, RateLimiter)
        },
        ("guard",),
    ),
]


def _respond(request: bytes, problems: Problems) -> bytes:
    method, _, rest = request.partition(b" ")
    path = rest.partition(b" ")[0].partition(b"?")[0]
    if method not in (b"GET", b"HEAD"):
        status, body = HTTPStatus.METHOD_NOT_ALLOWED, b""
    elif path == b"/metrics":
        status, body = HTTPStatus.OK, prometheus_client.generate_latest(REGISTRY)
    elif path == b"/healthz":
        found = problems()
        status = HTTPStatus.SERVICE_UNAVAILABLE if found else HTTPStatus.OK
        body = "".join(f"{line}\n" for line in found or ["ok"]).encode()
    else:
        status, body = HTTPStatus.NOT_FOUND, b"try /metrics or /healthz\n"
    head = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {_CONTENT_TYPE}\r\n"
        f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + (b"" if method == b"HEAD" else body)


@contextlib.asynccontextmanager
async def serving(address: ListenAddress, problems: Problems) -> AsyncIterator[None]:
    room = asyncio.Semaphore(_MAX_CLIENTS)
    bad_client = (OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError)

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(*bad_client):
            if not room.locked():
                async with room, asyncio.timeout(_TIMEOUT):
                    writer.write(_respond(await reader.readuntil(b"\r\n\r\n"), problems))
                    await writer.drain()

    try:
        server = await asyncio.start_server(serve, address.host, address.port, limit=_MAX_REQUEST)
    except OSError as error:
        raise cannot_serve(address, error) from None
    watch(problems, [PROBLEMS])
    with contextlib.closing(server):
        yield


def cannot_serve(address: ListenAddress, error: OSError) -> UserError:
    return UserError(
        f"cannot serve metrics on {address}: {os.strerror(error.errno or 0)}",
        "Set `metrics` in the configuration to a free address of this machine",
    )
