"""Carries scrapes from the machine's loopback into a lab's namespaces.

Its arguments are FD:NAMESPACE, one for each listening socket.
"""

import select
import signal
import socket
import sys
import threading
from contextlib import suppress

from apnactl.linux import namespaces
from apnactl.runtime.instance import DEFAULT_METRICS

_TIMEOUT = 10


def _carry(client: socket.socket, netns: str) -> None:
    """Relays one connection, and closes it if the daemon is stopped, so that it shows as down."""
    with client, suppress(OSError):
        with namespaces.entered(netns):
            daemon = socket.socket()
        with daemon, select.epoll() as poll:
            other = {client.fileno(): (client, daemon), daemon.fileno(): (daemon, client)}
            for end in (client, daemon):
                end.settimeout(_TIMEOUT)
            daemon.connect((DEFAULT_METRICS.host, DEFAULT_METRICS.port))
            for fd in other:
                poll.register(fd, select.EPOLLIN)
            while events := poll.poll(_TIMEOUT):
                source, sink = other[events[0][0]]
                if not (data := source.recv(1 << 16)):
                    return
                sink.sendall(data)


def main(arguments: list[str]) -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, ())  # it was started with some blocked
    pairs = (argument.split(":") for argument in arguments)
    listeners = {socket.socket(fileno=int(fd)): netns for fd, netns in pairs}
    while True:
        for listener in select.select(list(listeners), [], [])[0]:
            with suppress(OSError):
                job = listener.accept()[0], listeners[listener]
                threading.Thread(target=_carry, args=job, daemon=True).start()


if __name__ == "__main__":
    main(sys.argv[1:])
