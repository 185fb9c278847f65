"""Checking for capabilities at the start, so that their lack gets a clear message."""

import re
from enum import IntEnum
from pathlib import Path

from apnactl.errors import UserError


class Capability(IntEnum):
    NET_ADMIN = 12
    NET_RAW = 13
    SYS_ADMIN = 21
    PERFMON = 38
    BPF = 39


def require(purpose: str, *capabilities: Capability) -> None:
    effective = re.findall(r"^CapEff:\s*(\w+)", Path("/proc/self/status").read_text(), re.M)[0]
    missing = [f"CAP_{cap.name}" for cap in capabilities if not int(effective, 16) >> cap & 1]
    if missing:
        raise UserError(f"{purpose} needs root ({', '.join(missing)})", "Run it with sudo")
