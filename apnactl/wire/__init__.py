"""APNA's wire formats, as docs/wire-format.md specifies them.

Each module turns one kind of message into bytes and back, and does no I/O. A decoder takes
untrusted bytes and raises ProtocolError if they are malformed. From the outside in, a packet is
`ipv4`, `encapsulation` (GRE, or GRE in UDP), the APNA header of `packet`, and a payload: encrypted
`frames`, an `icmp` message, or a `control` message between a host and its MS. `bootstrap` and
`invitation` are how a host joins an AS. `certificate`, `descriptor` and `shutoff` are the signed
structures.
"""
