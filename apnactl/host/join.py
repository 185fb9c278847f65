"""Enrolling this machine with an invitation."""

import asyncio
from pathlib import Path

from apnactl.client.bootstrap import bootstrap
from apnactl.client.registry_contact import RegistryContact
from apnactl.crypto.primitives import ExchangeKey, kdf, label, new_secret
from apnactl.errors import UserError
from apnactl.host import config as host_config
from apnactl.host import state
from apnactl.host.config import TEMPLATE, HostConfig
from apnactl.host.state import HostState
from apnactl.runtime import config, files
from apnactl.runtime.config import quoted
from apnactl.wire.bootstrap import Grant
from apnactl.wire.invitation import Invitation
from apnactl.wire.packet import dotted


class _Seed(files.Versioned):
    key: files.Key


def join(
    path: Path, invitation: Invitation, places: dict[str, Path | None], login: bytes = b""
) -> Grant:
    """Writes a configuration unless there is one. If this fails, an earlier membership stands."""
    given = {key: place.absolute() for key, place in places.items() if place}
    is_new = not path.exists()
    if is_new:
        defaults = HostConfig()
        text = TEMPLATE.format(**{k: quoted(given.get(k, getattr(defaults, k))) for k in places})
        settings = config.parse(text, path, HostConfig)
    else:
        settings = host_config.load(path)
    for key, place in given.items():
        if place != getattr(settings, key):
            raise UserError(f"{path} has another {key}", "Leave that option out, or edit the file")

    grant = _enrol(settings, invitation, login)
    if is_new:
        config.write(path, text)
    return grant


def _enrol(settings: HostConfig, invitation: Invitation, login: bytes) -> Grant:
    with settings.lock():
        earlier = state.load(settings) if state.path_of(settings).exists() else None
        registry, key, grant = accept(invitation, login, settings.state_dir)
        joined = earlier or HostState(key.secret, registry)
        joined.key, joined.registry = key.secret, registry
        files.save(state.path_of(settings), joined)
    return grant


def accept(
    invitation: Invitation, login: bytes, state_dir: Path
) -> tuple[RegistryContact, ExchangeKey, Grant]:
    address, port, registry_key, token = invitation
    registry, key = (
        RegistryContact(dotted(address), port, registry_key, login),
        _key_for(state_dir, token),
    )
    admission = asyncio.run(bootstrap(registry, key, token=token))
    return admission.registry, key, admission.grant


def _key_for(state_dir: Path, token: bytes) -> ExchangeKey:
    """An invitation is spent on the first key that shows it, even if the answer is then lost.

    So the key comes from a seed that is on disk beforehand, and a second try has the same one.
    """
    path = state_dir / "seed.key"
    if not path.exists():
        files.save(path, _Seed(new_secret()))
    seed = files.restore(path, _Seed, "Try again").key
    return ExchangeKey(kdf(seed, label("host key") + token, 32))
