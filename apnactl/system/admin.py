"""The socket through which commands reach a running daemon: one line of JSON each way."""

import asyncio
import contextlib
import inspect
import json
import os
import shutil
import socket
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from apnactl.errors import UserError

_TIMEOUT = 60

Commands = Mapping[str, Callable[..., Any]]


class NotRunningError(UserError):
    pass


@contextlib.contextmanager
def _short_name(path: Path) -> Iterator[str]:
    """A socket's address holds 107 bytes, and a directory can be deeper than that."""
    directory = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{directory}/{path.name}"
    finally:
        os.close(directory)


def _open_to(group: str, path: Path) -> None:
    try:
        for place, mode in ((path, 0o660), (path.parent, 0o710)):
            shutil.chown(place, group=group)
            place.chmod(mode)
    except LookupError:
        raise UserError(f"there is no group {group!r}", "Make it, or change `group`") from None


def call(path: Path, command: str, /, **arguments: object) -> Any:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_TIMEOUT)
        try:
            with _short_name(path) as name:
                connection.connect(name)
            connection.sendall(json.dumps([command, arguments]).encode() + b"\n")
            with connection.makefile("rb") as replies:
                reply = json.loads(replies.readline())
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotRunningError(
                f"no daemon is running at {path}", f"Start it with `apnactl {path.stem} run`"
            ) from None
        except (TimeoutError, ConnectionError, ValueError):
            raise UserError(f"the daemon at {path} did not answer", "See its log") from None
    if "error" in reply:
        raise UserError(*reply["error"])
    return reply["result"]


@contextlib.asynccontextmanager
async def serving(path: Path, commands: Commands, group: str | None = None) -> AsyncIterator[None]:
    """For the daemon's own user, root and that group. The caller holds the daemon's lock."""

    async def execute(reader: asyncio.StreamReader) -> dict[str, object]:
        try:
            command, arguments = json.loads(await reader.readline())
            bound = inspect.signature(commands[command]).bind(**arguments)
        except (ValueError, TypeError, KeyError):
            return {"error": ["the daemon cannot read this request", "Check its size and version"]}
        try:
            result = commands[command](*bound.args)
            return {"result": await result if inspect.isawaitable(result) else result}
        except UserError as error:
            return {"error": [error.cause, error.remedy]}
        except OSError as error:
            return {"error": [f"the daemon failed: {error}", "Check its disk and its permissions"]}

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with (
            contextlib.closing(writer),
            contextlib.suppress(ConnectionError, asyncio.CancelledError),
        ):
            writer.write(json.dumps(await execute(reader)).encode() + b"\n")
            await writer.drain()

    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    os.fchmod(listener.fileno(), 0o600)  # Linux gives the file the socket's mode
    with _short_name(path) as name:
        listener.bind(name)
    try:
        if group:
            _open_to(group, path)
        with contextlib.closing(await asyncio.start_unix_server(serve, sock=listener)):
            yield
    finally:
        path.unlink(missing_ok=True)
