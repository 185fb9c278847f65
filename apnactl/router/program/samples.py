"""Samples of dropped packets, as the XDP program writes them to its ring buffers."""

from typing import NamedTuple, Self

from apnactl.router import layout
from apnactl.wire import ethernet, ipv4, ipv6


class Sample(NamedTuple):
    direction: str
    verdict: str
    ifindex: int
    weight: int
    length: int
    frame: bytes

    @classmethod
    def decode(cls, record: bytes) -> Self:
        verdict, direction, ifindex, weight, length, frame = layout.SAMPLE.unpack(record).values()
        names = layout.DIRECTIONS[direction], layout.verdicts()[verdict]
        return cls(*names, ifindex, weight, length, frame[:length])

    @property
    def outer(self) -> ipv4.Datagram:
        """Returns the outer datagram, of either IP version.

        The packet must have passed the program's form checks.
        """
        _, start = ethernet.find_ip(self.frame)
        return ipv6.decode_any(self.frame[start:])
