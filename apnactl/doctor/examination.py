"""Choosing the checks that fit a configuration, and packing their results for support."""

import asyncio
import io
import json
import platform
import tarfile
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from importlib.metadata import distributions
from pathlib import Path

from apnactl.ap import config as ap_config
from apnactl.doctor import autonomous_system, machine
from apnactl.doctor.findings import Finding, Findings
from apnactl.errors import UserError
from apnactl.host import config as host_config
from apnactl.host import daemon as host_daemon
from apnactl.host import state as host_state
from apnactl.host import switch
from apnactl.isp import config as as_config
from apnactl.isp.config import AsConfig
from apnactl.runtime import config, control_socket, files, inputs
from apnactl.runtime.instance import InstanceConfig

_MAX_METRICS = 16 << 20
_LARGEST_SKEW = 300  # beyond which DNS servers refuse a signed update
# Of the configuration and the status. The rest could name people or the places that they visit.
_SAFE_KEYS = {
    "aid", "asn", "inside", "outside", "inside_address", "encapsulation", "max_packet", "icmp",
    "tables", "granularity", "lifetime", "early_data", "max_flows", "roles", "peers", "subscribers",
    "hosts", "revoked_ephids", "blocked_pairs", "reports", "packets", "behind_nat", "lease_ends",
    "clock_skew_seconds", "spare_ephids", "flows", "mode", "state", "inside_address6",
    "outside_address6", "lost_frames", "queued_peers",
}  # fmt: skip


def examine(path: Path | None) -> tuple[Findings, InstanceConfig | None]:
    found, settings = Findings(), None
    if path:
        with found.trying("configuration", str(path)):
            settings = _load(path)
    if not settings and (consequence := switch.without_agent()):
        found.warn("guard", "it stands in this machine's routing rules", consequence)
    machine.check_tun(found)
    if isinstance(settings, host_config.HostConfig):
        with found.trying("privileges", "enough for a host"):
            host_daemon.require_privileges()
        with found.trying("membership", "this host has joined an AS"):
            host_state.load(settings)
        machine.check_guard(found, settings)
    elif not isinstance(settings, ap_config.ApConfig):
        machine.check_router(found)
    if isinstance(settings, AsConfig):
        asyncio.run(autonomous_system.check(found, settings))
    if settings:
        _check_daemon(found, settings)
    return found, settings


def write_bundle(
    to: Path, found: Findings, path: Path | None, settings: InstanceConfig | None
) -> None:
    """Writes the findings for support. Logs are left out, since they name subscribers."""
    versions = {it.name: it.version for it in distributions()} | {
        "linux": platform.release(),
        "python": platform.python_version(),
    }
    # The daemon's own problems may hold a host's names.
    findings = [
        _without_values(it)._asdict()
        for it in found
        if it.check != "daemon" or isinstance(settings, AsConfig)
    ]
    parts = {
        "doctor.json": json.dumps(findings, indent=2),
        "versions.json": json.dumps(versions, indent=2),
    }
    if path and settings:
        parts["configuration.json"] = _safe_part(config.untyped(inputs.read_text(path), path))
        with suppress(UserError, OSError, HTTPException):
            parts["status.json"] = _safe_part(control_socket.call(settings.admin_socket, "status"))
            with closing(HTTPConnection(*settings.metrics.pair, timeout=10)) as client:
                client.request("GET", "/metrics")
                parts["metrics.txt"] = (
                    client.getresponse().read(_MAX_METRICS).decode(errors="replace")
                )
    with files.replacing(to) as file, tarfile.open(fileobj=file, mode="w:gz") as bundle:
        for name, text in parts.items():
            entry = tarfile.TarInfo(f"apnactl-support/{name}")
            entry.size, entry.mtime = len(text.encode()), int(time.time())
            bundle.addfile(entry, io.BytesIO(text.encode()))


def _without_values(finding: Finding) -> Finding:
    """Removes quoted values from an error, since one may be a misplaced secret."""
    if finding.check == "configuration" and finding.result != "ok":
        return finding._replace(detail="it does not load", remedy="`apnactl doctor` says why")
    return finding


def _safe_part(document: dict[str, object]) -> str:
    return json.dumps({key: it for key, it in document.items() if key in _SAFE_KEYS}, indent=2)


def _load(path: Path) -> InstanceConfig:
    if ap_config.is_at(path):
        return ap_config.load(path)
    if {"aid", "asn", "outside"} & config.untyped(inputs.read_text(path), path).keys():
        return as_config.load(path)
    return host_config.load(path)


def _check_daemon(found: Findings, settings: InstanceConfig) -> None:
    with found.trying("daemon", "running, with no problem"):
        try:
            status = control_socket.call(settings.admin_socket, "status")
        except control_socket.NotRunningError as error:
            is_host = isinstance(settings, host_config.HostConfig)
            if is_host and (consequence := switch.without_agent()):
                raise error.with_advice(consequence) from None
            found.warn("daemon", error.cause, error.remedy)
            return
        for problem in status["problems"]:
            found.fail("daemon", problem, "See its log")
        for warning in status.get("warnings", ()):
            if not any(warning.startswith(it.detail) for it in found):
                found.warn("daemon", warning, "See its log")
        if abs(skew := status.get("clock_skew_seconds") or 0) > _LARGEST_SKEW:
            found.warn(
                "clock", f"it is {skew:+d} s from the AS's, too far to publish names", "Run NTP"
            )
    if isinstance(settings, host_config.HostConfig):
        with found.trying("round trip", "the AS answers"):
            control_socket.call(settings.admin_socket, "round_trip")
