"""Targets that give a C function and its Python reference the same input."""

from functools import cache
from struct import Struct
from unittest import mock

from apnactl import _speedups
from apnactl.base.reader import Reader
from apnactl.crypto import mac
from apnactl.crypto.umac import Umac
from apnactl.dataplane import ip, virtio
from apnactl.dataplane.tcp import ACK, PSH, SYN
from apnactl.wire import gso
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import TCP, UDP
from apnactl.wire.packet import HEADER_SIZE
from tests.fuzz.target import joined, pieces_of, target
from tests.fuzz.tunnel import NOWHERE, OPTIONS, OUT6, WIRE_PORT
from tests.fuzz.wire import PACKET
from tests.support.segments import BLANKED, tcp, udp
from tests.support.speedups import both
from tests.support.tunnels import OUT, two_tunnels

KEY = bytes(range(16))
MAC_KEYS = KEY, Umac(KEY)
SEGMENT = tcp(NOWHERE, 1, 80, ACK | PSH, OPTIONS, bytes(range(50)))
RUN = mac.signed_batch(KEY, PACKET.encode()[:HEADER_SIZE], [n.to_bytes(8) + KEY for n in range(3)])

_CHANGES = Struct("!??HiiBh")


@target(b"\x10" + SEGMENT)
def twin_cut(data):
    both("word_sum", data)
    both("split", data[1:], int.from_bytes(data[:1]))


def _with_checksum(frame):
    blank = frame[:20] + bytes(2) + frame[22:]
    return blank[:20] + gso._checksum(blank[4:]).to_bytes(2) + blank[22:]


@target(joined(*gso.split(SEGMENT, 16)))
def twin_join(data):
    both("coalesce", pieces_of(data))
    both("coalesce", [*map(_with_checksum, pieces_of(data))])  # a wrong one hides all else


@target(
    _CHANGES.pack(True, False, 9, 5, -5, 0, 77) + SEGMENT,
    _CHANGES.pack(False, True, 9, 0, 0, 0, -77) + udp(NOWHERE, 1, 53, b"data"),
    *(
        _CHANGES.pack(True, True, 9, 0, 0, 0, 77) + tcp(NOWHERE, 1, 80, SYN, options)
        for options, _ in BLANKED.values()
    ),
)
def twin_rewritten(data):
    reader = Reader(data, "input")
    is_tcp, is_incoming, port, sent, echoed, larger, added = reader.unpack(_CHANGES)
    changes = 2 * is_incoming, port, sent, echoed, 1148 + larger, added
    both("rewritten", TCP if is_tcp else UDP, reader.rest(), *changes)


@target(joined(*(GRE_HEADER + it for it in RUN)))
def twin_runs(data):
    both("find_batches", pieces_of(data))


@target(joined(*RUN), joined(RUN[0], bytes(1100)))
def twin_tags(data):
    packets = [it.ljust(HEADER_SIZE, b"\0") for it in pieces_of(data)]
    both("have_valid_hop_tags", KEY, packets)
    assert both("have_valid_hop_tags", KEY, both("with_hop_tags", KEY, packets))
    for key in MAC_KEYS:
        both("have_valid_macs", key, packets)
        run = both("signed_batch", key, packets[0][:HEADER_SIZE], pieces_of(data))
        assert both("have_valid_macs", key, run)


@cache
def _open_lanes():
    """Of one machine, for TCP and UDP over both IP versions."""
    net = two_tunnels()
    with mock.patch("apnactl.dataplane.tunnel._WIRE_PORTS", [WIRE_PORT]):
        for ends in (OUT, OUT6):
            for protocol, *turns in ((TCP, SYN, SYN | ACK, ACK), (UDP, b"", b"", b"")):
                net.near.send(protocol, ends, 1, 80, turns[0])
                net.far.reply(turns[1])
                net.near.reply(turns[2])
                net.far.reply(turns[2])
    fast_path = net.near.tunnel.fast_path
    assert len(fast_path.outgoing) == len(fast_path.incoming) == 4
    return net, fast_path


def _segment(protocol, ends, *ports):
    return (
        tcp(ends, *ports, ACK, OPTIONS, b"data") if protocol == TCP else udp(ends, *ports, b"data")
    )


@target(
    *(
        ip.packet(*ends, protocol, _segment(protocol, ends, 1, 80))
        for ends in (OUT, OUT6)
        for protocol in (TCP, UDP)
    )
)
def twin_hurry_out(data):
    net, fast_path = _open_lanes()
    outcomes = []
    for functions in (_speedups.REFERENCES, vars(_speedups.NATIVE)):
        sessions = [entry.session for entry in fast_path.outgoing.values()]
        for session in sessions:
            session.sent = session.local.sender.ctr = 9
        sent = functions["fast_path_send"](fast_path.outgoing, virtio.PLAIN + data, net.now.unix)
        outcomes.append((sent, [(it.sent, it.local.sender.ctr) for it in sessions]))
    assert outcomes[0] == outcomes[1]
    return sent


@target(
    *(
        bytes([n]) + Frame(FrameType.IP, it, _segment(it, NOWHERE, 80, WIRE_PORT)).encode()
        for n, it in enumerate((TCP, UDP, TCP, UDP))
    )
)
def twin_hurry_in(data):
    """The first byte chooses a flow, whose peer seals the rest."""
    net, fast_path = _open_lanes()
    n = int.from_bytes(data[:1]) % 4
    peer, session = net.far.flows[n].connection.session, net.near.flows[n].connection.session
    datagram = GRE_HEADER + mac.with_hop_tag(KEY, peer.seal_batch([data[1:]], net.now)[0])
    outcomes, before = [], dict(vars(session.window))
    for functions in (_speedups.REFERENCES, vars(_speedups.NATIVE)):
        vars(session.window).update(before)
        assert (
            functions["fast_path_receive"](fast_path.incoming, datagram[:HEADER_SIZE] + data, KEY)
            is None
        )
        written = functions["fast_path_receive"](fast_path.incoming, datagram, KEY)
        outcomes.append((written, dict(vars(session.window))))
    assert outcomes[0] == outcomes[1]
    return written
