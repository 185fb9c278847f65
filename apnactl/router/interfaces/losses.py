"""Frames that passed every check but that a driver would not send, which xdp/losses.h counts."""

import errno
import logging
import socket
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from apnactl.linux import btf, ethtool
from apnactl.linux.devices import Device
from apnactl.router import layout
from apnactl.router.interfaces import features
from apnactl.router.interfaces.features import Feature
from apnactl.router.program import counters
from apnactl.router.program.datapath import RELAY, TRACERS, Datapath, Pins

log = logging.getLogger(__name__)

WINDOW, LASTING = 5, 3  # seconds: loss is lasting if it occurs in this many of those
OVERFLOW = 0.01  # of all packets; a full queue that loses fewer is just a burst

_NATIVE_MODE = 1
_COUNTS = Path("/proc/thread-self/net/dev")
_TX_DROPPED = 11  # its column there


class Loss(NamedTuple):
    frames: int
    error: int  # the latest errno, or 0 for a full queue


def trace(datapath: Datapath, pins: Pins) -> str | None:
    """Starts counting the staged datapath's lost frames, or returns why that is not possible."""
    if not TRACERS.keys() <= datapath.programs.keys():
        return "this kernel does not load tracing programs"
    try:
        offsets = _offsets()
    except (OSError, KeyError):
        return f"{btf.VMLINUX} does not describe this kernel"
    ids = {"router_id": datapath.program.id, "relay_id": datapath.programs[RELAY].id}
    datapath.maps["tracing"].put(layout.index(0), layout.TRACING.pack(**ids, **offsets))
    _end_batches(datapath)
    for name, tracepoint in TRACERS.items():
        try:
            with closing(datapath.programs[name].attach_to(tracepoint)) as link:
                pins.keep(link, tracepoint)
        except OSError as error:
            return f"cannot attach to the tracepoint {tracepoint}: {error.strerror}"
    return None


def _end_batches(datapath: Datapath) -> None:
    """Keeps what an earlier program forwarded from counting as each CPU's first batch."""
    egress, ingress = counters.passed_by_cpu(datapath.maps["verdicts"])
    batches = (
        layout.BATCH.pack(total=out + into) for out, into in zip(egress, ingress, strict=True)
    )
    datapath.maps["last_batch"].put(layout.index(0), b"".join(batches))


def _offsets() -> dict[str, int]:
    found = btf.structures({"net_device", "bpf_xdp_entity", "bpf_prog", "bpf_prog_aux"})
    device, mode = found["net_device"].offsets, found["bpf_xdp_entity"]
    return {
        "device_ifindex": device["ifindex"],
        "device_program": device["xdp_state"] + _NATIVE_MODE * mode.size + mode.offsets["prog"],
        "program_aux": found["bpf_prog"].offsets["aux"],
        "aux_id": found["bpf_prog_aux"].offsets["id"],
    }


class LossWatch:
    """Finds the devices whose loss lasts."""

    def __init__(self, datapath: Datapath, uncounted: str | None) -> None:
        self.uncounted = uncounted  # why the tracepoints do not count
        self._datapath = datapath
        self._totals: dict[int, Loss] = {}
        self._passed = counters.passed(datapath.maps["verdicts"])
        self._seconds = deque[dict[int, Loss]](maxlen=WINDOW)
        self._lasting: dict[int, tuple[int, str]] = {}
        if uncounted:
            log.warning("lost frames count as forwarded: %s", uncounted)

    @property
    def problems(self) -> list[str]:
        return [problem for _, problem in self._lasting.values()]

    @property
    def refusing(self) -> set[int]:
        """Returns the indexes of the devices whose loss is not just an overload."""
        return {index for index, (error, _) in self._lasting.items() if error}

    @property
    def status(self) -> str:
        return f"counted as forwarded, since {self.uncounted}" if self.uncounted else "counted"

    async def every_second(self, nics: Iterable[Device]) -> None:
        if self.uncounted:
            totals = await self._lost_by_veths([it for it in nics if it.kind == "veth"])
            before = totals | self._totals  # a device may have a past
        else:
            totals, before = dict(self._traced()), self._totals
        passed = counters.passed(self._datapath.maps["verdicts"])
        self.add_second(
            {
                index: it._replace(frames=it.frames - before.get(index, Loss(0, 0)).frames)
                for index, it in totals.items()
            },
            passed - self._passed,
        )
        self._totals, self._passed = totals, passed

    def add_second(self, losses: dict[int, Loss], passed: int) -> None:
        """Takes in what each device lost in one second, in which `passed` passed the checks."""
        second = {
            index: it
            for index, it in losses.items()
            if passed and it.frames > (0 if it.error else OVERFLOW * passed)
        }
        self._seconds.append(second)
        for index, loss in second.items():
            if sum(index in it for it in self._seconds) >= LASTING:
                with suppress(OSError):  # the device is gone
                    problem = _describe(socket.if_indextoname(index), loss.error)
                    if problem not in self.problems:
                        log.warning("%s", problem)
                    self._lasting[index] = loss.error, problem
        for index in self._lasting.keys() - {index for it in self._seconds for index in it}:
            del self._lasting[index]

    def _traced(self) -> Iterator[tuple[int, Loss]]:
        table = self._datapath.maps["device_losses"]
        for key, value in table.items() if any(table) else ():
            yield int.from_bytes(key, "little"), Loss(**layout.DEVICE_LOSS.unpack(value))

    async def _lost_by_veths(self, veths: list[Device]) -> dict[int, Loss]:
        """Stands in for the tracepoints. `drivers` foresees what other devices would refuse."""
        lines = _COUNTS.read_text(errors="replace").splitlines()[2:] if veths else []
        counts = {name: rest.split() for name, rest in (it.strip().split(":") for it in lines)}
        totals = {}
        for veth in (it for it in veths if it.name in counts):
            if (able := await features.of(veth.ifindex)) is None:
                frames = int(counts[veth.name][_TX_DROPPED])
            else:  # Linux then refuses the frames itself, and the device counts none
                earlier = self._totals.get(veth.ifindex, Loss(0, 0))
                frames = earlier.frames + (Feature.TAKES_REDIRECTS not in able)
            totals[veth.ifindex] = Loss(frames, errno.ENXIO)
        return totals


def _describe(device: str, error: int) -> str:
    is_veth = ethtool.driver(device) == "veth"
    if not error and is_veth:
        cause = "its other end is overloaded or has a smaller MTU, so look at that end"
    elif not error:
        cause = f"its queue is full, so add capacity or enlarge it with `ethtool -G {device} tx N`"
    elif error == errno.ENETDOWN:
        cause = "it is down, so bring it up"
    elif error == errno.EMSGSIZE:
        cause = "they are too long, so raise its MTU"
    elif is_veth:
        cause = "its other end refuses them, so run `ethtool -K PEER gro on` there"
    else:
        cause = f"its driver refuses them ({errno.errorcode.get(error)}), so run `apnactl doctor`"
    return f"{device} loses the frames that the router sends: {cause}"
