"""The time that an AS or an access point has reason to trust.

A machine can boot with any clock. So the store keeps a time that has certainly come, which moves
on only as the daemon runs, and jumps to the machine's clock once someone else agrees with that.
Whatever is destroyed by time goes by the earlier of the two, and whatever is kept by the later.
"""

from apnactl.base.clock import NEVER, Now
from apnactl.store.records import Clock, EphidKey
from apnactl.store.store import Store

SAVE_EVERY = 60  # seconds
TRUSTED_AFTER = 86400  # seconds without a step, if no peer agrees or disagrees

_SMALLEST_STEP = 2
_LONGEST_GAP = 60  # between two observations; the monotonic clock of a virtual machine can jump too
_REPORTED_FOR = 600
_HARMLESS_ERROR = 3600  # for the dates in a new key


def certainly_past(store: Store, unix: float) -> float:
    """What expired by this time has expired, whether or not the clock is right."""
    known = store.get(Clock)
    return min(unix, known.unix) if known else unix


def not_before(store: Store, unix: float) -> float:
    """The time from which to count how long something must be kept."""
    known = store.get(Clock)
    return max(unix, known.unix) if known else unix


def last_known(store: Store, unix: float) -> int:
    """A store that has no such time yet is at least as old as its newest key."""
    if known := store.get(Clock):
        return known.unix
    return min(int(unix), max((key.created for key in store.scan(EphidKey)), default=0))


class TrustedClock:
    def __init__(self, known: float, now: Now) -> None:
        self.is_confirmed = False
        self._trusted = known
        self._now = now
        self._steady_since = now.monotonic
        self._disputed_at = -NEVER
        self._differed_from_cluster_at = -NEVER
        self._step = 0.0  # the sum of those since the clock was last confirmed

    @property
    def record(self) -> Clock:
        return Clock(int(self._trusted), abs(self._now.unix - self._trusted) < _LONGEST_GAP)

    @property
    def certainly_past(self) -> float:
        return min(self._now.unix, self._trusted)

    @property
    def is_plausible(self) -> bool:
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
        elapsed = now.monotonic - self._now.monotonic
        step = now.unix - self._now.unix - elapsed
        if abs(step) >= _SMALLEST_STEP:
            # One that ends at the trusted time corrects a clock that was wrong from the start.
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
        """Another's clock agreed with ours at some moment between these two."""
        self.observe(now)
        if asked.monotonic >= self._steady_since:
            self.is_confirmed = True
            self.observe(now)
