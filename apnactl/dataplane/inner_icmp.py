"""ICMP errors about a flow. A quoted packet has addresses, so the wire carries a shorter form."""

from typing import NamedTuple, Self

from apnactl.dataplane import ip, tcp
from apnactl.dataplane.flow_table import Flow
from apnactl.dataplane.segments import ports_of, with_ports
from apnactl.errors import Drop, ProtocolError
from apnactl.wire.ipv4 import ICMP, TCP, Datagram

_QUOTED = 8  # bytes of the segment, which leaves out TCP's options


def is_error(protocol: int, segment: bytes) -> bool:
    return protocol == ICMP and segment[:1] not in (bytes([ip.ECHO]), bytes([ip.ECHO_REPLY]))


class InnerError(NamedTuple):
    kind: bytes  # type and code
    protocol: int
    quote: bytes

    @classmethod
    def from_program(cls, icmp: bytes) -> tuple[Self, Datagram]:
        """Parses an error from the local stack, and also returns the packet that it quotes."""
        quoted = ip.decode(icmp[ip.ICMP_HEADER_SIZE :], partial=True)
        if quoted.offset:
            raise ProtocolError("the error quotes a later fragment", Drop.UNSUPPORTED)
        return cls._checked(icmp, quoted.protocol, quoted.payload[:_QUOTED]), quoted

    @classmethod
    def from_wire(cls, icmp: bytes) -> Self:
        body = icmp[ip.ICMP_HEADER_SIZE :]
        return cls._checked(icmp, int.from_bytes(body[:1]), body[4 : 4 + _QUOTED])

    @classmethod
    def refusing(cls, protocol: int, segment: bytes) -> Self:
        """Builds the error for a segment from the wire that no flow would take."""
        quote = segment[:_QUOTED]
        return cls(ip.PROHIBITED, protocol, with_ports(protocol, quote, *ports_of(protocol, quote)))

    @classmethod
    def _checked(cls, icmp: bytes, protocol: int, quote: bytes) -> Self:
        if not ip.is_carried(icmp) or len(quote) < _QUOTED or is_error(protocol, quote):
            raise ProtocolError("this ICMP error is not carried", Drop.UNSUPPORTED)
        return cls(icmp[:2], protocol, quote)

    @property
    def ports(self) -> tuple[int, int]:
        return ports_of(self.protocol, self.quote)

    def encode(self) -> bytes:
        return self.kind + bytes(6) + bytes([self.protocol, 0, 0, 0]) + self.quote

    def for_wire(self, flow: Flow) -> Self:
        ports = flow.ends.peer_port, flow.wire_port
        return self._replace(quote=with_ports(self.protocol, self.quote, *ports))

    def for_program(self, flow: Flow) -> Datagram:
        _, address, port, peer_address, peer_port = flow.ends
        quote = with_ports(self.protocol, self.quote, port, peer_port)
        if self.protocol == TCP and flow.entry:
            quote = tcp.add_to_sequence(quote, -flow.entry.sequence_offset)
        sent = ip.encode(Datagram(address, peer_address, self.protocol, quote))
        return Datagram(peer_address, address, ICMP, self.kind + bytes(6) + sent)
