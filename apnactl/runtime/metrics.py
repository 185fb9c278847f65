"""A daemon's metrics, and the server for `/metrics` and `/healthz`.

The server talks to each client in a thread. Collectors and health checks run on the event loop,
so they need no locks and may use the loop's connection to the store.
"""

import asyncio
import contextlib
import io
import logging
import os
import socket
import socketserver
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sized
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, TypeVar
from wsgiref.simple_server import WSGIRequestHandler
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import prometheus_client
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from apnactl.base.rate_limit import Guards, refusals_of
from apnactl.errors import UserError
from apnactl.runtime.config import ListenAddress

log = logging.getLogger(__name__)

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
    """A metric that is read at each scrape. With labels, `read` returns a mapping."""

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
            with contextlib.suppress(UserError):  # the other metrics must survive a failed store
                values = read(self._subject)
                for key, value in values.items() if labels else [((), values)]:
                    family.add_metric([key] if isinstance(key, str) else key, value)
            yield family


def watch(subject: T, readings: Iterable[Reading[T]]) -> None:
    """Registers metrics whose values are read from `subject` at each scrape."""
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
        "What a rate limit or a full table has turned away.",
        refusals_of,
        ("guard",),
    ),
]


class _Handler(WSGIRequestHandler):
    def setup(self) -> None:
        """Reads the head of the request first, since `http.server` would accept 6 MiB of it."""
        super().setup()
        head = b""
        with self.rfile:
            while not head.endswith(b"\r\n\r\n"):
                if not (line := self.rfile.readline(_MAX_REQUEST - len(head))):
                    raise ConnectionAbortedError
                head += line
        self.rfile = io.BytesIO(head)

    def log_message(self, format: str, *args: Any) -> None:
        """Logs nothing, as standard error belongs to the daemon's log."""


class _Server(ThreadingWSGIServer):
    """prometheus_client's server, with limits on the number of clients and on their time."""

    request_queue_size = 4 * _MAX_CLIENTS

    def __init__(self, address: ListenAddress) -> None:
        super().__init__(address.pair, _Handler)
        self.socket.setblocking(False)
        self._clients: set[socket.socket] = set()

    def server_bind(self) -> None:
        """Binds without the base class's reverse look-up, which a host agent would send itself."""
        socketserver.TCPServer.server_bind(self)
        self.server_name, self.server_port = self.socket.getsockname()
        self.setup_environ()

    def verify_request(self, request: Any, client_address: object) -> bool:
        if len(self._clients) >= _MAX_CLIENTS:
            return False
        self._clients.add(request)
        asyncio.get_running_loop().call_later(_TIMEOUT, _disconnect, request)
        return True

    def shutdown_request(self, request: Any) -> None:
        self._clients.discard(request)
        super().shutdown_request(request)

    def handle_error(self, request: object, client_address: object) -> None:
        log.debug("a client of the metrics server failed", exc_info=True)


def _disconnect(client: socket.socket) -> None:
    with contextlib.suppress(OSError):  # usually it has been served and closed
        client.shutdown(socket.SHUT_RDWR)


def _application(checks: Mapping[str, Problems]) -> WSGIApplication:
    """Returns a WSGI application that makes each response on the running event loop."""
    loop = asyncio.get_running_loop()

    async def respond(method: str, path: str) -> tuple[HTTPStatus, bytes]:
        if method not in ("GET", "HEAD"):
            return HTTPStatus.METHOD_NOT_ALLOWED, b""
        if path == "/metrics":
            return HTTPStatus.OK, prometheus_client.generate_latest(REGISTRY)
        if path not in checks:
            return HTTPStatus.NOT_FOUND, b"try /metrics or /healthz\n"
        if found := checks[path]():
            return HTTPStatus.SERVICE_UNAVAILABLE, "".join(f"{it}\n" for it in found).encode()
        return HTTPStatus.OK, b"ok\n"

    def application(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        try:
            status, body = asyncio.run_coroutine_threadsafe(respond(method, path), loop).result()
        except Exception:  # wsgiref would print it past the daemon's log
            log.exception("cannot answer a request for %s", path)
            status, body = HTTPStatus.INTERNAL_SERVER_ERROR, b""
        headers = [("Content-Type", _CONTENT_TYPE), ("Content-Length", str(len(body)))]
        start_response(f"{status.value} {status.phrase}", headers)
        return [] if method == "HEAD" else [body]

    return application


@contextlib.asynccontextmanager
async def serving(
    address: ListenAddress, problems: Problems, **parts: Problems
) -> AsyncIterator[None]:
    """Serves `/metrics`, `/healthz` and each part's `/healthz/PART` for the length of the block."""
    try:
        server = _Server(address)
    except OSError as error:
        raise cannot_serve(address, error) from None
    checks = {f"/healthz/{name}": check for name, check in parts.items()}
    server.set_app(_application({"/healthz": problems, **checks}))
    watch(problems, [PROBLEMS])
    loop = asyncio.get_running_loop()
    with server:
        loop.add_reader(server, server.handle_request)
        try:
            yield
        finally:
            loop.remove_reader(server)


def cannot_serve(address: ListenAddress, error: OSError) -> UserError:
    return UserError(
        f"cannot serve metrics on {address}: {os.strerror(error.errno or 0)}",
        "Set `metrics` in the configuration to a free address of this machine",
    )
