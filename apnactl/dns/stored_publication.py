"""A published name as host.json stores it.

It is apart from `publications`, whose imports would double the time that `host join` takes.
"""

import msgspec

from apnactl.transport.identity import StoredCredential


class Publication(msgspec.Struct, frozen=True):
    # Pairs of a protocol and a port. An empty list publishes all ports.
    ports: list[tuple[int, int]] = msgspec.field(default_factory=list)
    to: str | None = None  # the server's address, if it is not this machine
    credentials: list[StoredCredential] = msgspec.field(default_factory=list)  # newest first
    hid: bytes = b""  # a fingerprint of the HID that the credentials were issued to
    renew_at: float = 0
    issued_at: float = 0  # of the newest credential; a time in the future shows a wrong clock
