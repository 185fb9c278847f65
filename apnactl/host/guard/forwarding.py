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
from apnactl.system import files, links


def claim(config: HostConfig) -> list[str]:
    """Returns those that are ours, to which it adds any that does not forward."""
    claimed = before = _claimed(config)
    for lan in config.lan:
        with suppress(FileNotFoundError):  # the interface is gone for the moment
            if lan not in claimed and not int(links.forwarding(lan).read_text()):
                claimed = [*claimed, lan]
    if claimed != before:
        try:
            files.write_atomically(_record(config), "\n".join(claimed).encode())
        except OSError as error:
            cause = f"cannot write {_record(config)}: {error.strerror}"
            raise UserError(cause, "Check that its disk has room") from None
    return claimed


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


def _record(config: HostConfig) -> Path:
    return config.run_dir / "forwarding"


def _claimed(config: HostConfig) -> list[str]:
    with suppress(FileNotFoundError):
        return _record(config).read_text().split()
    return []
