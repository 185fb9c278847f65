"""Targets that give the same traffic to a forwarder of the C extension and to its reference.

The two may cut a longer burst into different batches, so each turn is kept within one batch.
"""

from contextlib import ExitStack, closing

from apnactl.base import limits
from apnactl.base.clock import Now
from apnactl.crypto.mac import with_hop_tag, with_mac
from apnactl.dataplane import ip, virtio
from apnactl.dataplane.tcp import ACK, FIN, PSH, SYN
from apnactl.linux import datagrams
from apnactl.wire import ipv4
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.ipv4 import MAX_PAYLOAD, TCP
from apnactl.wire.packet import Packet, PacketType
from tests.fuzz import speedups
from tests.fuzz.speedups import FLOWS, HERE, KEY, MAC_KEYS, THERE, compared, mended, step
from tests.fuzz.tunnel import NOWHERE, OPTIONS, OUT6, WIRE_PORT
from tests.support.loopback import FakeTun, Port, settle
from tests.support.memory import EPOCH
from tests.support.segments import sack, tcp, udp

_TURN_PACKETS, _TURN_BYTES = 64, 100_000
_LARGEST = 65000  # of a packet, which UDP must carry
_MTU = 1380


def flipped(data, number):
    """Flips the bit with this number, which counts from 1."""
    if not number or not data:
        return data
    at, bit = divmod((number - 1) % (8 * len(data)), 8)
    return data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]


def _turns(items):
    turn = []
    for item in items:
        if len(turn) == _TURN_PACKETS or sum(map(len, turn)) + len(item) > _TURN_BYTES:
            yield turn
            turn = []
        turn.append(item)
    yield turn


def _ip_packet(ends, protocol, segment):
    """Both versions must read the same bytes, so an IPv4 packet gets no new id."""
    if ends == OUT6:
        return ip.packet(*ends, protocol, segment)
    return ipv4.encode(*ends, protocol, segment, 64, 9, 0)


def _link_to(version, port, outlet):
    link = version.Link(False)
    link.connect(outlet.fileno(), port.address, KEY)
    link.clock_offset = EPOCH
    return link


def _give(version, source, sink, packets):
    """Sends through a link, so that those of the C version arrive coalesced."""
    _link_to(version, sink, source).send(packets, False, 0)
    settle()


@compared(
    [step(0), *[step(0, b"a", size=1000)] * 70, step(0, b"short"), step(0, b"b", size=1400)],
    [step(0, b"a", size=65504), step(0, b"fits"), step(1), step(0, b"b", size=65504)],
    [step(0, b"a"), step(2), step(0, b"b"), step(1), step(3), step(0, b"c")],
)
def link(version, steps):
    """A step adds a packet, or sends those so far and may then disconnect or connect."""
    with Port() as outlet, Port() as sink:
        it, packets = _link_to(version, sink, outlet), []
        for what, body, _ in [*steps, (1, b"", 0)]:
            if what % 4 == 0:
                packets.append(body)
                continue
            for turn in _turns(packets):
                it.send(turn, False, 0)
                yield sink.take(), it.take_counts(), it.error
            packets = []
            if what % 4 == 2:
                it.disconnect()
            elif what % 4 == 3:
                it.connect(outlet.fileno(), sink.address, KEY)


# A step's two lowest bits choose the flow, and the others one of these.
(
    FROM_PROGRAM, OFFLOADED, ANY_READ, FROM_PEER, ANY_TEXT, ANY_PACKET, AGAIN, LATE,
    OPEN, RUN, PERMIT, CREDIT, JUMP, REMOVE, ADD, DISCONNECT,
) = range(0, 64, 4)  # fmt: skip


class _Host(ExitStack):
    """A forwarder with one session and four flows, and the peer that seals its packets."""

    def __init__(self, version, how, number):
        super().__init__()
        self.version, self.time, self.reads, self.packets, self.latest = version, 0.0, [], [], b""
        self.tun = self.enter_context(closing(FakeTun()))
        self.port, self.router = self.enter_context(Port()), self.enter_context(Port())
        datagrams.enable_gro(self.port)
        self.link = _link_to(version, self.router, self.port)
        self.forwarder = version.Forwarder(self.link)
        self.session = speedups.new_session(version, speedups.new_signer(version, how, number))
        self.peer = speedups.new_session(version, speedups.new_signer(version, 0, 0), is_ours=False)
        self.session.connection_id, self.session.permit_size = 3, 1460
        self.session.permit_until, self.session.permit_full_packets = 100, 1000
        self.flows = [speedups.new_flow(version, which, number) for which in range(len(FLOWS))]
        self.forwarder.add_session(self.session)
        for flow in self.flows:
            flow.use_session(self.session)
            self.forwarder.add_flow(flow)

    def queue(self, what, which, body, number):
        protocol, ends = FLOWS[which]
        if what in (FROM_PROGRAM, OFFLOADED):
            segment = mended(ends, protocol, body[:MAX_PAYLOAD])
            read = bytes([what == OFFLOADED]) + virtio.PLAIN[1:]
            self.reads.append(flipped(read + _ip_packet(ends, protocol, segment), number))
        elif what == ANY_READ:
            self.reads.append(body or b"\0")
        elif what == AGAIN:
            self.packets.append(with_hop_tag(KEY, flipped(self.latest, number)))
        elif what == ANY_PACKET:
            self.packets.append(body[:_LARGEST])
        else:
            text = body[:_LARGEST]
            if what != ANY_TEXT:
                text = Frame(FrameType.IP, protocol, mended(NOWHERE, protocol, text)).encode()
            unix = EPOCH + self.time + (number % 128 - 64 if what == LATE else 0)
            self.latest = with_hop_tag(KEY, self.peer.seal(text, unix))
            self.packets.append(flipped(self.latest, 0 if what == LATE else number))

    def change(self, what, which, body, number):
        flow, session = self.flows[which], self.session
        if what == OPEN:
            flow.to_packet(mended(NOWHERE, FLOWS[which][0], body))
            flow.to_frames(body[: 20 + number % 41], True, 0)
        elif what == RUN:
            self.time += number / 1000
        elif what == PERMIT:
            session.permit_until, session.permit_size = self.time + 2, number % 1500
            session.permit_full_packets = session.full_packets + number // 1500 % 8
        elif what == CREDIT:
            flow.packet_credit, flow.byte_credit = number % 8 / 2, number // 8
        elif what == JUMP:
            (self.peer if which & 1 else session).sent = number % (limits.REKEY_AFTER_PACKETS + 9)
        elif what == DISCONNECT:
            self.link.disconnect()
        else:
            name = ("add" if what == ADD else "remove") + ("_session" if number else "_flow")
            getattr(self.forwarder, name)(session if number else flow)

    def run(self):
        """Yields what came out of each turn: on the wire or the device, and what was left."""
        reads, packets, self.reads, self.packets = self.reads, self.packets, [], []
        for turn in _turns(reads):
            for read in turn:
                self.tun.kernel.send(read)
            left = [self.forwarder.send(self.tun.fd, self.time) for _ in turn]
            yield "sent", self.router.take(), [it for it in left if it], self.link.take_counts()
        for turn in _turns(packets):
            _give(self.version, self.router, self.port, turn)
            tun = self.tun.fd, _MTU
            count, left = self.forwarder.receive(self.port.fileno(), False, tun, self.time)
            assert all(source == self.router.address for _, source in left)
            yield "delivered", self.tun.take(), [it for it, _ in left], count
        yield "state", speedups.session_state(self.session), *map(speedups.flow_state, self.flows)


def segment_of(which, *, incoming, flags=ACK, options=b"", data=b"data", **fields):
    protocol, ends = FLOWS[which]
    ports = (80, WIRE_PORT + (ends == OUT6)) if incoming else (1, 80)
    if protocol == TCP:
        return tcp(NOWHERE, *ports, flags, options, data, **fields)
    return udp(NOWHERE, *ports, data)


def _stream(which, count, size):
    for at in range(0, count * size, size):
        numbers = (at - 1500) % 2**32, 5
        yield step(
            FROM_PEER + which, segment_of(which, incoming=True, numbers=numbers), 0, size + 20
        )


@compared(
    *(
        [
            step(which, number=-3),
            step(OPEN + which, segment_of(which, incoming=True, flags=SYN, options=OPTIONS), 40),
            step(FROM_PROGRAM + which, segment_of(which, incoming=False, options=sack(1, 2))),
            step(FROM_PROGRAM + which, segment_of(which, incoming=False, flags=ACK | FIN)),
            step(OFFLOADED + which, segment_of(which, incoming=False, flags=ACK | PSH), size=65535),
            *_stream(which, 3, 1000),
            step(AGAIN),
            step(RUN, number=1500),
            step(CREDIT + which, number=8 * 2000 + 4),
            *_stream(which, 3, 900),
        ]
        for which in range(len(FLOWS))
    ),
    [step(0), step(FROM_PROGRAM, segment_of(0, incoming=False)), *_stream(0, 60, 1340)],
)
def host_forwarder(version, steps):
    (how, _, number), *steps = steps
    with _Host(version, how, number) as host:
        for what, body, number in steps:
            what, which = what & 60, what & 3
            if what == AGAIN and not host.latest:
                continue
            if what < OPEN:
                host.queue(what, which, body, number)
            else:
                yield from host.run()
                host.change(what, which, body, number)
        yield from host.run()


# A relay's step has one of these, and flags above them.
UP, DOWN, PASS_TIME, CLEAR = range(4)
OTHER_PEER, OTHER_WAY, RESIGNED, AGED, WRONG_KEY = 4, 8, 16, 32, 64


def _relayed(what, body, number, unix):
    ends = HERE, THERE._replace(ephid=b"o" * 16) if what & OTHER_PEER else THERE
    time = int(unix) + (number % 128 - 64 if what & AGED else 0)
    ends = ends[:: -1 if what & DOWN else 1]
    packet = Packet(PacketType.DATA, *ends, body[:_LARGEST], time % 2**32, number).encode()
    return flipped(packet, number >> 8) if what & RESIGNED else packet


@compared(
    *(
        [
            step(how, number=-20),
            *(step(UP + OTHER_PEER * (n == 2), b"x", n, 24) for n in (0, 1, 2, 1, 3)),
            step(UP + OTHER_WAY, b"x", 4, 24),
            *(step(DOWN + it, b"x", 0, 1300) for it in (0, 0, AGED, OTHER_WAY)),
            step(PASS_TIME, number=100_000),
            *(step(way, b"x", 5, 24) for way in (UP, DOWN)),
        ]
        for how in range(4)
    )
)
def relay_forwarder(version, steps):
    (how, _, counter), *steps = steps
    with Port() as port, Port() as client, Port("127.0.0.2") as stranger, Port() as router:
        uplink, other_uplink = (_link_to(version, router, port) for _ in range(2))
        down = _link_to(version, client, port), MAC_KEYS[how >> 1 & 1], version.CounterWindow()
        up = uplink, speedups.new_signer(version, how, counter)
        relay, now = version.RelayForwarder(), Now(0, EPOCH)
        relay.add(version.Route(HERE, down, up, (EPOCH - 3, EPOCH + 100)))
        for what, body, number in steps:
            packet = _relayed(what, body, number, now.unix)
            if what & 3 == UP:
                source = stranger if what & OTHER_WAY else client
                key = KEY[::-1] if what & WRONG_KEY else down[1]
                source.give([GRE_HEADER + with_mac(key, packet)], port)
                count, size, left = relay.from_clients(port.fileno(), False, now, 8)
            elif what & 3 == DOWN:
                key = KEY[::-1] if what & WRONG_KEY else KEY
                router.give([GRE_HEADER + with_hop_tag(key, packet)], port)
                way = other_uplink if what & OTHER_WAY else uplink
                count, size, left = relay.from_uplink(port.fileno(), False, now, way)
            else:
                now = Now(now.monotonic + number / 1000, now.unix + number / 1000)
                if what & 3 == CLEAR:
                    relay.clear()
                continue
            yield count, size, [it for it, _ in left], router.take(), client.take()
