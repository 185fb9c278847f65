"""Sorts a capture into flows, and lists what transit and the server see of each."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from apnactl.crypto.noise import CipherKey
from apnactl.dataplane.flow_entry import header_size
from apnactl.errors import ProtocolError
from apnactl.transport.session_keys import DATA_PREFIX, FRAMES_AT, associated_data_of
from apnactl.wire.certificate import CERTIFICATE_SIZE, Certificate
from apnactl.wire.encapsulation import MAX_OVERHEAD, decapsulate
from apnactl.wire.frames import Frame, FrameType, decode_frames
from apnactl.wire.ipv4 import TCP, Datagram
from apnactl.wire.packet import HEADER_SIZE, PacketType
from benchmarks.privacy.forest import Sample
from benchmarks.privacy.population import REQUEST

ETHERNET_SIZE = 14

_FIRST, _LAST = 6, 2  # packets of the caller whose every header byte is a feature
_CLEAR_SIZE = MAX_OVERHEAD + FRAMES_AT
_TCP_SIZE = 40


class Seen(NamedTuple):
    is_from_caller: bool
    outer: bytes  # the IP, UDP and GRE headers
    header: bytes  # APNA's, with the index and n
    size: int
    frames: int  # one bit for each type
    tcp: bytes  # the header
    data: int  # bytes after it


class Trace:
    """The packets of one flow, and what its connection's INIT held."""

    def __init__(self, init: bytes, packets: list[Seen]) -> None:
        self.init = init
        self.packets = packets
        self.number: int | None = None  # from the request, and never a feature

    @property
    def sent(self) -> list[Seen]:
        return [it for it in self.packets if it.is_from_caller]


class Sorter:
    """Decrypts the packets between one AS and the server, with the keys that the server logged."""

    def __init__(self, callers_aid: int) -> None:
        self.traces: dict[tuple[bytes, bytes], Trace] = {}  # by the caller's EphID and port
        self._aid = callers_aid.to_bytes(4)
        self._sessions: defaultdict[bytes, list[tuple[bytes, CipherKey, CipherKey]]]
        self._sessions = defaultdict(list)
        self._handshakes: defaultdict[bytes, list[Seen]] = defaultdict(list)
        self._latest: dict[bytes, Trace] = {}

    def add_keys(self, lines: Iterable[str]) -> None:
        for line in lines:
            init, up, down = map(bytes.fromhex, line.split())
            ephid = Certificate.decode(init[:CERTIFICATE_SIZE]).address.ephid
            self._sessions[ephid].append((init, CipherKey(up), CipherKey(down)))

    def add(self, datagram: bytes) -> None:
        """Takes an IPv4 datagram, and ignores it unless it is of a flow to the server."""
        with suppress(ProtocolError):
            packet = decapsulate(Datagram.decode(datagram))
            is_up = packet[16:20] == self._aid
            ephid = packet[24:40] if is_up else packet[40:56]
            outer = datagram[: len(datagram) - len(packet)]
            seen = Seen(is_up, outer, packet[:FRAMES_AT], len(packet), 0, b"", 0)
            if packet[1] != PacketType.DATA:
                self._handshakes[ephid].append(seen)
                return
            _, n = DATA_PREFIX.unpack_from(packet, HEADER_SIZE)
            for init, *keys in reversed(self._sessions.get(ephid, ())):
                with suppress(ProtocolError):
                    key = keys[not is_up]
                    text = key.decrypt(n, packet[FRAMES_AT:], associated_data_of(packet))
                    self._add_frames(ephid, init, seen, decode_frames(text))
                    return

    def take(self, below: int) -> list[Trace]:
        """Removes the flows whose numbers are lower, which have had all their packets."""
        done = [k for k, it in self.traces.items() if it.number is not None and it.number < below]
        for ephid, _ in done:
            self._latest.pop(ephid, None)
        return list(map(self.traces.pop, done))

    def _add_frames(self, ephid: bytes, init: bytes, seen: Seen, frames: list[Frame]) -> None:
        seen = seen._replace(frames=sum({1 << it.type for it in frames}))
        segment = next((it.body for it in frames if (it.type, it.arg) == (FrameType.IP, TCP)), b"")
        if not segment:
            if ephid in self._latest:
                self._latest[ephid].packets.append(seen)
            return
        key, size = (
            (ephid, segment[:2] if seen.is_from_caller else segment[2:4]),
            header_size(TCP, segment),
        )
        if key not in self.traces:
            self._latest[ephid] = self.traces[key] = Trace(init, self._handshakes.pop(ephid, []))
        trace = self.traces[key]
        trace.packets.append(seen._replace(tcp=segment[:size], data=len(segment) - size))
        if seen.is_from_caller and trace.number is None and len(segment) >= size + REQUEST.size:
            trace.number = REQUEST.unpack_from(segment, size)[0]


def at_transit(trace: Trace, began: float) -> Sample:
    """Returns the clear headers, and the sizes and number of the packets in each direction."""
    sent, received = trace.sent, [it for it in trace.packets if not it.is_from_caller]
    shown = _ends_of(sent)
    raw = b"".join((it.outer + it.header).rjust(_CLEAR_SIZE, b"\0") for it in shown)
    numbers = [_field(it.header, 8) - began for it in shown]
    numbers += [(_field(it.header, 12) - _field(sent[0].header, 12)) % 2**32 for it in shown]
    numbers += [_field(sent[0].header, 12) % 16, len({it.header[12:15] for it in sent})]
    for packets in (sent, received):
        sizes = [it.size for it in packets]
        numbers += [it.size for it in _ends_of(packets)]
        numbers += [len(sizes), sum(sizes), min(sizes), max(sizes), len(set(sizes))]
        numbers += [sizes.count(min(sizes)), sizes.count(max(sizes))]
    return Sample(raw, numbers)


def at_server(trace: Trace, began: float, newest_expiry: int) -> Sample:
    """Adds the certificate and the rest of the INIT, the types of frames, and the TCP headers."""
    raw, numbers = at_transit(trace, began)
    segments = [it for it in trace.sent if it.tcp]
    shown, expires = _ends_of(segments), expiry_of(trace)
    raw += trace.init + b"".join(it.tcp[:_TCP_SIZE].ljust(_TCP_SIZE, b"\0") for it in shown)
    numbers += [expires - began, newest_expiry - expires]
    numbers += [_field(trace.init, CERTIFICATE_SIZE + 4) - began]
    numbers += [it.frames for it in _ends_of(trace.sent)]
    for it in shown:
        numbers += [it.data, _field(it.tcp, 14, 2)]
        numbers += [(_field(it.tcp, 4) - _field(segments[0].tcp, 4)) % 2**32]
        numbers += [(_field(it.tcp, 8) - _field(segments[1].tcp, 8)) % 2**32]
    windows = [_field(it.tcp, 14, 2) for it in segments[1:]]
    numbers += [min(windows), max(windows), len(set(windows)), max(it.data for it in segments)]
    numbers += [max(len(it.tcp) for it in segments[1:])]
    numbers += [sum(it.tcp[13] >> bit & 1 for it in segments) for bit in range(8)]
    return Sample(raw, numbers)


def expiry_of(trace: Trace) -> int:
    return Certificate.decode(trace.init[:CERTIFICATE_SIZE]).expires


def _ends_of(packets: list[Seen]) -> list[Seen]:
    """Returns the first and the last few, with repeats if there are too few."""
    return (packets + packets[-1:] * _FIRST)[:_FIRST] + (packets[:1] * _LAST + packets)[-_LAST:]


def _field(data: bytes, at: int, size: int = 4) -> int:
    return int.from_bytes(data[at : at + size])
