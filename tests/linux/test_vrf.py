"""Any device stands in for a VRF here, since Linux binds a socket to both in the same way."""

import socket

import pytest

from apnactl.linux.vrf import VrfSockets

pytestmark = pytest.mark.system


def device_of(member):
    return member.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16).rstrip(b"\0")


def test_sockets_move_in_and_out_together_even_if_they_come_late_or_are_closed():
    sockets = VrfSockets()
    with socket.socket() as early, socket.socket() as late:
        with socket.socket() as closed:
            sockets.add(closed)
        sockets.add(early)
        sockets.move_to(socket.if_nametoindex("lo"))
        sockets.add(late)
        assert device_of(early) == device_of(late) == b"lo"
        sockets.move_to(0)
        assert device_of(early) == device_of(late) == b""


def test_a_socket_that_was_opened_in_a_vrf_stays_there():
    sockets = VrfSockets()
    with socket.socket() as member:
        member.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
        sockets.add(member)
        sockets.move_to(0)
        assert device_of(member) == b"lo"
