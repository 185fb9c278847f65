"""One next hop, to which APNA packets go in GRE or in GRE in UDP."""

import itertools

from apnactl._speedups import has_speedup
from apnactl.base.clock import seconds_until
from apnactl.crypto.mac import has_valid_hop_tag
from apnactl.dataplane.codel import BULK_SIZE, SHORT_QUEUE, QueueControl
from apnactl.linux import datagrams
from apnactl.linux.datagrams import Source
from apnactl.transport.session_keys import DATA_OVERHEAD
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.packet import VERSION, PacketType

CLOCK_STEP = 30  # seconds of difference from which we assume that the AS's clock has stepped


@has_speedup
class Link:
    """Sends packets, and counts those that were sent, that failed, and that it dropped."""

    def __init__(self, controls_queue: bool, /) -> None:
        """A link that has its socket to itself can keep that socket's queue short."""
        self.clock_offset = 0.0  # the AS's time minus our monotonic clock
        self.error = 0  # the errno with which the last packet failed
        self._queue = QueueControl() if controls_queue else None
        self._fd: int | None = None
        self._sent = self._unsent = self._congested = 0
        # These are internal.
        self.peer: Source = ("", 0)
        self.tag_key = b""

    def connect(self, fd: int, peer: Source, hop_tag_key: bytes, /) -> None:
        """Starts to use a socket, which the caller owns. With a raw socket, the port is 0."""
        self._fd, self.peer, self.tag_key = fd, peer, hop_tag_key

    def disconnect(self) -> None:
        """Drops all packets from now on. It must be called before the socket is closed."""
        self._fd = None

    def send(self, packets: list[bytes], backs_off: bool, monotonic: float, /) -> None:
        """Sends packets. `backs_off` says that their sender slows down after a loss."""
        if self._fd is None:
            self._unsent += len(packets)
            return
        for _, alike in itertools.groupby(packets, len):
            self._send_batch(self._fd, [GRE_HEADER + it for it in alike], backs_off, monotonic)

    def take_counts(self) -> tuple[int, int, int]:
        """Returns the packets sent, unsent and dropped for congestion, and resets all."""
        counts = self._sent, self._unsent, self._congested
        self._sent = self._unsent = self._congested = 0
        return counts

    def has_brought(self, packet: bytes, monotonic: float) -> bool:
        """Says whether a packet has this link's hop tag and a likely time. It is internal."""
        return (
            self._fd is not None
            and has_valid_hop_tag(self.tag_key, packet)
            and time_is_within(packet, monotonic + self.clock_offset, CLOCK_STEP)
        )

    def _send_batch(self, fd: int, batch: list[bytes], backs_off: bool, monotonic: float) -> None:
        queued = dropped = 0
        if self._queue and len(batch[0]) > BULK_SIZE:
            queued = datagrams.queued_bytes(fd)
            dropped = self._queue.packets_to_drop(queued, len(batch), backs_off, monotonic)
            self._congested += dropped
        for datagram in batch[dropped:]:
            try:
                datagrams.send(fd, datagram, self.peer)
            except OSError as error:  # a missing route or a full buffer counts as packet loss
                self.error = error.errno or 0
                self._unsent += 1
            else:
                self.error = 0
                self._sent += 1
        if self._queue and queued > SHORT_QUEUE:
            self._queue.note_sent(datagrams.queued_bytes(fd), monotonic)


def data_packet_in(datagram: bytes) -> bytes | None:
    """Returns the DATA packet in a GRE datagram, or None for anything else."""
    packet = datagram[len(GRE_HEADER) :]
    start = GRE_HEADER + bytes((VERSION, PacketType.DATA)) + len(packet).to_bytes(2) + bytes(2)
    return packet if len(packet) >= DATA_OVERHEAD and datagram.startswith(start) else None


def time_is_within(packet: bytes, unix: float, seconds: int) -> bool:
    return abs(seconds_until(int.from_bytes(packet[8:12]), int(unix))) <= seconds
