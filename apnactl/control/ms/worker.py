"""A worker of the management service: approved requests come in, and replies go to the router.

It decides nothing and keeps nothing, so it can be killed at any moment.
"""

import signal
import socket
import sys
import time
from contextlib import suppress

from msgspec import msgpack

from apnactl.control.ms.orders import Approved, replies_to
from apnactl.linux import inbox, libc
from apnactl.router.outlet import Outlet


def fulfil(batch: list[Approved], link: socket.socket, outlet: Outlet | None) -> None:
    """Signs the certificates of a batch, and sends each reply through the router."""
    if outlet:
        for reply in replies_to(batch, time.time()):
            outlet.send(link, reply)


def main() -> None:
    """Serves the daemon's socket on standard input until it closes.

    The only argument is the file descriptor of the socket on which replies are sent.
    """
    libc.signal_when_parent_dies(signal.SIGKILL)  # if it is dead already, the input is at EOF
    decoder = msgpack.Decoder(tuple[list[Approved], Outlet | None])
    daemon, link = (socket.socket(fileno=fd) for fd in (sys.stdin.fileno(), int(sys.argv[1])))
    with daemon, link, suppress(ConnectionError):
        while message := inbox.recv(daemon):
            batch, outlet = decoder.decode(message)
            fulfil(batch, link, outlet)
            daemon.send(b".")


if __name__ == "__main__":
    main()
