"""`/metrics` and `/healthz`, served from the event loop so that collectors need no locks."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Callable
from http import HTTPStatus

import prometheus_client

from apnactl.errors import UserError
from apnactl.system.config import ListenAddress

REGISTRY = prometheus_client.CollectorRegistry()
prometheus_client.disable_created_metrics()  # type: ignore[no-untyped-call]

_MAX_CLIENTS = 32
_MAX_REQUEST = 8192
_TIMEOUT = 5
_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Problems = Callable[[], list[str]]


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
        raise UserError(
            f"cannot serve metrics on {address}: {os.strerror(error.errno or 0)}",
            "Set `metrics` in the configuration to a free address of this machine",
        ) from None
    with contextlib.closing(server):
        yield
