"""Checks of an AS's ports, and of the queues, hashing and offloads of the devices under them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from apnactl.doctor.findings import Findings
from apnactl.errors import UserError
from apnactl.isp.config import AsConfig
from apnactl.linux import ethtool, links
from apnactl.linux.devices import Device
from apnactl.router.interfaces import drivers, port_table, ports
from apnactl.router.interfaces.attachment import AttachedPrograms
from apnactl.router.interfaces.drivers import Fault, Nic
from apnactl.router.interfaces.features import Feature
from apnactl.router.interfaces.topology import Port, Topology, is_pattern
from apnactl.router.plan import RouterPlan
from apnactl.runtime import control_socket

# As docs/nics.md measures them.
_GENERIC_COST = "a packet takes about 2.5 times as long"
_RELAY_COST = "a packet takes about twice as long"


async def check(found: Findings, config: AsConfig, topology: Topology) -> None:
    plan, running = config.router_plan, _daemons_rows(config)
    nics = {
        index: await drivers.examine(it, is_attached=bool(it.program_id and not it.is_generic))
        for index, it in topology.nics.items()
    }
    for entry, side in plan.ports.items():
        own = [port for port in topology.ports if port.entry == entry]
        rows = [row for row in running if row["port"] == entry] or _foreseen(own, nics)
        with found.trying(f"port {entry}", _sound_port(own)):
            _check_port(found, plan._replace(ports={entry: side}), own)
            for index in Topology(own, []).nics:
                _check_other_end(found, f"port {entry}", nics[index])
            check_speed(found, f"port {entry}", rows)
    for error in topology.errors:
        found.fail("ports", error, "Correct `inside` and `outside` in the configuration")
    for index, device in topology.nics.items():
        if device.kind != "veth":  # it has no queues of its own to speak of
            with found.trying(f"device {device.name}", _sound_device(nics[index])):
                hashed_to = ethtool.queues_hashed_to(device.name)
                check_device(found, nics[index], device, hashed_to, config.encapsulation)


def _daemons_rows(config: AsConfig) -> list[dict[str, Any]]:
    """Returns how the daemon uses the ports. Only it knows why a driver refused the program."""
    with suppress(UserError, OSError):  # another check reports the daemon
        return list(control_socket.call(config.admin_socket, "status").get("ports") or ())
    return []


def _foreseen(own: list[Port], nics: dict[int, Nic]) -> list[dict[str, Any]]:
    able = {}
    for index, device in Topology(own, []).nics.items():
        limits = drivers.Limits() if device.kind == "veth" else drivers.limits(nics[index])
        refusal = drivers.with_remedies("its driver refused native XDP", nics[index])
        generic = refusal if device.is_generic else limits.needs_generic
        able[index] = port_table.Abilities(generic, limits.needs_linux)
    return port_table.describe(own, able, able)


def _sound_port(own: list[Port]) -> str:
    is_attached = any(nic.program_id for nic in Topology(own, []).nics.values())
    mode = "in native mode" if is_attached else "with no program attached"
    return f"up, {mode}, with room for every packet"


def _check_port(found: Findings, plan: RouterPlan, own: list[Port]) -> None:
    (entry,) = plan.ports
    check = f"port {entry}"
    if not is_pattern(entry):
        links.index_of(entry)
    elif not own:
        found.warn(check, "no device matches it", "Check it against `ip link`")
    with AttachedPrograms(plan.aid) as attached:
        ports.check_usable(Topology(own, []), attached)
    for problem in ports.port_problems(plan, own) if own else ():
        found.fail(check, problem, f"Correct the port with `ip link set {problem.split()[0]}`")


def _check_other_end(found: Findings, check: str, nic: Nic) -> None:
    if nic.driver == "veth" and nic.xdp is not None and Feature.TAKES_REDIRECTS not in nic.xdp:
        remedy = f"Run `ethtool -K PEER gro on` on the other end of {nic.name}"
        found.warn(check, "frames that XDP sends out of it are lost", remedy)


def check_speed(found: Findings, check: str, rows: list[dict[str, Any]]) -> None:
    """Warns of each of a port's devices that takes a slow way, given the rows of `as status`."""
    warnings = {}
    for row in rows:
        cause, _, command = str(row["reason"]).partition(": run ")
        if row["mode"] == "generic":
            detail = f"{row['device']} is in generic mode, where {_GENERIC_COST}: {cause}"
        elif row["sends_by"] == "linux":
            detail = f"Linux sends for it, so {_RELAY_COST}: {cause}"
        else:
            continue
        warnings[detail] = f"Run {command}" if command else "For more speed, see docs/nics.md"
    for detail, remedy in warnings.items():
        found.warn(check, detail, remedy)


def _sound_device(nic: Nic) -> str:
    queues = f"{nic.queues} queues" if nic.queues > 1 else "one queue"
    return f"{nic.driver}, with {queues}, and nothing to correct"


def check_device(
    found: Findings, nic: Nic, device: Device, hashed_to: int, encapsulation: str
) -> None:
    check = f"device {nic.name}"
    faults = [*_poor_queues(nic, hashed_to), *drivers.poor_hashing(nic)]
    if not device.program_id:  # or else the port's check has named those that mattered
        faults += drivers.obstacles(nic)
    elif stripping := sorted(
        nic.offloads.active & nic.offloads.changeable & ethtool.VLAN_STRIPPING
    ):
        command = f"ethtool -K {nic.name} {' off '.join(stripping)} off"
        faults.append(Fault("it strips VLAN tags before XDP sees them", command))
    for cause, command, correct in faults:
        if not correct or device.program_id:  # the daemon corrects the others as it starts
            found.warn(check, cause, f"Run `{command}`")
    if encapsulation == "gre" and nic.queues > 1:
        detail = "plain GRE has no ports, so at best all of a peer's packets go to one core"
        found.warn(check, detail, 'Set `encapsulation = "udp"` in the configuration')


def _poor_queues(nic: Nic, hashed_to: int) -> Iterator[Fault]:
    wanted = min(nic.cpus, nic.most_queues)
    if 0 < nic.queues < wanted:
        command = nic.command_for(wanted)
        if nic.driver == "virtio_net" and nic.is_attached:  # it refuses while it runs a program
            stop, start = (f"systemctl {it} apnactl-as" for it in ("stop", "start"))
            command = f"{stop}; apnactl router detach; {command}; {start}"
        yield Fault(f"only {nic.queues} of {nic.cpus} CPUs have a queue", command)
    elif 0 < hashed_to < min(nic.queues, nic.cpus):
        cause = f"its hash leads to only {hashed_to} of its {nic.queues} queues"
        yield Fault(cause, f"ethtool -X {nic.name} default")
