"""The XDP features of an interface's driver, which Linux reports since 6.3."""

from enum import IntFlag

from pyroute2 import NetlinkError
from pyroute2.netlink import NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import AsyncGenericNetlinkSocket

_DEVICE_GET = 1


class Feature(IntFlag):
    NATIVE = 1
    REDIRECT = 2
    TAKES_REDIRECTS = 4
    MULTI_BUFFER = 32


class _Device(genlmsg):  # type: ignore[misc]
    nla_map = (("UNSPEC", "none"), ("IFINDEX", "uint32"), ("PAD", "hex"), ("FEATURES", "uint64"))


async def of(ifindex: int) -> Feature | None:
    """Returns the interface's features, or None if the kernel does not report them."""
    request = _Device()
    request["cmd"], request["version"], request["attrs"] = _DEVICE_GET, 1, [("IFINDEX", ifindex)]
    async with AsyncGenericNetlinkSocket() as netlink:
        try:
            await netlink.bind("netdev", _Device)
            replies = await netlink.nlm_request(request, netlink.prid, NLM_F_REQUEST)
            devices = [reply async for reply in replies]
            return Feature(devices[0].get_attr("FEATURES"))
        except NetlinkError:
            return None
