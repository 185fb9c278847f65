"""The socket through which commands reach a running daemon: one line of JSON each way."""

import asyncio
import contextlib
import inspect
import json
import os
import shutil
import socket
import stat
import struct
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from apnactl.errors import UserError
from apnactl.runtime.daemon import Background, aborting_on_exit

MAX_REQUEST = 2 << 20  # enough to publish every TCP and UDP port
MAX_CLIENTS = 128  # of root, and as many again of all other users
CLIENT_TIMEOUT = 10  # seconds for sending the request, and again for taking the reply
_TIMEOUT = 60

Commands = Mapping[str, Callable[..., Any]]


class NotRunningError(UserError):
    """No daemon listens on the control socket."""


class NoAnswerError(UserError):
    """The daemon took the connection but gave no valid reply in time."""


@contextlib.contextmanager
def _short_name(path: Path) -> Iterator[str]:
    """Yields a short alias of the path, because a socket address holds only 107 bytes."""
    directory = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{directory}/{path.name}"
    finally:
        os.close(directory)


def _open_to(group: str, path: Path) -> None:
    """Gives a group access to the socket, and to its directory unless that is public."""
    modes = {path: 0o660}
    if not path.parent.stat().st_mode & stat.S_IXOTH:
        modes[path.parent] = 0o710
    try:
        for place, mode in modes.items():
            shutil.chown(place, group=group)
            place.chmod(mode)
    except LookupError:
        raise UserError(f"there is no group {group!r}", "Create it, or change `group`") from None


def call(path: Path, command: str, timeout: float = _TIMEOUT, /, **arguments: object) -> Any:
    """Sends one command to the daemon and returns its result, or raises its error."""
    request = json.dumps([command, arguments]).encode()
    if len(request) > MAX_REQUEST:
        raise UserError(
            f"the request is larger than {MAX_REQUEST >> 20} MiB", "Split it into several commands"
        )
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        try:
            with _short_name(path) as name:
                connection.connect(name)
            with contextlib.suppress(ConnectionError):  # a busy daemon says so, and hangs up
                connection.sendall(request + b"\n")
            with connection.makefile("rb") as replies:
                reply = json.loads(replies.readline())
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotRunningError(
                f"no daemon is running at {path}", f"Start it with `apnactl {path.stem} run`"
            ) from None
        except (TimeoutError, BlockingIOError, ConnectionError, ValueError):
            raise NoAnswerError(f"the daemon at {path} did not answer", "See its log") from None
    if "error" in reply:
        raise UserError(*reply["error"])
    return reply["result"]


async def _execute(commands: Commands, reader: asyncio.StreamReader) -> Any:
    try:
        async with asyncio.timeout(CLIENT_TIMEOUT):
            command, arguments = json.loads(await reader.readline())
        signature = inspect.signature(commands[command])
        typed = [
            msgspec.convert(value, signature.parameters[name].annotation)
            for name, value in signature.bind(**arguments).arguments.items()
        ]
    except TimeoutError:
        raise UserError(f"no request came in {CLIENT_TIMEOUT} s", "Send one at once") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        remedy = "Use the same version of apnactl as the daemon, and a smaller request"
        raise UserError("the daemon cannot read this request", remedy) from None
    try:
        result = commands[command](*typed)
        return await result if inspect.isawaitable(result) else result
    except ValueError as error:
        raise UserError(f"the daemon refuses an argument: {error}", "Correct it") from None
    except OSError as error:
        remedy = "Check its disk and its permissions"
        raise UserError(f"the daemon failed: {error}", remedy) from None


def _line(**reply: object) -> bytes:
    return json.dumps(reply).encode() + b"\n"


def _is_root(writer: asyncio.StreamWriter) -> bool:
    link = writer.get_extra_info("socket")
    _, uid, _ = struct.unpack("iII", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(uid == 0)


@contextlib.asynccontextmanager
async def serving(path: Path, commands: Commands, group: str | None = None) -> AsyncIterator[None]:
    """Serves `commands` to root, the daemon's user and `group`, for the length of the block.

    The caller must hold the daemon's lock, because any socket at `path` is replaced. No command
    outlives the block, since what it uses is closed next.
    """
    slots = {is_root: asyncio.Semaphore(MAX_CLIENTS) for is_root in (False, True)}
    clients = Background()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if listener.fileno() < 0:  # it was accepted just before the end
            writer.transport.abort()
        else:
            clients.start(serve(reader, writer))

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with aborting_on_exit(writer), contextlib.suppress(OSError):
            if (slot := slots[_is_root(writer)]).locked():
                writer.write(_line(error=[f"the daemon has {MAX_CLIENTS} clients", "Try again"]))
                return
            async with slot:
                try:
                    writer.write(_line(result=await _execute(commands, reader)))
                except UserError as error:
                    writer.write(_line(error=[error.cause, error.remedy]))
                await asyncio.wait_for(writer.drain(), CLIENT_TIMEOUT)

    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    os.fchmod(listener.fileno(), 0o600)  # Linux gives the file the socket's mode
    with _short_name(path) as name:
        listener.bind(name)
    try:
        if group:
            _open_to(group, path)
        with contextlib.closing(
            await asyncio.start_unix_server(
                accept, sock=listener, limit=MAX_REQUEST, backlog=4 * MAX_CLIENTS
            )
        ):
            yield
    finally:
        path.unlink(missing_ok=True)
        clients.cancel()
