"""Finding who makes up EphIDs. A tag has 32 bits, so with enough tries one would pass."""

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
_REPORTS_PER_SUBJECT = (0.1, 1)  # per second and at once, since each is a write to disk


class Guessing:
    """It sees a sample of the packets that had a bad EphID, each standing for `weight` of them."""

    def __init__(self, provider: AsProvider) -> None:
        self._provider = provider
        self._seen: TtlCache[bool] = TtlCache(_MAX_REMEMBERED, 3600)
        self._counts: TtlCache[tuple[int, float]] = TtlCache(
            _MAX_REMEMBERED, NEVER
        )  # and since when
        self._reports = RateLimiter(*_REPORTS_PER_SUBJECT)
        self._writes = Background()

    def from_inside(self, data: bytes, source: tuple[int, int], weight: int, now: Now) -> None:
        """Anyone can use a host's address. Only its MAC shows that the host itself is guessing."""
        store = self._provider.store
        occupant = store.get(Occupant, *source) or store.get(Occupant, source[0], 0)
        host = store.get(Host, occupant.hid) if occupant else None
        if host is None or host.subscriber is None:
            return
        if has_valid_mac(HostKeys.derive(host.k_ha, host.mac_algorithm).mac, data):
            self._count("guessing", host.subscriber, Packet.decode(data), weight, now)

    def from_outside(self, data: bytes, weight: int, now: Now) -> None:
        """The router has checked its hop tag, which proves the AS."""
        packet = Packet.decode(data)
        self._count("guessing_as", dotted(packet.source.aid), packet, weight, now)

    def _count(
        self, cause: sanctions.Cause, subject: str, packet: Packet, weight: int, now: Now
    ) -> None:
        guess = (packet.source.ephid * (cause == "guessing"), packet.destination.ephid)
        if self._seen.get(guess, now.monotonic):  # one stale EphID, used again, is no search
            return
        self._seen.add(guess, True, now.monotonic)
        terms = self._provider.terms_of(subject if cause == "guessing" else None)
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
