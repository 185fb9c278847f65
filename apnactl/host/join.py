"""Enrolling this machine with an invitation."""

import asyncio
from pathlib import Path

from apnactl.host import config as host_config
from apnactl.host import state
from apnactl.host.bootstrap import bootstrap
from apnactl.host.config import TEMPLATE, HostConfig
from apnactl.host.state import HostState, Registry
from apnactl.protocol.bootstrap import Grant
from apnactl.protocol.crypto import ExchangeKey, kdf, label, new_secret
from apnactl.protocol.invitation import Invitation
from apnactl.protocol.packet import dotted
from apnactl.system import config, files
from apnactl.system.config import quoted


class _Seed(files.Versioned):
    key: files.Key


def join(path: Path, invitation: Invitation, state_dir: Path, run_dir: Path) -> Grant:
    """Writes a configuration unless there is one. If this fails, an earlier membership stands."""
    if not path.exists():
        text = TEMPLATE.format(
            state_dir=quoted(state_dir.absolute()), run_dir=quoted(run_dir.absolute())
        )
        config.parse(text, path, HostConfig)
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(path, text.encode(), 0o644)
    settings = host_config.load(path)

    address, port, registry_key, token = invitation
    registry = Registry(dotted(address), port, registry_key)
    with settings.lock():
        earlier = state.load(settings) if state.path_of(settings).exists() else None
        key = _key_for(settings, token)
        grant = asyncio.run(bootstrap(registry, key, token=token)).grant
        joined = earlier or HostState(key.secret, registry)
        joined.key, joined.registry = key.secret, registry
        files.save(state.path_of(settings), joined)
    return grant


def _key_for(settings: HostConfig, token: bytes) -> ExchangeKey:
    """An invitation is spent on the first key that shows it, even if the answer is then lost.

    So the key comes from a seed that is on disk beforehand, and a second try has the same one.
    """
    path = settings.state_dir / "seed.key"
    if not path.exists():
        files.save(path, _Seed(new_secret()))
    seed = files.restore(path, _Seed, "Try again").key
    return ExchangeKey(kdf(seed, label("host key") + token, 32))
