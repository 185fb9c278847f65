"""The names that this host serves: each listens at a receive-only EphID and answers from another.

A shutoff cannot touch the published EphID, so nobody can take a server off the network with one.
"""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import ip_address
from typing import NoReturn

from msgspec.structs import replace

from apnactl.base.clock import NEVER, has_passed, seconds_until, unix_time
from apnactl.base.limits import RETRY_INTERVAL
from apnactl.client.control_client import ControlClient
from apnactl.crypto.ephid import Kind
from apnactl.dataplane.flow_table import PROTOCOL_NAMES
from apnactl.dataplane.tunnel import Target
from apnactl.dns.names import canonical
from apnactl.dns.stored_publication import Publication
from apnactl.dns.zones import ZoneUpdater
from apnactl.errors import UserError
from apnactl.runtime.backoff import Backoff
from apnactl.runtime.clock import iso
from apnactl.runtime.saved_state import Save, change
from apnactl.transport.connection import Application
from apnactl.transport.endpoint import Endpoint
from apnactl.transport.identity import Credential, Identity
from apnactl.transport.onetime import EphidSupply
from apnactl.transport.responder import Listener, Responder
from apnactl.wire.control import Lifetime, Op
from apnactl.wire.ipv4 import ICMP

_RENEW_SERVING_AFTER = 3 / 4  # of its life, which leaves sessions time to move on
_MAX_PAUSE = 30.0
_CLOCK_STEP = 60.0
_CREDENTIALS_KEPT = 4  # whatever the clock says of them, as it can be wrong


@dataclass
class _Service:
    listener: Listener
    # Each name has its own, or the answers would show that two names are one host.
    serving: Identity | None = None
    renew_serving_at: float = 0


class Publications:
    def __init__(
        self,
        published: dict[str, Publication],
        save: Save,
        control_client: ControlClient,
        endpoint: Endpoint,
        zones: ZoneUpdater,
        application: Application,
        supply: EphidSupply | None,
        on_credentials: Callable[[str, list[Credential]], None] = lambda name, credentials: None,
    ) -> None:
        self._on_credentials = on_credentials
        self.problem: str | None = None
        self._published = published
        self._save = save
        self._control_client = control_client
        self._endpoint = endpoint
        self._zones = zones
        self._application = application
        self._supply = supply
        self._services: dict[str, _Service] = {}
        self._changed = asyncio.Event()
        self._lock = asyncio.Lock()

    def get(self, name: str) -> Publication | None:
        return self._published.get(name)

    def name_of(self, connection: Responder) -> str | None:
        names = (name for name, it in self._services.items() if it.listener is connection.listener)
        return next(names, None)

    def target(self, connection: Responder, protocol: int, port: int) -> Target | None:
        published = self.get(self.name_of(connection) or "")
        if published is None:
            return None
        if published.ports and protocol != ICMP and (protocol, port) not in published.ports:
            return None
        return Target(int(ip_address(published.to)) if published.to else None, port)

    async def publish(self, name: str, ports: list[tuple[int, int]] | None, to: str | None) -> str:
        """Publishes a name, and returns its canonical form.

        A name that is published already keeps its certificate, and the settings that are not given.
        """
        name = canonical(name)
        async with self._lock:
            known = self._published.get(name)
            before = known or Publication()
            ports = before.ports if ports is None else ports
            wanted = replace(before, ports=ports, to=to or before.to)
            if known:
                await change(self._published, name, wanted, self._save)
            else:  # it is first saved with its certificate, so a full disk leaves nothing to undo
                self._published[name] = wanted
            try:
                await self._serve(name)
            except (UserError, OSError):
                if known is None:
                    del self._published[name]
                    self._stop_serving(name)
                    with contextlib.suppress(OSError):
                        await self._save()
                raise
            finally:
                self._changed.set()
        return name

    async def unpublish(self, name: str) -> None:
        async with self._lock:
            name = canonical(name)
            if known := self._published.get(name):
                held = map(Credential.restore, known.credentials)
                ephids = b"".join(it.certificate.address.ephid for it in held)
                await change(self._published, name, None, self._save)
                self._stop_serving(name)
                with contextlib.suppress(UserError):  # then its callers time out, and are not told
                    await self._control_client.request(Op.REVOKE, ephids)
            elif not self._zones.zone_of(name):  # else an earlier try may have left its record
                raise UserError(f"{name} is not published", "See `apnactl host status`")
            await self._zones.register(name, [])

    def discard(self, ephid: bytes | None = None) -> None:
        """Has one EphID replaced, or with None all the EphIDs that answer callers."""
        for name, service in self._services.items():
            if name not in self._published:
                continue  # `unpublish` is waiting for the disk
            valid = [
                it for it in service.listener.credentials if it.certificate.address.ephid != ephid
            ]
            if valid[:1] != service.listener.credentials[:1]:
                self._published[name] = replace(self._published[name], renew_at=0)
            self._published[name] = replace(
                self._published[name], credentials=[it.stored() for it in valid]
            )
            if service.serving and ephid in (None, service.serving.address.ephid):
                service.serving, service.renew_serving_at = None, 0
        self._changed.set()

    def register_again(self) -> None:
        """Has every name's DNS record written again."""
        self._zones.forget()
        self._changed.set()

    async def refresh(self) -> None:
        """Renews what is due for every name. A failure of one name does not hold up the others."""
        problems = []
        async with self._lock:
            for name in list(self._published):
                try:
                    await self._serve(name)
                except (UserError, OSError) as error:
                    problems.append(str(error))
        self.problem = problems[0] if problems else None

    async def maintain(self) -> NoReturn:
        backoff = Backoff(RETRY_INTERVAL, _MAX_PAUSE)
        while True:
            self._changed.clear()
            await self.refresh()
            if not self.problem:
                backoff.reset()
            wait = backoff.next_pause() if self.problem else self._next_due()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if wait == NEVER else wait):
                    await self._changed.wait()

    def describe(self) -> list[dict[str, object]]:
        return [
            {
                "name": name,
                "ports": [f"{PROTOCOL_NAMES[p]}/{n}" for p, n in published.ports] or ["all"],
                "to": published.to,
                "in_dns": self._zones.zone_of(name) is not None,
                "ephid": certificate.address.ephid.hex(),
                "expires": iso(certificate.expires),
                "certificate": certificate.to_text(),
            }
            for name, published in sorted(self._published.items())
            for certificate, _ in map(Credential.restore, published.credentials[:1])
        ]

    def _next_due(self) -> float:
        now = self._control_client.now()
        waits = [it.renew_serving_at - now.monotonic for it in self._services.values()]
        waits += [it.renew_at - now.unix for it in self._published.values()]
        return min(waits, default=NEVER)

    async def _serve(self, name: str) -> None:
        credentials = await self._current_credentials(name)
        if name not in self._services:
            listener = Listener([], lambda: self._services[name].serving, self._application)
            listener.supply = self._supply
            self._services[name] = _Service(listener)
        service = self._services[name]
        self._listen(service.listener, credentials)
        self._on_credentials(name, credentials)
        if self._control_client.now().monotonic >= service.renew_serving_at:
            (serving,) = await self._control_client.issue(Kind.SERVE, Lifetime.MEDIUM)
            now = self._control_client.now()
            life = seconds_until(serving.certificate.expires, now.unix)
            service.serving = self._control_client.identity(serving)
            service.renew_serving_at = now.monotonic + life * _RENEW_SERVING_AFTER
        await self._zones.register(name, [it.certificate for it in credentials])

    async def _current_credentials(self, name: str) -> list[Credential]:
        """Returns the name's valid credentials, after issuing a successor if one is due.

        The successor is issued at half-life and both stay valid, so that no DNS cache goes stale.
        """
        known, hid = self._published[name], self._control_client.hid_fingerprint
        unix = self._control_client.now().unix
        held = list(map(Credential.restore, known.credentials if known.hid == hid else ()))
        if not _valid(held, unix) or not known.issued_at - _CLOCK_STEP <= unix < known.renew_at:
            held = await self._control_client.issue(Kind.RECEIVE, Lifetime.PUBLISHED) + held
            self._published[name] = replace(
                known,
                credentials=[it.stored() for it in held[:_CREDENTIALS_KEPT]],
                hid=hid,
                issued_at=unix,
                renew_at=(unix + unix_time(held[0].certificate.expires, unix)) / 2,
            )
            await self._save()
        return _valid(held, unix)

    def _listen(self, listener: Listener, credentials: list[Credential]) -> None:
        before = [it.certificate.address.ephid for it in listener.credentials]
        after = [it.certificate.address.ephid for it in credentials]
        for ephid in before:
            del self._endpoint.listeners[ephid]
        self._endpoint.listeners.update(dict.fromkeys(after, listener))
        listener.credentials = credentials
        if after and after[:1] != before[:1]:
            for connection in self._callers_of(listener):
                connection.announce_successor(self._control_client.now())

    def _stop_serving(self, name: str) -> None:
        if service := self._services.pop(name, None):
            self._listen(service.listener, [])
            self._on_credentials(name, [])
            for connection in self._callers_of(service.listener):
                connection.close(self._control_client.now())

    def _callers_of(self, listener: Listener) -> list[Responder]:
        responders = (it for it in self._endpoint.connections if isinstance(it, Responder))
        return [responder for responder in responders if responder.listener is listener]


def _valid(held: list[Credential], unix: float) -> list[Credential]:
    """Returns the three newest unexpired credentials. One may stem from a clock that ran ahead."""
    return [it for it in held if not has_passed(it.certificate.expires, unix)][:3]
