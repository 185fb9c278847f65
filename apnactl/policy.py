"""The numbers that an AS chooses for itself. `policies/default.toml` explains each."""

from typing import Annotated

from msgspec import Meta

from apnactl.protocol.control import MAX_ISSUE_COUNT, Lifetime
from apnactl.system.config import Duration, Section

Count = Annotated[int, Meta(ge=1, le=10**9)]

_MIN_INGRESS_WINDOW = 8  # other ASes rely on it
_MAX_ROUNDING = 600  # routers refuse an expiry further than this beyond the longest lifetime
_MAX_WINDOW = 600

_duration = Duration.parse


class Lifetimes(Section, frozen=True):
    short: Duration = _duration("15m")
    medium: Duration = _duration("2h")
    long: Duration = _duration("24h")
    published: Duration = _duration("7d")
    lease: Duration = _duration("24h")
    rounding: Duration = _duration("5m")
    hid: Duration = _duration("90d")

    def __post_init__(self) -> None:
        if not self.short <= self.medium <= self.long <= self.published:
            raise ValueError("short, medium, long and published must not decrease")
        if 2 * self.lease > self.published:  # services replace their EphIDs at half-life
            raise ValueError("lease must be at most half of published")
        if self.rounding > _MAX_ROUNDING:
            raise ValueError("rounding must be at most 10m")

    def of(self, lifetime: Lifetime) -> int:
        return (self.short, self.medium, self.long, self.published)[lifetime]


class Quotas(Section, frozen=True):
    ephids_per_second: Count = 200
    ephids_at_once: Annotated[int, Meta(ge=MAX_ISSUE_COUNT, le=10**9)] = 2000
    onetime_ephids_per_second: Count = 2000
    server_ephids_per_hour: Count = 120
    revocations_per_day: Count = 256
    new_hids_per_day: Count = 64
    blocked_pairs: Count = 256


class ReplayWindows(Section, frozen=True):
    egress: Duration = _duration("4s")
    ingress: Duration = _duration("8s")

    def __post_init__(self) -> None:
        if self.ingress < _MIN_INGRESS_WINDOW:
            raise ValueError("ingress must be at least 8s")
        if max(self.egress, self.ingress) > _MAX_WINDOW:
            raise ValueError("a window must be at most 10m")


class Policy(Section, frozen=True):
    retention: Duration = _duration("180d")
    lifetimes: Lifetimes = Lifetimes()
    quotas: Quotas = Quotas()
    replay: ReplayWindows = ReplayWindows()
