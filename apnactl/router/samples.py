"""Samples of dropped packets, as the XDP program writes them to its ring buffers."""

from typing import NamedTuple, Self

from apnactl.router import layout
from apnactl.wire import ipv4

_ETHERNET_SIZE = 14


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
        """Returns the outer IPv4 datagram.

        The packet must have passed the program's form checks.
        """
        return ipv4.Datagram.decode(self.frame[_ETHERNET_SIZE:])
