"""Tells the ASes whose hosts a server has shut off which certificates belong to one name.

Such an AS blocks a repeat offender from the published EphID that it has called. Without a link, the
offender could call the name's other or next certificate. Every such AS is told, since the server
does not know which of them has begun a block.
"""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import NoReturn

import msgspec

from apnactl.base.clock import Now, has_passed
from apnactl.client.aa import AaRefusedError
from apnactl.errors import UserError
from apnactl.runtime import files
from apnactl.runtime.backoff import Backoff
from apnactl.transport.identity import Credential, StoredCredential
from apnactl.wire.blocks import MAX_LINKED, LinkRequest
from apnactl.wire.certificate import Certificate
from apnactl.wire.shutoff import AaOp

log = logging.getLogger(__name__)

FILE = "links.json"
MAX_LINKED_ASES = 4096  # for each name; the one that was asked longest ago is forgotten
REMEMBERED_FOR = 14 * 86400  # seconds, which is twice the longest block by default

_RENEWED_AFTER = 600  # seconds; by a later shutoff, an AS may have forgotten what it was told
_EXPIRY_MARGIN = 60  # seconds, for the way to an AA and for its clock
_AT_ONCE = 16
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 3600.0

Ask = Callable[[int, AaOp, bytes], Awaitable[object]]


class _Asked(msgspec.Struct, array_like=True):
    time: int  # of the latest shutoff, to within `_RENEWED_AFTER`
    told: bytes = b""  # the newest EphID that it has been told of


class _Name(msgspec.Struct):
    credentials: list[StoredCredential]  # oldest first, and also those of an earlier HID
    ases: dict[int, _Asked]


class _Saved(files.Versioned):
    names: dict[str, _Name]


class Links:
    def __init__(self, state_dir: Path, ask: Ask, now: Callable[[], Now]) -> None:
        self._path = state_dir / FILE
        self._ask = ask
        self._now = now
        self._current: dict[str, Sequence[Credential]] = {}
        self._names: dict[str, _Name] = {}  # only those that have asked for a shutoff
        self._changed = asyncio.Event()
        self._is_saved = True
        try:
            if self._path.exists():
                self._names = files.restore(self._path, _Saved, "Try again").names
        except UserError as error:
            log.warning(
                "%s, so blocks will not extend to new certificates by themselves", error.cause
            )

    def note_credentials(self, name: str, credentials: Sequence[Credential]) -> None:
        """Takes in a name's valid credentials, newest first, or none if it is not published."""
        if credentials:
            self._current[name] = credentials
        else:
            self._current.pop(name, None)
        if known := self._names.get(name):
            new = [
                it.stored() for it in reversed(credentials) if it.stored() not in known.credentials
            ]
            if new:
                known.credentials = (known.credentials + new)[-MAX_LINKED:]
                self._note_change()

    def note_shutoff(self, aid: int, recipient: Certificate) -> None:
        unix = int(self._now().unix)
        for name, credentials in self._current.items():
            if any(it.certificate == recipient for it in credentials):
                known = self._names.setdefault(name, _Name([], {}))
                if aid not in known.ases or abs(unix - known.ases[aid].time) > _RENEWED_AFTER:
                    known.ases.pop(aid, None)
                    known.ases[aid] = _Asked(unix)
                    if len(known.ases) > MAX_LINKED_ASES:
                        del known.ases[next(iter(known.ases))]
                    self._note_change()
                self.note_credentials(name, credentials)

    async def maintain(self) -> NoReturn:
        backoff = Backoff(_FIRST_PAUSE, _LONGEST_PAUSE)
        while True:
            self._changed.clear()
            self._forget_old()
            _, *told = await asyncio.gather(
                self._save(), *map(self._tell_all, self._names.values())
            )
            await self._save()
            if all(told):
                backoff.reset()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_PAUSE if all(told) else backoff.next_pause()):
                    await self._changed.wait()

    async def _tell_all(self, name: _Name) -> bool:
        """Tells each AS that has not heard of the newest EphID, and returns whether all have."""
        held, turns = list(map(Credential.restore, name.credentials)), asyncio.Semaphore(_AT_ONCE)
        valid = _linkable(held, self._now().unix)
        if len(valid) < 2:
            return True
        newest = valid[-1].certificate.address.ephid

        async def tell(aid: int, asked: _Asked) -> bool:
            async with turns:
                request = LinkRequest.sign(_linkable(held, self._now().unix), aid)
                try:
                    await self._ask(aid, AaOp.LINK, request.encode())
                except AaRefusedError:  # as one of release 0.1.0 does, which blocks nobody
                    pass
                except UserError:
                    return False
            asked.told, self._is_saved = newest, False
            return True

        return all(
            await asyncio.gather(*(tell(*it) for it in name.ases.items() if it[1].told != newest))
        )

    def _note_change(self) -> None:
        self._is_saved = False
        self._changed.set()

    def _forget_old(self) -> None:
        oldest = self._now().unix - REMEMBERED_FOR
        for text, name in list(self._names.items()):
            if old := [aid for aid, it in name.ases.items() if it.time < oldest]:
                self._is_saved = False
            for aid in old:
                del name.ases[aid]
            if not name.ases:
                del self._names[text]

    async def _save(self) -> None:
        if not self._is_saved:
            self._is_saved = True
            try:
                data = files.encode(self._path, _Saved(self._names))
                await asyncio.to_thread(files.write_atomically, self._path, data)
            except OSError as error:
                self._is_saved = False
                log.warning("cannot save %s: %s", self._path, error.strerror)


def _linkable(held: Sequence[Credential], unix: float) -> list[Credential]:
    """Leaves out the credentials for which an AA would refuse the whole link.

    A name gets its next certificate at about the time when the last but one expires.
    """
    aid = held[-1].certificate.address.aid if held else 0
    valid = [
        it
        for it in held
        if it.certificate.address.aid == aid and not has_passed(it.certificate.expires, unix)
    ]
    lasting = [it for it in valid if not has_passed(it.certificate.expires, unix + _EXPIRY_MARGIN)]
    return lasting if len(lasting) >= 2 else valid[-2:]
