"""Checks that need no configuration."""

import ctypes
import platform
import re
import struct
import tempfile
from ipaddress import IPv4Address
from pathlib import Path

from apnactl.admin import routers
from apnactl.doctor.findings import Findings
from apnactl.errors import UserError
from apnactl.host import switch
from apnactl.host.config import HostConfig
from apnactl.linux import nftables
from apnactl.router.layout import Side
from apnactl.router.plan import RouterPlan, ServiceLink, TableSizes
from apnactl.router.program.datapath import Pins

OLDEST_KERNEL = (6, 1)

_SYSTEMD, _UNITS = Path("/run/systemd/system"), Path("/etc/systemd/system")
_TIME_ERROR = 5  # what adjtimex returns while no NTP daemon keeps the clock


def check_router(found: Findings) -> None:
    release = platform.release()
    with found.trying("kernel", f"Linux {release}"):
        if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_KERNEL:
            raise UserError(f"Linux {release} is too old for the router", "Use 6.1 or later")
    with found.trying("privileges", "enough for the router"):
        routers.require_privileges()
    if found[-1].result == "ok":
        with found.trying("bcc", "the XDP program compiles and loads"):
            _load_program()
    with found.trying("clock", "kept by NTP"):
        if (
            ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(struct.calcsize("32q")))
            == _TIME_ERROR
        ):
            found.warn("clock", "nothing keeps it right, and peers drop what is 8 s off", "Run NTP")


def check_tun(found: Findings) -> None:
    with found.trying("tun", "/dev/net/tun is there"):
        if not Path("/dev/net/tun").exists():
            raise UserError("there is no /dev/net/tun", "Run `modprobe tun`")


def check_guard(found: Findings, config: HostConfig) -> None:
    with found.trying("nftables", "`nft` is there"):
        nftables.program()
    if switch.is_down(config):
        found.warn("guard", *switch.IS_DOWN)
    # An agent that is run by hand on a machine with systemd is not there after a reboot.
    if _SYSTEMD.exists() and not any(_UNITS.glob("*.wants/apnactl-guard.service")):
        found.warn(
            "boot",
            "nothing guards this machine's names from a reboot until the agent starts",
            "Run `systemctl enable apnactl-guard`",
        )


def _load_program() -> None:
    with tempfile.TemporaryDirectory() as directory:
        nowhere, sizes = IPv4Address(0), TableSizes(1, 1, 1, 1, 1)
        plan = RouterPlan(
            nowhere, nowhere, 0, {"": Side.INSIDE}, ServiceLink(), 0, sizes, Path(directory)
        )
        pins = Pins(plan.run_dir)
        try:
            with pins.stage(plan, None):
                pass
        finally:
            pins.remove()
