"""The names that this host serves: each listens at a receive-only EphID and answers from another.

A shutoff cannot touch the published EphID, so nobody can take a server off the network with one.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn

from msgspec.structs import replace

from apnactl.errors import UserError
from apnactl.host.membership import Membership
from apnactl.host.names import canonical
from apnactl.host.state import HostState, Publication
from apnactl.protocol.clock import NEVER, has_passed, seconds_until
from apnactl.protocol.connection import Application
from apnactl.protocol.control import Lifetime
from apnactl.protocol.endpoint import Endpoint
from apnactl.protocol.ephid import Kind
from apnactl.protocol.identity import Credential, Identity
from apnactl.protocol.ipv4 import TCP, UDP
from apnactl.protocol.limits import MAX_RETRY_INTERVAL
from apnactl.protocol.responder import Listener, Responder
from apnactl.system.clock import iso

log = logging.getLogger(__name__)

PROTOCOL_NAMES = {TCP: "tcp", UDP: "udp"}
_RENEW_AFTER = 3 / 4  # of a serving EphID's life, which leaves sessions time to move on


@dataclass
class _Service:
    listener: Listener
    # Each name has its own, or the answers would show that two names are one host.
    serving: Identity | None = None
    renew_at: float = 0

    @property
    def published_ephid(self) -> bytes:
        return self.listener.credentials[0].certificate.address.ephid


class Publications:
    def __init__(
        self,
        state: HostState,
        save: Callable[[], None],
        membership: Membership,
        endpoint: Endpoint,
        application: Application,
    ) -> None:
        self.problem: str | None = None
        self._state = state
        self._save = save
        self._membership = membership
        self._endpoint = endpoint
        self._application = application
        self._services: dict[str, _Service] = {}
        self._changed = asyncio.Event()
        self._busy = asyncio.Lock()

    def admits(self, connection: Responder, protocol: int, port: int) -> bool:
        for name, service in self._services.items():
            if service.listener is connection.listener:
                ports = self._state.publications[name].ports
                return ports is None or (protocol, port) in ports
        return False

    async def publish(self, name: str, ports: list[tuple[int, int]] | None) -> str:
        """A name that is published already keeps its certificate."""
        name = canonical(name)
        async with self._busy:
            await self._bring_up(name, ports)
        self._changed.set()
        return name

    async def unpublish(self, name: str) -> None:
        async with self._busy:
            if self._state.publications.pop(name := canonical(name), None) is None:
                raise UserError(f"{name} is not published", "See `apnactl host status`")
            self._save()
            self._stop_listening(name)

    def discard(self, ephid: bytes | None = None) -> None:
        """Has one EphID replaced, or all those that answer."""
        for name, service in self._services.items():
            if service.published_ephid == ephid:
                self._state.publications[name] = replace(self._state.publications[name], hid=b"")
            if service.serving and ephid in (None, service.serving.address.ephid):
                service.serving, service.renew_at = None, 0
        self._changed.set()

    async def refresh(self) -> None:
        async with self._busy:
            for name, publication in list(self._state.publications.items()):
                await self._bring_up(name, publication.ports)

    async def maintain(self) -> NoReturn:
        while True:
            self._changed.clear()
            try:
                await self.refresh()
                self.problem = None
                due = min((service.renew_at for service in self._services.values()), default=NEVER)
                pause = due - self._membership.now().monotonic
            except (UserError, OSError) as error:
                self.problem, pause = str(error), MAX_RETRY_INTERVAL
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if pause == NEVER else pause):
                    await self._changed.wait()

    def describe(self) -> list[dict[str, object]]:
        return [
            {
                "name": name,
                "ports": [f"{PROTOCOL_NAMES[p]}/{n}" for p, n in published.ports or ()] or ["all"],
                "ephid": certificate.address.ephid.hex(),
                "expires": iso(certificate.expires),
                "certificate": certificate.to_text(),
            }
            for name, published in sorted(self._state.publications.items())
            for certificate in [Credential.restore(published.credential).certificate]
        ]

    async def _bring_up(self, name: str, ports: list[tuple[int, int]] | None) -> None:
        credential = await self._credential_for(name, ports)
        service = self._services.get(name)
        if service is None or service.published_ephid != credential.certificate.address.ephid:
            self._stop_listening(name)
            listener = Listener(
                [credential], lambda: self._services[name].serving, self._application
            )
            service = self._services[name] = _Service(listener)
            self._endpoint.listeners[service.published_ephid] = listener
        if self._membership.now().monotonic >= service.renew_at:
            (serving,) = await self._membership.issue(Kind.SERVE, Lifetime.MEDIUM)
            now = self._membership.now()
            service.serving = self._membership.identity(serving)
            service.renew_at = now.monotonic + min(
                seconds_until(serving.certificate.expires, now.unix) * _RENEW_AFTER,
                seconds_until(credential.certificate.expires, now.unix),
            )

    async def _credential_for(self, name: str, ports: list[tuple[int, int]] | None) -> Credential:
        """The stored one, unless it has expired or is from an HID that we no longer hold."""
        known, hid = self._state.publications.get(name), self._membership.hid_fingerprint
        credential = Credential.restore(known.credential) if known and known.hid == hid else None
        now = self._membership.now()
        if credential is None or has_passed(credential.certificate.expires, now.unix):
            (credential,) = await self._membership.issue(Kind.RECEIVE, Lifetime.PUBLISHED)
            if known:
                log.warning("%s has a new certificate, which its clients must map", name)
        wanted = Publication(credential.stored(), hid, ports)
        if wanted != known:
            self._state.publications[name] = wanted
            self._save()
        return credential

    def _stop_listening(self, name: str) -> None:
        if service := self._services.pop(name, None):
            del self._endpoint.listeners[service.published_ephid]
            for connection in self._endpoint.connections:
                if isinstance(connection, Responder) and connection.listener is service.listener:
                    connection.close(self._membership.now())
