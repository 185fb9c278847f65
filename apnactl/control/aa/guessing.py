"""Detects who guesses EphIDs. A tag has 32 bits, so with enough tries a guess would pass."""

from apnactl.base.clock import NEVER, Now
from apnactl.base.rate_limit import RateLimiter
from apnactl.base.ttl_cache import TtlCache
from apnactl.control.aa import sanctions
from apnactl.control.as_provider import AsProvider
from apnactl.crypto.mac import HostKeys, has_valid_mac
from apnactl.runtime.daemon import Background
from apnactl.store.records import Host, Occupant
from apnactl.wire.packet import Packet, dotted

_MAX_REMEMBERED = 65536
_REPORTS_PER_SUBJECT = (0.1, 1)  # rate per second and burst, since each is a write to disk


class GuessDetector:
    """Counts packets with invalid EphIDs, and reports a subscriber or AS that sends many.

    It sees only a sample of them, in which each packet stands for `weight` packets.
    """

    def __init__(self, provider: AsProvider) -> None:
        self._provider = provider
        self._seen: TtlCache[bool] = TtlCache(_MAX_REMEMBERED, 3600)
        # The number of guesses of each subject, and the start of its window.
        self._counts: TtlCache[tuple[int, float]] = TtlCache(_MAX_REMEMBERED, NEVER)
        self._reports = RateLimiter(*_REPORTS_PER_SUBJECT)
        self._writes = Background()

    def from_inside(self, data: bytes, source: tuple[int, int], weight: int, now: Now) -> None:
        """Counts a packet against a host if it has its MAC, since addresses can be forged."""
        store = self._provider.store
        occupant = store.get(Occupant, *source) or store.get(Occupant, source[0], 0)
        host = store.get(Host, occupant.hid) if occupant else None
        if host is None or host.subscriber is None:
            return
        if has_valid_mac(HostKeys.derive(host.k_ha, host.mac_algorithm).mac, data):
            self._count("guessing", host.subscriber, Packet.decode(data), weight, now)

    def from_outside(self, data: bytes, weight: int, now: Now) -> None:
        """Counts a packet against its source AS, which the router's check of the hop tag proved."""
        packet = Packet.decode(data)
        self._count("guessing_as", dotted(packet.source.aid), packet, weight, now)

    def _count(
        self, cause: sanctions.Cause, subject: str, packet: Packet, weight: int, now: Now
    ) -> None:
        is_own_host = cause == "guessing"
        guess = (packet.source.ephid if is_own_host else b"", packet.destination.ephid)
        if self._seen.get(guess, now.monotonic):  # repeating a stale EphID is not guessing
            return
        self._seen.add(guess, True, now.monotonic)
        terms = self._provider.terms_of(subject if is_own_host else None)
        count, since = self._counts.get((cause, subject), now.monotonic) or (0, now.monotonic)
        if now.monotonic >= since + terms.sanctions.window:
            count, since = 0, now.monotonic
        count, _ = self._counts.add((cause, subject), (count + weight, since), now.monotonic)
        if count >= terms.sanctions.report_guesses_after and self._reports.take(
            (cause, subject), now.monotonic
        ):
            report = sanctions.report
            self._writes.start(
                self._provider.writer.commit(report, cause, subject, count, terms, now.unix)
            )
