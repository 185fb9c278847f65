"""What a host keeps across restarts. The keys of EphIDs that send are never among it."""

import asyncio
from pathlib import Path
from typing import Self

import msgspec
from msgspec.structs import replace

from apnactl.dns.names import MappedName
from apnactl.host.config import HostConfig
from apnactl.runtime import daemon, files
from apnactl.runtime.saved_state import Save
from apnactl.transport.identity import StoredCredential
from apnactl.wire.bootstrap import MAX_OTHER_REGISTRIES, Grant
from apnactl.wire.packet import dotted


class RegistryContact(msgspec.Struct, frozen=True):
    address: str
    port: int
    key: files.Key
    login: bytes = b""  # a user name, a zero byte and a password; or none for an enrolled key
    others: tuple[str, ...] = ()  # the addresses of further registries of its AS

    def knowing(self, grant: Grant) -> Self:
        """One that was down at the time of this grant may be the only one up later."""
        named = (*map(dotted, grant.other_registries), *self.others)
        others = [it for it in dict.fromkeys(named) if it != self.address]
        return replace(self, others=tuple(others[:MAX_OTHER_REGISTRIES]))

    def in_turn(self) -> list[Self]:
        every = (self.address, *self.others)
        return [
            replace(self, address=it, others=tuple(o for o in every if o != it)) for it in every
        ]


class Publication(msgspec.Struct, frozen=True):
    # Each is a protocol and a port, and none means all.
    ports: list[tuple[int, int]] = msgspec.field(default_factory=list)
    to: str | None = None  # the server's address, if it is not this machine
    credentials: list[StoredCredential] = msgspec.field(default_factory=list)  # newest first
    hid: bytes = b""  # a fingerprint of the HID that they were issued to
    renew_at: float = 0
    issued_at: float = 0  # the newest; if that lies ahead, the clock was wrong


class HostState(files.Versioned):
    key: files.Key
    registry: RegistryContact
    publications: dict[str, Publication] = msgspec.field(default_factory=dict)
    mappings: dict[str, MappedName] = msgspec.field(default_factory=dict)


def path_of(config: HostConfig) -> Path:
    return config.state_dir / "host.json"


def load(config: HostConfig) -> HostState:
    return files.restore(path_of(config), HostState, "Join an AS with `apnactl host join`")


def saver(config: HostConfig, state: HostState) -> Save:
    """A thread waits for the disk, so that packets do not."""
    path, in_turn = path_of(config), asyncio.Lock()

    async def save() -> None:
        async with in_turn:
            data = files.encode(path, state)
            await daemon.uninterrupted(asyncio.to_thread(files.write_atomically, path, data))

    return save
