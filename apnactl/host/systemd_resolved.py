"""Having systemd-resolved ask the agent. The setting is the TUN device's, and goes with it."""

import asyncio
from collections.abc import Iterable
from subprocess import PIPE

from apnactl.errors import UserError
from apnactl.system.config import ListenAddress


async def send_lookups_to(resolvers: Iterable[ListenAddress], device: str) -> None:
    await _resolvectl("dns", device, *map(str, resolvers))
    await _resolvectl("dnssec", device, "no")  # our answers are made up, after we validated
    await _resolvectl("domain", device, "~.")


async def _resolvectl(*arguments: str) -> None:
    try:
        process = await asyncio.create_subprocess_exec("resolvectl", "--", *arguments, stderr=PIPE)
        said = (await process.communicate())[1].decode(errors="replace").strip()
        if process.returncode:
            raise OSError(said)
    except OSError as error:
        raise UserError(
            f"resolvectl failed: {error.strerror or error}",
            "Start systemd-resolved, or turn off `dns.systemd_resolved`",
        ) from None
