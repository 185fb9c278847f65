"""What generic mode and sending by Linux cost, on the veths that `links` has set going."""

import asyncio
from functools import partial

from pyroute2 import AsyncIPRoute

from apnactl.linux import links
from apnactl.linux.devices import all_devices
from apnactl.router import layout
from apnactl.router.interfaces import attachment, port_table, service_link
from apnactl.router.program.datapath import RELAY
from apnactl.router.router import Router
from benchmarks.router import rig
from benchmarks.router.feeder import Stream
from benchmarks.router.links import PASSES, time_round
from benchmarks.router.traffic import DEFAULT
from benchmarks.rows import Row

# Whether the inside port is in generic mode, and whether Linux sends by the outside port.
_MODES = {
    "generic": (True, False),
    "by-linux": (False, True),
    "generic+by-linux": (True, True),
    "native": (False, False),  # last, which leaves the router as it was
}


def measure(bench: rig.Rig, rounds: int) -> list[Row]:
    flows = bench.traffic.flows[DEFAULT.mac]
    links.accept_redirected_frames("inside")  # which it must without a native program
    rows = []
    for size in (min(rig.SIZES), max(rig.SIZES)):
        stream = bench.traffic.stream(DEFAULT, size, flows * (1 + PASSES), len(flows))
        took = rig.best(rounds, {mode: partial(_time, bench, mode, stream) for mode in _MODES})
        native = took.pop("native")
        rows += [
            Row(f"forward/{mode}/{size}", "ns/packet", it, native) for mode, it in took.items()
        ]
    return rows


def _time(bench: rig.Rig, mode: str, stream: Stream) -> float:
    asyncio.run(_switch(bench.bed.router, *_MODES[mode]))
    return time_round(bench, bench.datapath.program, stream)


async def _switch(router: Router, is_generic: bool, by_linux: bool) -> None:
    datapath, devices = router.datapath, await all_devices()
    with attachment.AttachedPrograms(router.plan.aid, datapath) as attached:
        inside = devices[links.index_of("inside")]
        await attachment.attach(attached, inside, datapath.program, "asked" * is_generic)
    async with AsyncIPRoute() as netlink:
        program = datapath.programs[RELAY]
        relay = await service_link.ensure_relay(netlink, router.plan, devices, program)
    (port,) = (it for it in router.ports.topology.ports if it.device.name == "outside")
    nics = {port.device.ifindex: port_table.Abilities(needs_linux="asked" * by_linux)}
    way_out = port_table.way_out(port, nics, relay)
    datapath.maps["ways_out"].put(layout.index(port.device.ifindex), way_out)
