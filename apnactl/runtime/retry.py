"""Sending a request again until it is answered, for protocols that run over datagrams."""

import asyncio
import contextlib
import random
from collections.abc import Awaitable, Callable
from typing import TypeVar

T = TypeVar("T")


async def request_with_retry(
    send: Callable[[], object],
    receive: Callable[[], Awaitable[T]],
    attempts: int,
    timeout: float,
    jitter: float = 0.0,
) -> T:
    """Calls `send` up to `attempts` times, and returns the first reply that `receive` gives.

    Each attempt waits `timeout` seconds, longer or shorter by up to the fraction `jitter`, and
    then cancels `receive`, so a future that outlives an attempt needs `asyncio.shield`.
    Raises TimeoutError if the last attempt gets no reply either.
    """
    for _ in range(attempts):
        send()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout * random.uniform(1 - jitter, 1 + jitter)):
                return await receive()
    raise TimeoutError
