"""An AS's policy: lifetimes, quotas and sanctions. `policies/default.toml` explains each key."""

import math
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from apnactl.base.limits import EXPIRY_STEP
from apnactl.crypto.ephid import KEY_SLOTS
from apnactl.errors import UserError
from apnactl.runtime import config
from apnactl.runtime.config import Duration, Section
from apnactl.wire.control import MAX_ISSUE_COUNT, Lifetime

DEFAULT_CLASS = "default"
MAX_CLASSES = 256
MAX_STRIKES = 1024  # the most that are kept for one subscriber
MAX_ROUNDING = 600  # routers refuse an expiry further than this beyond the longest lifetime

Count = Annotated[int, Meta(ge=1, le=10**9)]
Strikes = Annotated[int, Meta(ge=1, le=MAX_STRIKES)]
Megabits = Annotated[int, Meta(ge=1, le=10**6)]
ClassName = Annotated[str, Meta(pattern=r"\A[a-z0-9][a-z0-9_-]{0,31}\Z")]

_MIN_INGRESS_WINDOW = 8  # other ASes rely on it
_MAX_WINDOW = 600
_MAX_KEY_AGE = 365 * 86400

_duration = Duration.parse


class Lifetimes(Section, frozen=True):
    short: Duration = _duration("15m")
    medium: Duration = _duration("2h")
    long: Duration = _duration("24h")
    published: Duration = _duration("7d")
    lease: Duration = _duration("24h")
    rounding: Duration = _duration("5m")
    hid: Duration = _duration("90d")
    invitation: Duration = _duration("7d")
    password: Duration = _duration("7d")

    def __post_init__(self) -> None:
        if not self.short <= self.medium <= self.long <= self.published:
            raise ValueError("short, medium, long and published must not decrease")
        if 2 * self.lease > self.published:  # services replace their EphIDs at half-life
            raise ValueError("lease must be at most half of published")
        if self.published > _MAX_KEY_AGE:
            raise ValueError("published must be at most 365d")
        if self.rounding > MAX_ROUNDING:
            raise ValueError("rounding must be at most 10m")

    def of(self, lifetime: Lifetime) -> int:
        return (self.short, self.medium, self.long, self.published)[lifetime]

    @property
    def are_in_step(self) -> bool:
        """Returns whether expiries change at the moments at which hosts check their spares."""
        step = math.gcd(EXPIRY_STEP, self.rounding)
        return not any(it % step for it in (self.short, self.medium, self.long))

    def expiry(self, lifetime: int, unix: float) -> int:
        """Returns the expiry time, rounded up so that it does not link the EphIDs of one batch."""
        return math.ceil((unix + lifetime) / self.rounding) * self.rounding


class Quotas(Section, frozen=True):
    ephids_per_second: Count = 200
    ephids_at_once: Annotated[int, Meta(ge=MAX_ISSUE_COUNT, le=10**9)] = 2000
    onetime_ephids_per_second: Count = 2000
    server_ephids_per_hour: Count = 120
    revocations_per_day: Count = 256
    new_hids_per_day: Count = 64
    relayed_ephids_per_day: Count = 200_000
    blocked_pairs: Count = 256
    megabits_per_second: Annotated[int, Meta(ge=0, le=10**6)] = 0


class Sanctions(Section, frozen=True):
    window: Duration = _duration("24h")
    halve_rate_every: Strikes = 10
    slowest_ephids_per_minute: Count = 60
    new_hid_after: Strikes = 100
    new_hid_ases: Strikes = 3
    slow_after: Annotated[int, Meta(ge=0, le=MAX_STRIKES)] | Literal["new_hid"] = "new_hid"
    slow_ases: Strikes | Literal["new_hid"] = "new_hid"
    slowed_megabits_per_second: Megabits = 10
    report_after: Strikes = 200
    suspend_after: Annotated[int, Meta(ge=0, le=MAX_STRIKES)] = 0
    report_guesses_after: Count = 100

    @property
    def slowing(self) -> tuple[int, int]:
        """Returns how many strikes slow a host, or 0 for never, and from how many ASes."""
        return (
            self.new_hid_after if self.slow_after == "new_hid" else self.slow_after,
            self.new_hid_ases if self.slow_ases == "new_hid" else self.slow_ases,
        )


class Blocks(Section, frozen=True):
    after: Annotated[int, Meta(ge=0, le=MAX_STRIKES)] = 3
    after_at_access_point: Strikes = 30
    first: Duration = _duration("10m")
    growth: Annotated[int, Meta(ge=1, le=100)] = 4
    longest: Duration = _duration("7d")
    passes: Annotated[int, Meta(ge=0, le=MAX_STRIKES)] = 32

    def __post_init__(self) -> None:
        if not self.first <= self.longest <= _MAX_KEY_AGE:
            raise ValueError("longest must be at least as long as first, and at most 365d")

    def duration(self, earlier_blocks: int) -> int:
        return min(int(self.first * self.growth ** min(earlier_blocks, 32)), self.longest)


class Shutoff(Section, frozen=True):
    by_recipient: bool = True
    by_destination_as: bool = True
    by_transit: tuple[IPv4Address, ...] = ()


class ReplayWindows(Section, frozen=True):
    egress: Duration = _duration("4s")
    ingress: Duration = _duration("8s")

    def __post_init__(self) -> None:
        if not _MIN_INGRESS_WINDOW <= self.ingress <= _MAX_WINDOW:
            raise ValueError("ingress must be at least 8s and at most 10m")
        if self.egress > _MAX_WINDOW:
            raise ValueError("egress must be at most 10m")


class Keys(Section, frozen=True):
    ephid_key: Duration = _duration("7d")
    key_set: Duration = _duration("90d")
    announce: Duration = _duration("2d")
    refresh_peers: Duration = _duration("6h")

    def __post_init__(self) -> None:
        if not self.announce <= self.key_set <= _MAX_KEY_AGE:
            raise ValueError("key_set must be at least as long as announce, and at most 365d")
        if self.refresh_peers > _duration("6h"):  # other ASes rely on it
            raise ValueError("refresh_peers must be at most 6h")


class Peers(Section, frozen=True):
    grace: Duration = _duration("3d")
    forget_after: Duration = _duration("7d")

    def __post_init__(self) -> None:
        if max(self.grace, self.forget_after) > _MAX_KEY_AGE:
            raise ValueError("grace and forget_after must be at most 365d")


class Terms(Section, frozen=True):
    """The settings that can differ between classes of subscribers."""

    retention: Duration = _duration("180d")
    packet_mac: Literal["siphash", "umac"] = "siphash"
    lifetimes: Lifetimes = Lifetimes()
    quotas: Quotas = Quotas()
    sanctions: Sanctions = Sanctions()
    blocks: Blocks = Blocks()
    shutoff: Shutoff = Shutoff()

    @property
    def slowed_megabits(self) -> int:
        """Returns the limit of a host that is slowed for its strikes."""
        quota, most = self.quotas.megabits_per_second, self.sanctions.slowed_megabits_per_second
        return min(most, math.ceil(quota / 2)) if quota else most


class Policy(Terms, frozen=True):
    replay: ReplayWindows = ReplayWindows()
    keys: Keys = Keys()
    peer_proofs: tuple[Literal["rpki", "dnssec"], ...] = ()
    peers: Peers = Peers()
    classes: dict[ClassName, Terms] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        if DEFAULT_CLASS in self.classes:
            raise ValueError(
                f"classes cannot hold {DEFAULT_CLASS!r}, which is the rest of the file"
            )
        if self.peers.grace <= self.keys.refresh_peers:
            raise ValueError("peers.grace must be longer than keys.refresh_peers")

    @classmethod
    def completed(cls, document: dict[str, Any]) -> dict[str, Any]:
        base = {key: document[key] for key in Terms.__struct_fields__ if key in document}
        classes = document.get("classes")
        if not isinstance(classes, dict):
            return document
        if len(classes) > MAX_CLASSES:
            raise UserError(f"the policy has over {MAX_CLASSES} classes", "Merge some")
        return document | {"classes": {name: _merged(base, own) for name, own in classes.items()}}

    def terms(self, class_name: str) -> Terms:
        return self.classes.get(class_name, self)

    @property
    def longest_lifetime(self) -> int:
        return max(terms.lifetimes.published for terms in (self, *self.classes.values()))

    @property
    def longest_validity(self) -> int:
        every = (terms.lifetimes for terms in (self, *self.classes.values()))
        return self.longest_lifetime + max(lifetimes.rounding for lifetimes in every)

    @property
    def longest_retention(self) -> int:
        return max(terms.retention for terms in (self, *self.classes.values()))

    def warnings(self) -> list[str]:
        """Lists the settings that are allowed for a lab's sake but would harm a real AS."""
        found = []
        if (KEY_SLOTS - 1) * self.keys.ephid_key < self.longest_validity + 3600:
            found.append(
                "keys.ephid_key is under a third of the longest lifetime, so rotation will stall"
            )
        if self.keys.announce < _duration("12h"):
            found.append(
                "keys.announce is under 12h, so peers may not have a key set when it is used"
            )
        every = [terms.lifetimes for terms in (self, *self.classes.values())]
        if not all(lifetimes.are_in_step for lifetimes in every):
            found.append(
                "a lifetime is no whole number of minutes or of lifetimes.rounding, so a "
                "certificate's expiry can show when its host fetched it"
            )
        return found

    def settings(self) -> dict[str, object]:
        """Returns every value under its dotted key, in the form that a policy file uses."""
        return dict(_flattened(self, ""))


@lru_cache(maxsize=4)
def parse(text: str, path: Path = Path("the stored policy")) -> Policy:
    return config.parse(text, path, Policy)


def _merged(base: Any, own: Any, depth: int = 2) -> Any:
    """Returns a class's own settings merged over the policy's defaults."""
    if not (depth and isinstance(base, dict) and isinstance(own, dict)):
        return own
    return base | {key: _merged(base.get(key), value, depth - 1) for key, value in own.items()}


def _flattened(value: object, key: str) -> Iterator[tuple[str, object]]:
    value = msgspec.structs.asdict(value) if isinstance(value, Section) else value
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _flattened(item, f"{key}.{name}" if key else name)
    elif isinstance(value, tuple):
        yield key, list(map(str, value))
    else:
        yield key, str(value) if isinstance(value, Duration) else value
