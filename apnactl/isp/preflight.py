"""Checks that a new daemon could start, while the old one may still hold its addresses."""

import socket
from collections.abc import Collection

from apnactl.control.rs.listener import RegistrySocket
from apnactl.dns import service
from apnactl.isp.config import AsConfig
from apnactl.linux import links
from apnactl.router.interfaces.topology import is_pattern
from apnactl.runtime import control_socket, files, metrics
from apnactl.runtime.config import ListenAddress


def listeners(config: AsConfig, roles: Collection[str]) -> dict[str, str | None]:
    """Returns the addresses and the device that a daemon holds until it reloads."""
    registry = (links.address_and_port(it, config.registry_port) for it in config.inside_addresses)
    return {
        "metrics": str(config.metrics),
        "rs": " ".join(registry) if "rs" in roles else None,
        "dns": config.service_link.dns_device if "dns" in roles else None,
    }


async def check_listeners(config: AsConfig) -> None:
    """Raises the error that a start would meet once the running daemon had stopped."""
    try:
        held = control_socket.call(config.admin_socket, "listeners")
    except control_socket.NotRunningError:
        held = {}
    left_out = {role for role, it in held.items() if it is None}
    _try_metrics(config.metrics, ListenAddress(held["metrics"]) if held else None)
    for address in config.inside_addresses if "rs" not in left_out else ():
        if links.address_and_port(address, config.registry_port) not in held.get("rs", "").split():
            RegistrySocket(address, config.registry_port, config.inside).close()
    if "dns" not in left_out:
        await service.check_addresses(config.dns.addresses, held.get("dns"))


def _try_metrics(wanted: ListenAddress, held: ListenAddress | None) -> None:
    """Tries to bind the metrics address, on any port if the daemon itself holds that one."""
    is_held = (
        held is not None
        and held.port == wanted.port
        and (held.host == wanted.host or "0.0.0.0" in (held.host, wanted.host))
    )
    try:
        socket.create_server((wanted.host, 0 if is_held else wanted.port)).close()
    except OSError as error:
        raise metrics.cannot_serve(wanted, error) from None


class _SeenPorts(files.Versioned):
    names: set[str]


def check_ports(config: AsConfig) -> None:
    """Refuses a port that has never existed here, since its name is probably misspelt.

    A port that existed before is accepted, because it may only be late to appear.
    """
    path = config.state_dir / "ports.json"
    wanted = {name for name in config.router_plan.ports if not is_pattern(name)}
    seen = files.restore(path, _SeenPorts, "Try again").names if path.exists() else set()
    for name in sorted(wanted - seen):
        links.index_of(name)
    if wanted - seen:
        files.save(path, _SeenPorts(seen | wanted))
