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
    login: bytes = b""  # a user name, a zero byte and a password; or none for an enrolled key


class Publication(msgspec.Struct, frozen=True):
    # Each is a protocol and a port, and none means all.
    ports: list[tuple[int, int]] = msgspec.field(default_factory=list)
    to: str | None = None  # the server's address, if it is not this machine
    credentials: list[StoredCredential] = msgspec.field(default_factory=list)  # newest first
    hid: bytes = b""  # a fingerprint of the HID that they were issued to
    renew_at: float = 0


class Mapping(msgspec.Struct, frozen=True):
    certificate: bytes
    address: str


class HostState(files.Versioned):
    key: files.Key
    registry: Registry
    publications: dict[str, Publication] = msgspec.field(default_factory=dict)
    mappings: dict[str, Mapping] = msgspec.field(default_factory=dict)


def path_of(config: HostConfig) -> Path:
    return config.state_dir / "host.json"


def load(config: HostConfig) -> HostState:
    return files.restore(path_of(config), HostState, "Join an AS with `apnactl host join`")
