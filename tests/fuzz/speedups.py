"""Targets that give the same steps to a part of the C extension and to its Python reference.

Each returns what the steps did, in which the two agreed.
"""

from functools import wraps
from struct import Struct

from apnactl.base import limits
from apnactl.base.clock import Now
from apnactl.crypto import mac
from apnactl.crypto.umac import Umac
from apnactl.dataplane.tcp import ACK, FIN, PSH, SYN
from apnactl.wire.ipv4 import TCP, UDP
from apnactl.wire.packet import HEADER_SIZE, Address, Packet, PacketType
from tests.fuzz.target import joined, pieces_of, target
from tests.fuzz.tunnel import NOWHERE, OPTIONS, OUT6, WIRE_PORT
from tests.support.memory import EPOCH
from tests.support.segments import UNWANTED, checksum, sack, tcp, udp
from tests.support.speedups import alike, both
from tests.support.tunnels import OUT

MAX_STEPS = 200
KEY = bytes(range(16))
MAC_KEYS = KEY, Umac(KEY)
HERE, THERE = Address(1, b"h" * 16), Address(2, b"t" * 16)
FLOWS = [(protocol, ends) for ends in (OUT, OUT6) for protocol in (TCP, UDP)]

_STEP = Struct("!BHI")  # what to do, the size to which its bytes are repeated, and a number


def step(what, body=b"", number=0, size=0):
    return _STEP.pack(what, size, number % 2**32) + body


def steps_of(data):
    for piece in pieces_of(data)[:MAX_STEPS]:
        what, size, number = _STEP.unpack_from(piece.ljust(_STEP.size, b"\0"))
        body = piece[_STEP.size :]
        yield what, (body * (size // max(len(body), 1) + 1))[: size or len(body)][:0xFFFF], number


def compared(*seeds):
    """Makes a target of a generator that takes a version and the steps."""
    return lambda play: target(*(joined(*steps) for steps in seeds))(
        wraps(play)(lambda data: alike(play, list(steps_of(data))))
    )


def header(source=HERE, destination=THERE):
    return Packet(PacketType.DATA, source, destination, b"", 0, 0).encode()


def new_signer(version, how, counter):
    return version.Signer(MAC_KEYS[how & 1], counter, 0.25, KEY if how & 2 else b"")


def new_session(version, signer, *, is_ours=True):
    order = 1 if is_ours else -1
    ends, indexes, keys = (HERE, THERE), (7, 2**32 - 8), (b"o" * 32, b"i" * 32)
    start = header(*ends[::order])
    return version.SessionKeys(signer, start, indexes[::order], keys[::order], 1e3, Now(0, EPOCH))


def new_flow(version, which, offset):
    protocol, ends = FLOWS[which % len(FLOWS)]
    addresses = b"".join(it.to_bytes(4 if ends == OUT else 16) for it in ends)
    ports = 1, WIRE_PORT + (ends == OUT6), 80
    return version.FlowEntry(protocol, addresses, ports, 3, offset)


def session_state(it):
    return it.sent, it.full_packets, it.highest_received, it.heard_at, it.sent_at, it.ends


def flow_state(it):
    return it.last_sent, it.last_active, it.packet_credit, it.byte_credit, it.sequence_offset


def mended(ends, protocol, segment):
    """Corrects the checksum, because a wrong one hides every other difference."""
    at = 16 if protocol == TCP else 6
    blank = segment[:at] + bytes(2) + segment[at + 2 :]
    return blank[:at] + checksum(ends, protocol, blank).to_bytes(2) + blank[at + 2 :]


@target(header() + b"payload", header() + bytes(range(256)) * 9)
def tags(data):
    both("word_sum", data)
    both("has_valid_hop_tag", KEY, data)
    packet = data.ljust(HEADER_SIZE, b"\0")
    assert both("has_valid_hop_tag", KEY, mac.with_hop_tag(KEY, packet))
    for key in MAC_KEYS:
        both("has_valid_mac", key, data)
        assert both("has_valid_mac", key, mac.with_mac(key, packet))


@compared(
    *([step(how, number=-20), *[step(0, header(), EPOCH)] * 3] for how in range(4)),
    *([step(how), step(0, header(), -1, size=0xFFFF)] for how in range(2)),
)
def signer(version, steps):
    (how, _, counter), *steps = steps
    it = new_signer(version, how, counter)
    for _, packet, unix in steps:
        yield it.sign(packet.ljust(HEADER_SIZE, b"\0"), unix + 0.8), it.ctr


@compared([step(0, number=it) for it in (-2, 3, -2, 1, 2050, 2, 3, 2**31 + 2049, 2**31 + 2050)])
def counter_window(version, steps):
    window = version.CounterWindow()
    for *_, counter in steps:
        yield window.accept_counter(counter)


SEAL, ENCRYPT, DECRYPT, DECRYPT_JUNK, WAIT, STEP_CLOCK, SET_SENT, CLOSE = range(8)


@compared(
    [step(3, number=-40), *[step(SEAL, b"frames")] * 20, step(ENCRYPT, b"x", size=1152)],
    [step(0), *(step(DECRYPT, b"frames", n) for n in (5, 5, 2052, 4, 6)), step(DECRYPT_JUNK, KEY)],
    [step(1), step(WAIT, number=1000), step(STEP_CLOCK, number=1001), step(SEAL, b"x", size=65439)],
    [step(0), step(SET_SENT, number=2**28 - 1), step(SEAL), step(SEAL), step(CLOSE), step(DECRYPT)],
    [
        step(0),
        step(WAIT, number=999_000),
        step(DECRYPT),
        step(WAIT, number=1000),
        step(DECRYPT, number=1),
    ],
)
def session_keys(version, steps):
    (how, _, counter), *steps = steps
    ours, now = new_session(version, new_signer(version, how, counter)), Now(0, EPOCH)
    peer = new_session(version, new_signer(version, 0, 0), is_ours=False)
    for what, body, number in steps:
        if what % 8 in (WAIT, STEP_CLOCK):
            now = Now(now.monotonic + number / 1000 * (what % 8 == WAIT), now.unix + number / 1000)
        try:
            yield _session_step(ours, peer, now, what % 8, body, number)
        except ValueError:
            yield ValueError
        yield session_state(ours), ours.is_fresh(number)


def _session_step(ours, peer, now, what, body, number):
    if what == SEAL:
        return ours.seal(body, now.unix)
    if what == ENCRYPT:
        return ours.encrypt(body, body[:50])
    if what == DECRYPT:
        peer.sent = number
        return ours.decrypt(number, peer.encrypt(body, KEY), KEY, now.monotonic)
    if what == DECRYPT_JUNK:
        return ours.decrypt(number, body, KEY, now.monotonic)
    if what == SET_SENT:
        ours.sent = min(number, limits.REJECT_AFTER_PACKETS)
    return ours.close() if what == CLOSE else ours.skip_nonces(now)


# The bits of a flow's step. The number is the room in a packet.
INCOMING, AS_IT_IS, OFFLOADED = 1, 2, 4

_DATA = tcp(NOWHERE, 1, 80, ACK | PSH | FIN, sack(1, 2, 3, 4), b"data", window=999)


@compared(
    *(
        [
            step(which, number=-500),
            step(first, tcp(NOWHERE, 1, 80, SYN, OPTIONS, b"data")),
            step(first ^ INCOMING, tcp(NOWHERE, 80, 1, SYN | ACK, b"\2\4\2\0")),
            *(step(how, _DATA, 1364, size=size) for how in (0, INCOMING) for size in (0, 3000)),
            *(
                step(how, tcp(NOWHERE, 1, 80, ACK, it))
                for it in UNWANTED.values()
                for how in (0, 1)
            ),
        ]
        for which, first in ((0, 0), (2, INCOMING))
    ),
    *(
        [step(which), *(step(how, body, size=size) for how in (0, 1) for size in (0, *sizes))]
        for which, body, sizes in (
            (0, _DATA, (65495, 65496, 65535)),
            (1, udp(NOWHERE, 1, 80, b"odd"), (65515, 65516, 65535)),
        )
    ),
)
def flow_entry(version, steps):
    (which, _, offset), *steps = steps
    flow, (protocol, ends) = new_flow(version, which, offset), FLOWS[which % len(FLOWS)]
    for how, segment, room in steps:
        if not how & AS_IT_IS:
            segment = mended(NOWHERE if how & INCOMING else ends, protocol, segment)
        if how & INCOMING:
            yield flow.to_packet(segment)
        else:
            yield flow.to_frames(segment, bool(how & OFFLOADED), room % 2000), flow_state(flow)
