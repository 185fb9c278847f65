"""What an interface's driver can do with XDP. Linux tells since 6.3."""

from enum import IntFlag

from pyroute2 import NetlinkError
from pyroute2.netlink import NLM_F_REQUEST, genlmsg
from pyroute2.netlink.generic import AsyncGenericNetlinkSocket

_DEVICE_GET = 1


class Feature(IntFlag):
    NATIVE = 1
    REDIRECT = 2
    TAKES_REDIRECTS = 4


class _Device(genlmsg):  # type: ignore[misc]
    nla_map = (("UNSPEC", "none"), ("IFINDEX", "uint32"), ("PAD", "hex"), ("FEATURES", "uint64"))


async def of(ifindex: int) -> Feature | None:
    request = _Device()
    request["cmd"], request["version"], request["attrs"] = _DEVICE_GET, 1, [("IFINDEX", ifindex)]
    async with AsyncGenericNetlinkSocket() as netlink:
        try:
            await netlink.bind("netdev", _Device)
            replies = await netlink.nlm_request(request, netlink.prid, NLM_F_REQUEST)
            return Feature([reply async for reply in replies][0].get_attr("FEATURES"))  # noqa: RUF015
        except NetlinkError:
            return None
