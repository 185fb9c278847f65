"""The first half of a bootstrap, which costs the registry four key exchanges and proves nothing.

Each step 1 waits in a queue, where its copies cost nothing more and it is dropped once its host
has stopped repeating it. A busy registry also sends a cookie. A host that returns it has proved its
address, and gets a queue, a rate and a table that forged addresses cannot touch.
"""

import hmac
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from apnactl.base.rate_limit import Guards, RateLimiter
from apnactl.base.ttl_cache import TtlCache
from apnactl.crypto.primitives import ExchangeKey, new_secret
from apnactl.errors import ProtocolError
from apnactl.linux.datagrams import Source
from apnactl.wire import bootstrap
from apnactl.wire.bootstrap import RegistrySide
from apnactl.wire.ipv6 import network_of

# Each limit applies separately to proven addresses and to all others.
MAX_HANDSHAKES = 4096
MAX_WAITING_HANDSHAKES = 8192
HANDSHAKES_PER_ADDRESS = (10, 20)  # rate per second, and burst

HANDSHAKE_TIMEOUT = 15.0

_BUSY_FROM = 256  # waiting handshakes, from which cookies are sent
_ABANDONED_AFTER = 2.5  # seconds since its last copy
_COOKIE_PERIOD = 120  # seconds; a cookie is valid in its own period and in the next

Reply = Callable[[bytes], None]


class _Waiting(NamedTuple):
    step1: bytes
    reply: Reply
    heard_at: float


class _Tier:
    """The handshakes of either the proven addresses or the unproven ones."""

    def __init__(self) -> None:
        self.waiting: OrderedDict[Source, _Waiting] = OrderedDict()
        self.answered: TtlCache[RegistrySide] = TtlCache(MAX_HANDSHAKES, HANDSHAKE_TIMEOUT)
        self.per_address = RateLimiter(*HANDSHAKES_PER_ADDRESS)

    def enqueue(self, source: Source, request: _Waiting) -> bool:
        """Queues a step 1, or returns False. A retry from the same port keeps its place."""
        if source not in self.waiting and (
            len(self.waiting) >= MAX_WAITING_HANDSHAKES
            or not self.per_address.take(network_of(source[0]), request.heard_at)
        ):
            return False
        self.waiting[source] = request
        return True


class Handshakes:
    def __init__(self, registry_key: Callable[[], ExchangeKey]) -> None:
        self._registry_key = registry_key
        self._tiers = self._proven, self._unproven = _Tier(), _Tier()
        self._cookie_key = new_secret()
        self.guards: Guards = {
            "bootstraps": self._unproven.answered,
            "bootstraps_per_address": self._unproven.per_address,
            "waiting_bootstraps": self._unproven.waiting,
            "proven_bootstraps": self._proven.answered,
            "proven_bootstraps_per_address": self._proven.per_address,
            "waiting_proven_bootstraps": self._proven.waiting,
        }

    @property
    def are_waiting(self) -> bool:
        return any(tier.waiting for tier in self._tiers)

    def clear(self) -> None:
        for tier in self._tiers:
            tier.answered.clear()

    def begin(self, datagram: bytes, source: Source, reply: Reply, monotonic: float) -> None:
        """Queues a step 1, which may carry a cookie, or repeats the answer that it already got."""
        period, step1, is_proven = int(monotonic // _COOKIE_PERIOD), datagram, False
        if bootstrap.step_of(datagram) == bootstrap.WITH_COOKIE:
            cookie, step1 = bootstrap.split_cookie(datagram)
            valid = (self._cookie(source, it) for it in (period, period - 1))
            is_proven = any(hmac.compare_digest(cookie, it) for it in valid)
        if len(step1) != bootstrap.STEP1_SIZE:
            raise ProtocolError("step 1 of the bootstrap has the wrong size")
        for tier in self._tiers:
            if (known := tier.answered.get(source, monotonic)) and known.step1 == step1:
                reply(known.step2)
                return
        tier = self._proven if is_proven else self._unproven
        is_queued = tier.enqueue(source, _Waiting(step1, reply, monotonic))
        if is_proven and is_queued:
            self._unproven.waiting.pop(source, None)
        elif not is_proven and (not is_queued or self._is_busy):
            reply(bootstrap.cookie_reply(self._cookie(source, period)))
        if not is_queued:
            raise ProtocolError("too many bootstraps begin, in all or at this address")

    def answer_next(self, monotonic: float) -> None:
        """Sends step 2 for the oldest waiting handshake, taking proven addresses first."""
        for tier in self._tiers:
            while tier.waiting:
                source, (step1, reply, heard_at) = tier.waiting.popitem(last=False)
                if monotonic - heard_at < _ABANDONED_AFTER:
                    side = RegistrySide(self._registry_key(), step1)
                    reply(tier.answered.add(source, side, monotonic).step2)
                    return

    def open(self, step3: bytes, source: Source, monotonic: float) -> tuple[RegistrySide, bytes]:
        """Decrypts a step 3, and returns its handshake and the request in it."""
        for tier in self._tiers:
            if known := tier.answered.get(source, monotonic):
                with suppress(ProtocolError):
                    return known, known.open(step3)
        raise ProtocolError("no such bootstrap was begun from this address and port")

    @property
    def _is_busy(self) -> bool:
        return sum(len(tier.waiting) for tier in self._tiers) >= _BUSY_FROM

    def _cookie(self, source: Source, period: int) -> bytes:
        message = f"{source[0]} {source[1]} {period}".encode()
        return hmac.digest(self._cookie_key, message, "sha256")[: bootstrap.COOKIE_SIZE]
