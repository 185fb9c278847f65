"""Time, as it is handed to the protocol and as it is written on the wire."""

import math
from typing import NamedTuple

NEVER = math.inf


class Now(NamedTuple):
    monotonic: float  # for timers
    unix: float  # the AS's clock, for headers and expiry


def wire_time(unix: float) -> int:
    return int(unix) & 0xFFFFFFFF


def seconds_until(moment: int, unix: float) -> float:
    """How far a 32-bit time lies ahead, modulo 2^32. It is negative if that time has passed."""
    return (moment - unix + 2**31) % 2**32 - 2**31


def has_passed(moment: int, unix: float) -> bool:
    return seconds_until(moment, unix) <= 0


def unix_time(moment: int, unix: float) -> int:
    """The Unix time nearest to `unix` that a 32-bit time can stand for."""
    return round(unix + seconds_until(moment, unix))
