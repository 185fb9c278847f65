"""The time that callers pass to the protocol, and the 32-bit timestamps on the wire."""

import math
from typing import NamedTuple

NEVER = math.inf


class Now(NamedTuple):
    """One reading of both clocks."""

    monotonic: float  # for timers
    unix: float  # the AS's clock, for headers and expiry


def wire_time(unix: float) -> int:
    """Returns the 32-bit timestamp of a Unix time, which wraps in 2106."""
    return int(unix) & 0xFFFFFFFF


def seconds_until(moment: int, unix: float) -> float:
    """Returns the seconds from `unix` to a 32-bit timestamp, negative if that has passed."""
    return (moment - unix + 2**31) % 2**32 - 2**31


def has_passed(moment: int, unix: float) -> bool:
    return seconds_until(moment, unix) <= 0


def unix_time(moment: int, unix: float) -> int:
    """Expands a 32-bit timestamp to the full Unix time that is nearest to `unix`."""
    return round(unix + seconds_until(moment, unix))
