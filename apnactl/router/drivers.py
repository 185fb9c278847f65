"""What a NIC's driver keeps XDP from doing."""

from typing import NamedTuple

from apnactl.router import features
from apnactl.router.features import Feature


class Limits(NamedTuple):
    needs_generic: str | None = None  # why the program cannot run in the driver
    needs_linux: str | None = None  # why XDP cannot send by it


async def limits_of(name: str, index: int) -> Limits:
    """Many drivers say that XDP can send by them only once the program is attached."""
    found = await features.of(index)
    if found is None:
        return Limits()
    if not found & Feature.REDIRECT:
        return Limits(needs_generic=f"the driver of {name} has no native XDP that can redirect")
    if not found & Feature.TAKES_REDIRECTS:
        return Limits(needs_linux=f"the driver of {name} does not send for XDP")
    return Limits()
