"""Records which of a gateway's LANs forward only because we turned forwarding on.

A file in the run directory lists them, so that a gateway which was killed is not later taken for a
machine that its owner made a router. Like the sysctls, the file goes when the machine reboots.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.guard.settings import GuardSettings
from apnactl.linux import links
from apnactl.runtime import files


class Claims:
    def __init__(self, settings: GuardSettings) -> None:
        self._settings = settings
        self._has_started = False
        # These forwarded for their owner, until forwarding went off on the whole machine.
        self._borrowed: set[str] = set()

    def update(self) -> list[str]:
        """Claims each LAN that does not forward yet, and returns all the claimed LANs."""
        before, is_router = _claimed(self._settings), _forwards("all")
        claimed = [lan for lan in before if not (is_router and lan in self._borrowed)]
        for lan in self._settings.lan:
            with suppress(FileNotFoundError):  # the interface is gone for the moment
                if lan not in claimed and not _forwards(lan):
                    claimed.append(lan)
                    if self._has_started and not _forwards("all"):
                        self._borrowed.add(lan)
        if claimed != before:
            self._write(claimed)
        self._borrowed &= set(claimed)
        self._has_started = True
        return claimed

    def _write(self, claimed: list[str]) -> None:
        record = _record(self._settings)
        try:
            files.write_atomically(record, "\n".join(claimed).encode(), sync=False)
        except OSError as error:
            cause = f"cannot write {record}: {error.strerror}"
            raise UserError(cause, "Check that its disk has room") from None


def describe(settings: GuardSettings) -> list[dict[str, object]]:
    """Says for each LAN whether the running gateway forwards all of its IPv4, or only APNA."""
    ours = _claimed(settings)
    return [{"interface": it, "forwards": "apna" if it in ours else "all"} for it in settings.lan]


@dataclass(frozen=True)
class Released:
    """The need that turns forwarding off again wherever we turned it on."""

    settings: GuardSettings

    def __str__(self) -> str:
        return "the forwarding of the LAN"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        claimed = _claimed(self.settings)
        for lan in claimed:
            with suppress(FileNotFoundError):
                links.forwarding(lan).write_text("0")
        if claimed:
            _record(self.settings).unlink()
        return bool(claimed)


def _forwards(interface: str) -> bool:
    return bool(int(links.forwarding(interface).read_text()))


def _record(settings: GuardSettings) -> Path:
    return settings.run_dir / "forwarding"


def _claimed(settings: GuardSettings) -> list[str]:
    with suppress(FileNotFoundError):
        return _record(settings).read_text().split()
    return []
