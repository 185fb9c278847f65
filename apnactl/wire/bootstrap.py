"""The bootstrap: four datagrams by which a host and its AS's registry (RS) come to share k_HA.

Steps 1 and 2 are a Noise IK handshake. Step 3 carries the host's encrypted `Request`, and step 4 a
status and the `Grant`. A busy registry first answers step 1 with a cookie, which the host must send
back to prove its address.
"""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple, Self

from apnactl.base.clock import wire_time
from apnactl.base.reader import Reader
from apnactl.crypto import noise
from apnactl.crypto.primitives import ExchangeKey, label
from apnactl.errors import ProtocolError
from apnactl.wire import ipv6
from apnactl.wire.control import LEASE_SIZE, Lease, Status
from apnactl.wire.packet import VERSION

MAX_OTHER_REGISTRIES = 3
COOKIE, WITH_COOKIE = 5, 6  # the steps by which a host proves its address to a busy registry
COOKIE_SIZE = 16
STEP1_SIZE = 98

_PROLOGUE = label("bootstrap")
_WANTS_NEW_HID = 0x01  # the flag of step 3
_HID_KEPT, _BEHIND_NAT, _ANY_COUNTER, _IPV6 = 0x01, 0x02, 0x04, 0x08  # the flags of step 4
_REQUEST = Struct("!BHBH")
_GRANT = Struct("!B32sHHIHII")


class Method(IntEnum):
    """How a host authenticates to the registry."""

    ENROLLED_KEY = 0
    INVITATION = 1
    PASSWORD = 2


class Request(NamedTuple):
    """The plaintext of step 3."""

    method: int
    credential: bytes
    udp_port: int  # 0 for plain GRE
    mac_algorithms: tuple[int, ...]
    wants_new_hid: bool = False
    address: int = 0  # as the host itself knows it, by which the registry notices a NAT

    def encode(self) -> bytes:
        flags = _WANTS_NEW_HID if self.wants_new_hid else 0
        head = _REQUEST.pack(flags, self.udp_port, self.method, len(self.credential))
        algorithms = b"".join(algorithm.to_bytes(2) for algorithm in self.mac_algorithms)
        size = ipv6.ADDRESS_SIZE if ipv6.is_v6(self.address) else 4
        address = self.address.to_bytes(size) if self.address else b""
        return head + self.credential + bytes([len(self.mac_algorithms)]) + algorithms + address

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "bootstrap request")
        flags, udp_port, method, length = reader.unpack(_REQUEST)
        credential = reader.take(length)
        algorithms = tuple(reader.integer(2) for _ in range(reader.integer(1)))
        size = ipv6.ADDRESS_SIZE if reader.remaining >= ipv6.ADDRESS_SIZE else 4
        address = reader.integer(size) if reader.remaining else 0
        return cls(method, credential, udp_port, algorithms, bool(flags & _WANTS_NEW_HID), address)


class Grant(NamedTuple):
    """The plaintext of step 4 when the registry admits the host."""

    hid_kept: bool
    k_ha: bytes
    mac_algorithm: int
    max_packet: int
    unix: float
    aid: int
    router: int  # it and the other registries have the IP version by which the host came
    lease: Lease
    is_behind_nat: bool = False
    other_registries: tuple[int, ...] = ()  # with the same key and port
    takes_any_counter: bool = False  # whether the next hop takes counters out of order

    def encode(self) -> bytes:
        flags = (_HID_KEPT if self.hid_kept else 0) | (_BEHIND_NAT if self.is_behind_nat else 0)
        flags |= _ANY_COUNTER if self.takes_any_counter else 0
        router, listed, size = self.router, self.other_registries, 4
        if ipv6.is_v6(router):
            flags, router, listed, size = flags | _IPV6, 0, (router, *listed), ipv6.ADDRESS_SIZE
        head = _GRANT.pack(
            flags, self.k_ha, self.mac_algorithm, self.max_packet,
            wire_time(self.unix), int(self.unix % 1 * 1000), self.aid, router,
        )  # fmt: skip
        return head + self.lease.encode() + b"".join(it.to_bytes(size) for it in listed)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        reader = Reader(data, "bootstrap grant")
        flags, k_ha, algorithm, max_packet, seconds, millis, aid, router = reader.unpack(_GRANT)
        unix, lease = seconds + millis / 1000, Lease.decode(reader.take(LEASE_SIZE))
        if flags & _IPV6:
            listed = reader.take(ipv6.ADDRESS_SIZE), *reader.chunks(ipv6.ADDRESS_SIZE)
            router, *others = (ipv6.read_address(it, "bootstrap grant") for it in listed)
        else:
            others = list(map(int.from_bytes, reader.chunks(4)))
        kept, behind_nat = bool(flags & _HID_KEPT), bool(flags & _BEHIND_NAT)
        return cls(
            kept,
            k_ha,
            algorithm,
            max_packet,
            unix,
            aid,
            router,
            lease,
            behind_nat,
            tuple(others[:MAX_OTHER_REGISTRIES]),
            bool(flags & _ANY_COUNTER),
        )


def step_of(datagram: bytes) -> int:
    if len(datagram) < 2 or datagram[0] != VERSION:
        raise ProtocolError("this is not a bootstrap datagram of version 1")
    return datagram[1]


def cookie_reply(cookie: bytes) -> bytes:
    return _wrap(COOKIE, cookie)


def split_cookie(datagram: bytes) -> tuple[bytes, bytes]:
    """Splits a WITH_COOKIE datagram into its cookie and the step 1 that it carries."""
    body = _unwrap(WITH_COOKIE, datagram)
    return body[:COOKIE_SIZE], _wrap(1, body[COOKIE_SIZE:])


def _wrap(step: int, message: bytes) -> bytes:
    return bytes((VERSION, step)) + message


def _unwrap(step: int, datagram: bytes) -> bytes:
    if step_of(datagram) != step:
        raise ProtocolError(f"step {step} of the bootstrap was expected")
    return datagram[2:]


class HostSide:
    """The host's side of a bootstrap.

    It sends `step1` and then the result of `step3`, and retransmits the same bytes.
    """

    _transport: noise.TransportKeys

    def __init__(
        self, host_key: ExchangeKey, registry_key: bytes, ephemeral: ExchangeKey | None = None
    ) -> None:
        self._noise = noise.Initiation(_PROLOGUE, host_key, registry_key, b"", ephemeral)
        self.step1 = _wrap(1, self._noise.message)
        self.detail = b""  # the body of a refusal

    def with_cookie(self, reply: bytes) -> bytes:
        """Returns step 1 with the cookie that the registry has replied with."""
        cookie = _unwrap(COOKIE, reply)
        if len(cookie) != COOKIE_SIZE:
            raise ProtocolError("the cookie has the wrong size")
        return _wrap(WITH_COOKIE, cookie + self._noise.message)

    def step3(self, step2: bytes, request: Request) -> bytes:
        _, self._transport = self._noise.finish(_unwrap(2, step2))
        return _wrap(3, self._transport.send.encrypt(0, request.encode()))

    def finish(self, step4: bytes) -> Grant | int:
        """Returns the grant, or the status with which the registry refused it."""
        reader = Reader(self._transport.receive.decrypt(0, _unwrap(4, step4)), "bootstrap reply")
        status = reader.integer(1)
        if status == Status.DONE:
            return Grant.decode(reader.rest())
        self.detail = reader.rest()
        return status


class RegistrySide:
    """The registry's side of one bootstrap, which keeps its replies for retransmission."""

    def __init__(
        self, registry_key: ExchangeKey, step1: bytes, ephemeral: ExchangeKey | None = None
    ) -> None:
        response = noise.Response(_PROLOGUE, registry_key, _unwrap(1, step1))
        if response.payload:  # step 1 is kept, so its size must be bounded
            raise ProtocolError("step 1 of the bootstrap has a payload")
        message, self._transport = response.finish(b"", ephemeral)
        self.host_key = response.initiator
        self.step1 = step1
        self.step2 = _wrap(2, message)
        self.step4: bytes | None = None

    def open(self, step3: bytes) -> bytes:
        """Decrypts step 3 into the encoded request. Unlike step 1, step 3 cannot be a replay."""
        return self._transport.receive.decrypt(0, _unwrap(3, step3))

    def answer(self, status: Status, body: bytes = b"") -> bytes:
        """Returns step 4, whose body is the grant or the reason why the host must try later."""
        if self.step4 is None:  # a second answer would reuse the nonce
            self.step4 = _wrap(4, self._transport.send.encrypt(0, bytes([status]) + body))
        return self.step4
