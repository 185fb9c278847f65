"""What a host keeps across restarts. The keys of EphIDs that send are never among it."""

from pathlib import Path

import msgspec

from apnactl.host.config import HostConfig
from apnactl.protocol.identity import StoredCredential
from apnactl.system import files


class Registry(msgspec.Struct, frozen=True):
    address: str
    port: int
    key: files.Key


class Publication(msgspec.Struct, frozen=True):
    credential: StoredCredential
    hid: bytes  # a fingerprint of the HID that it was issued to; empty once it is revoked
    ports: list[tuple[int, int]] | None  # protocol and port; None for all


class Mapping(msgspec.Struct, frozen=True):
    certificate: bytes
    address: str


class HostState(files.Versioned):
    key: files.Key
    registry: Registry
    publications: dict[str, Publication] = msgspec.field(default_factory=dict)
    mappings: dict[str, Mapping] = msgspec.field(default_factory=dict)
    addresses_given: int = 0  # to mappings, ever


def path_of(config: HostConfig) -> Path:
    return config.state_dir / "host.json"


def load(config: HostConfig) -> HostState:
    return files.restore(path_of(config), HostState, "Join an AS with `apnactl host join`")
