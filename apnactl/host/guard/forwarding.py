"""Which of a gateway's LANs forward only because we turned that on.

A file in the run directory lists them, so that a gateway which was killed is not later taken for
a machine that its owner made a router. Like the sysctls, the file goes when the machine reboots.
"""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pyroute2 import AsyncIPRoute

from apnactl.errors import UserError
from apnactl.host.config import HostConfig
from apnactl.linux import links
from apnactl.runtime import files


class Claims:
    def __init__(self, config: HostConfig) -> None:
        self._config = config
        self._has_started = False
        # These forwarded for their owner, until forwarding went off on the whole machine.
        self._borrowed: set[str] = set()

    def update(self) -> list[str]:
        """Returns the LANs that are ours, to which it adds any that does not forward."""
        before, is_router = _claimed(self._config), _forwards("all")
        claimed = [lan for lan in before if not (is_router and lan in self._borrowed)]
        for lan in self._config.lan:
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
        record = _record(self._config)
        try:
            files.write_atomically(record, "\n".join(claimed).encode(), sync=False)
        except OSError as error:
            cause = f"cannot write {record}: {error.strerror}"
            raise UserError(cause, "Check that its disk has room") from None


def describe(config: HostConfig) -> list[dict[str, object]]:
    """What the machine forwards from each LAN by IPv4, while the gateway runs."""
    ours = _claimed(config)
    return [{"interface": it, "forwards": "apna" if it in ours else "all"} for it in config.lan]


@dataclass(frozen=True)
class Released:
    """Forwarding is off again wherever we turned it on."""

    config: HostConfig

    def __str__(self) -> str:
        return "the forwarding of the LAN"

    async def restore(self, netlink: AsyncIPRoute) -> bool:
        for lan in (claimed := _claimed(self.config)):
            with suppress(FileNotFoundError):
                links.forwarding(lan).write_text("0")
        if claimed:
            _record(self.config).unlink()
        return bool(claimed)


def _forwards(interface: str) -> bool:
    return bool(int(links.forwarding(interface).read_text()))


def _record(config: HostConfig) -> Path:
    return config.run_dir / "forwarding"


def _claimed(config: HostConfig) -> list[str]:
    with suppress(FileNotFoundError):
        return _record(config).read_text().split()
    return []
