"""The time that an AS or an access point has reason to trust.

A machine can boot with any clock. The store therefore keeps a trusted time, which has certainly
been reached. It advances only while the daemon runs, and jumps to the machine's clock once a peer
agrees with that clock. Deletions go by the earlier of the two times, and retention periods start
from the later one.
"""

from apnactl.base.clock import NEVER, Now
from apnactl.store.records import Clock, EphidKey
from apnactl.store.store import Store

SAVE_EVERY = 60  # seconds
TRUSTED_AFTER = 86400  # seconds without a step, if no peer agrees or disagrees

_SMALLEST_STEP = 2  # seconds
_LONGEST_GAP = 60  # seconds between observations; a virtual machine's monotonic clock can jump
_REPORTED_FOR = 600  # seconds for which the status mentions a step
_HARMLESS_ERROR = 3600  # seconds by which the dates in a new key may be wrong


def certainly_past(store: Store, unix: float) -> float:
    """Returns a time that has certainly been reached, even if the clock `unix` is ahead."""
    known = store.get(Clock)
    return min(unix, known.unix) if known else unix


def not_before(store: Store, unix: float) -> float:
    """Returns the time from which a retention period starts, even if the clock is behind."""
    known = store.get(Clock)
    return max(unix, known.unix) if known else unix


def last_known(store: Store, unix: float) -> int:
    """Returns the stored trusted time, or else the time at which the newest key was made."""
    if known := store.get(Clock):
        return known.unix
    return min(int(unix), max((key.created for key in store.scan(EphidKey)), default=0))


class TrustedClock:
    """Advances the trusted time in a running daemon, and notices steps of the system clock."""

    def __init__(self, known: float, now: Now) -> None:
        self.is_confirmed = False
        self._trusted = known
        self._now = now
        self._steady_since = now.monotonic
        self._disputed_at = -NEVER
        self._differed_from_cluster_at = -NEVER
        self._step = 0.0  # the sum of the steps since the clock was last confirmed

    @property
    def record(self) -> Clock:
        return Clock(int(self._trusted), abs(self._now.unix - self._trusted) < _LONGEST_GAP)

    @property
    def certainly_past(self) -> float:
        return min(self._now.unix, self._trusted)

    @property
    def is_plausible(self) -> bool:
        """Whether the system clock is close enough to the trusted time to date a new key."""
        return abs(self._now.unix - self._trusted) < _HARMLESS_ERROR

    @property
    def problems(self) -> list[str]:
        if self._now.monotonic - self._differed_from_cluster_at < 3 * SAVE_EVERY:
            lead = self._now.unix - self._trusted
            return [f"clock skew: the clock is {lead:+.0f} s off that of this AS's other machines"]
        if self._now.monotonic - self._steady_since > _REPORTED_FOR:
            return []
        if abs(self._step) >= _SMALLEST_STEP:
            return [
                f"the clock stepped by {self._step:+.0f} s: if it is wrong, peers drop our packets"
            ]
        if (lag := self._trusted - self._now.unix) >= _LONGEST_GAP:
            return [f"clock skew: the clock is {lag:.0f} s behind a time that has already come"]
        return []

    def observe(self, now: Now, *, is_disputed: bool = False) -> None:
        """Advances the trusted time to `now`. `is_disputed` says that a peer's clock disagrees."""
        elapsed = now.monotonic - self._now.monotonic
        step = now.unix - self._now.unix - elapsed
        if abs(step) >= _SMALLEST_STEP:
            # A step that ends at the trusted time corrects a clock that was wrong from the start.
            is_correction = abs(now.unix - self._trusted - elapsed) < _SMALLEST_STEP
            self._step = 0 if is_correction else self._step + step
        if abs(step) >= _SMALLEST_STEP or elapsed > _LONGEST_GAP:
            self._steady_since, self.is_confirmed = now.monotonic, False
        self._now = now
        self._trusted += min(elapsed, _LONGEST_GAP)
        if is_disputed:
            self._disputed_at = now.monotonic
        quiet_since = max(self._steady_since, self._disputed_at, self._differed_from_cluster_at)
        if self.is_confirmed or now.monotonic - quiet_since >= TRUSTED_AFTER:
            self._trusted, self._step = now.unix, 0

    def compare(self, theirs: Clock) -> None:
        """Takes in the time that another machine of this AS has just stored."""
        if theirs.is_agreed:
            self._trusted = max(self._trusted, theirs.unix)
            if not self.record.is_agreed:
                self._differed_from_cluster_at = self._now.monotonic

    def confirm(self, asked: Now, now: Now) -> None:
        """Records that another's clock agreed with ours at a moment between `asked` and `now`."""
        self.observe(now)
        if asked.monotonic >= self._steady_since:
            self.is_confirmed = True
            self.observe(now)
