"""What each driver needs before the router can use it well. docs/nics.md gives the same facts."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from apnactl.linux import ethtool
from apnactl.linux.devices import Device
from apnactl.router.interfaces import features
from apnactl.router.interfaces.features import Feature

log = logging.getLogger(__name__)

_MLX5 = "mlx5_core"
_STRIDING = "rx_striding_rq"
_ONE_PAGE_MTU = 3498  # beyond it, mlx5 with striding leaves the buffer that we read empty
_COMMON_MTU = 1500

# Linux 6.1 reports no XDP features, so these stand in for them.
_CANNOT_REDIRECT = {"ixgbevf", "nfp", "nfp_netvf", "nicvf"}
_TAKES_NO_REDIRECTS = _CANNOT_REDIRECT | {"mlx4_en"}
_MULTI_BUFFER = {_MLX5, "bnxt_en", "veth"}
_NATIVE = _MULTI_BUFFER | {
    "ena", "hv_netvsc", "i40e", "ice", "igb", "igc", "ixgbe", "mana", "mlx4_en", "sfc",
    "virtio_net",
}  # fmt: skip

_QUEUE_FOR_EACH_CPU = {_MLX5, "i40e"}  # they send on the queue that has the CPU's number
_HALF_THE_QUEUES = {"ena", "gve"}  # XDP takes the other half
_REFUSE_MERGING = {_MLX5, "hv_netvsc", "gve", "ixgbe"}
_REHASH_AT_ONCE = {"ixgbe", "igb", "igc"}  # by writing one register; bnxt would reset the link


class Limits(NamedTuple):
    needs_generic: str | None = None  # why the device cannot run the program natively
    needs_linux: str | None = None  # why XDP cannot send by it


class Fault(NamedTuple):
    cause: str
    command: str
    correct: Callable[[], None] | None = None  # if the daemon may do that by itself

    def __str__(self) -> str:
        return f"{self.cause}: run `{self.command}`"


class Nic(NamedTuple):
    """The facts about a device that the rules go by."""

    name: str
    driver: str
    mtu: int = _COMMON_MTU
    cpus: int = 1  # one more than the number of the last that is online
    channels: ethtool.Channels = ethtool.Channels()
    offloads: ethtool.Features = ethtool.Features()
    private_flags: frozenset[str] = frozenset()
    hashed_without_ports: tuple[str, ...] = ()
    xdp: Feature | None = None
    is_attached: bool = False  # in native mode

    @property
    def queues(self) -> int:
        return self.channels.combined + self.channels.rx

    @property
    def most_queues(self) -> int:
        """Returns how many receive queues it can have with XDP."""
        most = self.channels.max_combined or self.channels.max_rx
        return most // 2 if self.driver in _HALF_THE_QUEUES else most

    def command_for(self, queues: int) -> str:
        counts = f"combined {queues}" if self.channels.max_combined else f"rx {queues} tx {queues}"
        return f"ethtool -L {self.name} {counts}"


async def examine(device: Device, *, is_attached: bool = False) -> Nic:
    """Reads the facts about a device. One that has just gone has none."""
    name = device.name
    with suppress(OSError):
        online = re.findall(r"\d+", Path("/sys/devices/system/cpu/online").read_text())
        return Nic(
            name,
            ethtool.driver(name),
            device.mtu,
            int(online[-1]) + 1,
            ethtool.channels(name),
            ethtool.features(name),
            ethtool.private_flags(name),
            ethtool.hashed_without_ports(name),
            await features.of(device.ifindex),
            is_attached,
        )
    return Nic(name, "")


def limits(nic: Nic) -> Limits:
    """Returns what would fail silently. A driver that refuses the program says why by itself."""
    return Limits(_needs_generic(nic), _needs_linux(nic))


def _needs_generic(nic: Nic) -> str | None:
    if nic.driver in _CANNOT_REDIRECT if nic.xdp is None else _only_filters(nic.xdp):
        return f"{nic.driver} cannot redirect frames"
    return next(map(str, _hidden_headers(nic)), None)


def _only_filters(xdp: Feature) -> bool:
    return Feature.NATIVE in xdp and Feature.REDIRECT not in xdp


def _needs_linux(nic: Nic) -> str | None:
    is_reported = nic.xdp is not None and nic.is_attached  # most say so only once attached
    if Feature.TAKES_REDIRECTS not in (nic.xdp or Feature(0)) and (
        is_reported or nic.driver in _TAKES_NO_REDIRECTS
    ):
        return f"{nic.driver} cannot send frames for XDP"
    if nic.driver in _QUEUE_FOR_EACH_CPU and 0 < nic.queues < nic.cpus:
        cause = f"{nic.driver} needs a queue for each of {nic.cpus} CPUs, and has {nic.queues}"
        if nic.most_queues < nic.cpus:
            return f"{cause}: boot with nr_cpus={nic.most_queues}"
        return str(Fault(cause, nic.command_for(nic.cpus)))
    return None


def obstacles(nic: Nic) -> Iterator[Fault]:
    """Yields the settings that may keep a driver from running the program natively."""
    yield from _merging(nic)
    yield from _hidden_headers(nic)
    if nic.driver in _HALF_THE_QUEUES and nic.queues > nic.most_queues > 0:
        yield Fault("XDP needs half of its queues", nic.command_for(nic.most_queues))
    xdp = nic.xdp or Feature(0)
    is_native = Feature.NATIVE in xdp or nic.driver in _NATIVE | _HALF_THE_QUEUES
    is_multi_buffer = Feature.MULTI_BUFFER in xdp or nic.driver in _MULTI_BUFFER
    if is_native and not is_multi_buffer and nic.mtu > _COMMON_MTU:
        yield Fault("its XDP may take no jumbo frames", f"ip link set {nic.name} mtu {_COMMON_MTU}")


def _merging(nic: Nic) -> Iterator[Fault]:
    for feature in (ethtool.LRO, ethtool.HARDWARE_GRO) if nic.driver in _REFUSE_MERGING else ():
        if feature in nic.offloads.active & nic.offloads.changeable:
            yield Fault(
                f"{nic.driver} has no XDP with {feature} on",
                f"ethtool -K {nic.name} {feature} off",
                partial(ethtool.set_features, nic.name, [feature], on=False),
            )


def _hidden_headers(nic: Nic) -> Iterator[Fault]:
    if nic.driver == _MLX5 and _STRIDING in nic.private_flags and nic.mtu > _ONE_PAGE_MTU:
        yield Fault(
            f"at MTU {nic.mtu}, striding hides the headers from XDP",
            f"ethtool --set-priv-flags {nic.name} {_STRIDING} off",
            partial(ethtool.clear_private_flag, nic.name, _STRIDING),
        )


def poor_hashing(nic: Nic) -> Iterator[Fault]:
    for flow_type in nic.hashed_without_ports if nic.queues > 1 else ():
        correct = partial(ethtool.hash_with_ports, nic.name, flow_type)
        yield Fault(
            f"it ignores the ports of {flow_type}, so all of a peer's packets go to one core",
            f"ethtool -N {nic.name} rx-flow-hash {flow_type} sdfn",
            correct if nic.driver in _REHASH_AT_ONCE else None,
        )


def with_remedies(refusal: str, nic: Nic) -> str:
    """Adds to a driver's own reason for refusing the program what would remove it."""
    cause, commands = refusal.partition(": run ")[0], [it.command for it in obstacles(nic)]
    return f"{cause}: run `{'; '.join(commands)}; apnactl router reload`" if commands else refusal


async def prepare(device: Device) -> Nic:
    """Corrects the settings that are safe to change, and returns the facts as they then are.

    Linux itself turns LRO off on a device that forwards. The queues and the MTU are the operator's.
    """
    nic, has_changed = await examine(device), False
    for fault in (*obstacles(nic), *poor_hashing(nic)):
        with suppress(OSError):  # `doctor` reports what is left
            if fault.correct:
                fault.correct()
                log.info("did the same as `%s`, since %s", fault.command, fault.cause)
                has_changed = True
    return await examine(device) if has_changed else nic
