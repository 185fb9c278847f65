"""Counting the frames that the ports' devices drop, though each driver counts in its own way."""

import asyncio
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from pyroute2 import AsyncIPRoute, NetlinkError

from apnactl.linux import ethtool
from apnactl.linux.devices import Device
from apnactl.router.layout import Side

# A full receive ring shows in one of these, or on igb and igc in two.
_OVERRUNS = ("rx_missed_errors", "rx_fifo_errors", "rx_over_errors")
# These count XDP_DROP in rx_dropped, and no full ring.
_BLAME_XDP = {"virtio_net", "tun", "mana"}
# The ends of the names of a driver's own statistics that matter.
_OWN_OVERRUNS = {"ixgbe": "rx_no_dma_resources"}
_OWN_XDP_DROPS = {"ena": "_rx_xdp_drop"}  # its rx_dropped has both a full ring and XDP_DROP


class Sample(NamedTuple):
    """A device's counts. XDP's drops are read before and after the others, as they go on."""

    certain: int
    mixed: int  # which may include XDP's drops
    xdp_before: int
    xdp_after: int

    @classmethod
    def of(
        cls, driver: str, link: Mapping[str, int], before: dict[str, int], after: dict[str, int]
    ) -> "Sample":
        def own(counts: dict[str, int], endings: dict[str, str]) -> int:
            return sum(it for name, it in counts.items() if name.endswith(endings.get(driver, ())))

        return cls(
            link["tx_dropped"] + max(link[it] for it in _OVERRUNS) + own(after, _OWN_OVERRUNS),
            0 if driver in _BLAME_XDP else link["rx_dropped"],
            own(before, _OWN_XDP_DROPS),
            own(after, _OWN_XDP_DROPS),
        )

    def since(self, earlier: "Sample") -> int:
        by_xdp = max(0, self.xdp_after - earlier.xdp_before)
        return max(0, self.certain - earlier.certain) + max(0, self.mixed - earlier.mixed - by_xdp)


class PortDrops:
    """The totals by side, which never fall when a device goes away or its driver starts anew."""

    def __init__(self) -> None:
        self.totals = Counter[str]()
        self._samples: dict[int, Sample] = {}
        self._updating = asyncio.Lock()

    async def update(self, netlink: AsyncIPRoute, sides: Mapping[Device, Side]) -> None:
        async with self._updating:
            earlier, self._samples = self._samples, {}
            for (index, name, *_), side in sides.items():
                with suppress(OSError, NetlinkError):  # it has just gone
                    sample = self._samples[index] = await _sample(netlink, index, name)
                    self.totals[side.name.lower()] += sample.since(earlier.get(index, sample))


async def _sample(netlink: AsyncIPRoute, index: int, name: str) -> Sample:
    driver = ethtool.driver(name)

    def own() -> dict[str, int]:
        return ethtool.statistics(name) if driver in _OWN_OVERRUNS | _OWN_XDP_DROPS else {}

    before = own()
    (link,) = await netlink.link("get", index=index)
    return Sample.of(driver, link.get("stats64"), before, own())
