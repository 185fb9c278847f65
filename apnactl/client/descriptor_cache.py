"""A cache of other ASes' descriptors, which this host's own AS vouches for."""

import asyncio
from functools import lru_cache

from cachetools import FIFOCache

from apnactl.base.rate_limit import RateLimiter
from apnactl.client.control_client import ControlClient, RequestRefusedError
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.clock import monotonic
from apnactl.runtime.daemon import Background
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Op
from apnactl.wire.descriptor import Descriptor, UnknownIssuerError, issuer_of
from apnactl.wire.packet import dotted

MAX_DESCRIPTORS = 4096
REFRESH_AFTER = 3600.0
_RETRY_AFTER = 60.0
FETCHES_PER_AID = (1, 4)  # the rate per second, and the burst

# For the certificates that we connect to. The endpoint remembers those that handshakes bring.
_check_signature = lru_cache(1024)(Certificate.check_signature)


class DescriptorCache:
    def __init__(self, control_client: ControlClient) -> None:
        self.now = control_client.now
        self._control_client = control_client
        self._known: FIFOCache[int, tuple[Descriptor, float]] = FIFOCache(MAX_DESCRIPTORS)
        self._fetching: dict[int, asyncio.Task[Descriptor]] = {}
        self._fetches = RateLimiter(*FETCHES_PER_AID, MAX_DESCRIPTORS)
        self._background = Background()

    def get(self, aid: int) -> Descriptor | None:
        """Returns the cached descriptor. A stale one is still used while a newer one is fetched."""
        if aid not in self._known:
            return None
        descriptor, refresh_at = self._known[aid]
        if monotonic() >= refresh_at:
            self._known[aid] = (descriptor, monotonic() + REFRESH_AFTER)
            self._background.start(self._refresh(aid))
        return descriptor

    async def fetch(self, aid: int) -> Descriptor:
        """Asks the MS for a descriptor. Concurrent calls for one AS share a request.

        Only a refusal or a malformed reply evicts the cached one. "Try later" and silence do not.
        """
        if aid not in self._fetching:
            if not self._fetches.take(aid, monotonic()):
                cause = f"the descriptor of AS {dotted(aid)} was requested too often"
                raise UserError(cause, "Try again in a second")
            self._fetching[aid] = asyncio.create_task(self._ask(aid))
        return await asyncio.shield(self._fetching[aid])

    async def verify(self, certificate: Certificate) -> None:
        """Raises UserError unless the certificate is valid. It fetches a missing descriptor."""
        try:
            try:
                self._verify(certificate)
            except UnknownIssuerError as unknown:
                await self.fetch(unknown.aid)
                self._verify(certificate)
        except ProtocolError as error:
            raise UserError(str(error), "Get the server's current certificate") from None

    def is_valid(self, certificate: Certificate) -> bool:
        """Says whether the cached descriptors alone show the certificate to be valid."""
        try:
            self._verify(certificate)
        except ProtocolError:
            return False
        return True

    def _verify(self, certificate: Certificate) -> None:
        _check_signature(certificate, issuer_of(certificate, self.get, self.now().unix))

    async def _refresh(self, aid: int) -> None:
        try:
            await self.fetch(aid)
        except UserError:
            if aid in self._known:
                self._known[aid] = (self._known[aid][0], monotonic() + _RETRY_AFTER)

    async def _ask(self, aid: int) -> Descriptor:
        try:
            fetched = Descriptor.decode(
                await self._control_client.request(Op.DESCRIPTOR, aid.to_bytes(4))
            )
            if fetched.aid != aid:
                raise ProtocolError("the descriptor is that of another AS")
        except (RequestRefusedError, ProtocolError):
            self._known.pop(aid, None)
            raise RequestRefusedError(
                f"this host's AS has no valid descriptor of AS {dotted(aid)}",
                "That AS must publish a proof, or ours pin it with `apnactl as trust add`",
            ) from None
        finally:
            del self._fetching[aid]

        known, _ = self._known.get(aid, (fetched, 0))
        if known.root_key == fetched.root_key and known.serial > fetched.serial:
            fetched = known
        self._known[aid] = (fetched, monotonic() + REFRESH_AFTER)
        return fetched
