"""Waiting for a condition, and not for a time."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def eventually(condition: Callable[[], T | None], timeout: float = 15) -> T:
    """Polls a condition until it is true, and returns its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"a condition did not hold within {timeout} s")
        time.sleep(0.02)
    return value
