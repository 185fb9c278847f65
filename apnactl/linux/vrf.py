"""Keeps sockets in a VRF. One that is in none neither hears a VRF's ports nor uses its routes."""

import socket
from weakref import WeakSet

_SO_BINDTOIFINDEX = 62


class VrfSockets:
    """Sockets that move together. Until the first move, each stays where it was opened."""

    def __init__(self) -> None:
        self._sockets: WeakSet[socket.socket] = WeakSet()
        self._ifindex = 0

    def add(self, member: socket.socket) -> None:
        self._sockets.add(member)
        if self._ifindex:
            member.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, self._ifindex)

    def move_to(self, ifindex: int) -> None:
        """Moves all into the VRF with this index, or with 0 out of any."""
        if ifindex != self._ifindex:
            for member in (it for it in self._sockets if it.fileno() >= 0):
                member.setsockopt(socket.SOL_SOCKET, _SO_BINDTOIFINDEX, ifindex)
            self._ifindex = ifindex
