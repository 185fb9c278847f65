"""Which routers are live. Each has a key under a lease that only its own announcing renews."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from apnactl.store.etcd.client import Client, under

_RENEW_AFTER = 0.25  # seconds


@dataclass
class _Announced:
    lease: int
    ttl: int
    renewed: float
    note: bytes | None = None


class Presence:
    def __init__(self, client: Client, refresh: Callable[[], None]) -> None:
        self._client, self._refresh = client, refresh
        self._routers = client.prefix + b"routers/"
        self._own: dict[str, _Announced] = {}

    def announce(self, name: str, note: bytes, ttl: int) -> float:
        own, now = self._own.get(name), time.monotonic()
        if own and now - own.renewed > _RENEW_AFTER:
            if self._client.renew(own.lease):
                own.renewed = now
            else:
                own = None
        if own is None or own.ttl != ttl:
            lease = self._client.call("LeaseGrant", {"TTL": ttl}).ID
            own = self._own[name] = _Announced(lease, ttl, now)
        if own.note != note:
            key = self._routers + name.encode()
            self._client.call("Put", {"key": key, "value": note, "lease": own.lease})
            if own.note is None:  # nobody waited for this router until now
                self._refresh()
            own.note = note
        return own.renewed + ttl

    def announcements(self) -> dict[str, bytes]:
        return {
            found.key.removeprefix(self._routers).decode(errors="backslashreplace"): found.value
            for found in self._client.call("Range", under(self._routers)).kvs
        }
