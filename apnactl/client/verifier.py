"""Verifying certificates for the stub resolver, which starts before the host has bootstrapped."""

import asyncio

from apnactl.base.clock import Now
from apnactl.client.descriptor_cache import DescriptorCache
from apnactl.runtime.clock import system_now
from apnactl.wire.certificate import Certificate


class Verifier:
    """Gives the AS's clock and verifies certificates, once `start` has been called."""

    _descriptors: DescriptorCache

    def __init__(self) -> None:
        self._started = asyncio.Event()

    @property
    def is_ready(self) -> bool:
        return self._started.is_set()

    def start(self, descriptors: DescriptorCache) -> None:
        self._descriptors = descriptors
        self._started.set()

    async def wait_until_ready(self) -> None:
        await self._started.wait()

    def now(self) -> Now:
        """Returns the AS's time, or the machine's while the host has not reached its AS."""
        return self._descriptors.now() if self.is_ready else system_now()

    async def verify(self, certificate: Certificate) -> None:
        await self.wait_until_ready()
        await self._descriptors.verify(certificate)
