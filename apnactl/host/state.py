"""What a host keeps across restarts. It never holds the keys of EphIDs that send."""

import asyncio
from pathlib import Path

import msgspec

from apnactl.client.registry_contact import RegistryContact
from apnactl.dns.names import MappedName
from apnactl.dns.stored_publication import Publication
from apnactl.host.config import HostConfig
from apnactl.runtime import daemon, files
from apnactl.runtime.saved_state import Save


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
    """Returns a function that saves the state in a thread, so that packets never wait for disk."""
    path, lock = path_of(config), asyncio.Lock()

    async def save() -> None:
        async with lock:
            data = files.encode(path, state)
            await daemon.uninterrupted(asyncio.to_thread(files.write_atomically, path, data))

    return save
