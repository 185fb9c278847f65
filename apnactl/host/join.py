"""Enrols this machine with an invitation."""

import asyncio
from pathlib import Path

from apnactl.client.bootstrap import UnreachableError, bootstrap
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


class _Seed(files.Versioned):
    key: files.Key


def join(
    path: Path, invitation: Invitation, directories: dict[str, Path | None], login: bytes = b""
) -> Grant:
    """Enrols, and writes a configuration if there is none. A failure keeps an earlier enrolment."""
    given = {key: directory.absolute() for key, directory in directories.items() if directory}
    is_new = not path.exists()
    if is_new:
        defaults = HostConfig()
        text = TEMPLATE.format(
            **{k: quoted(given.get(k, getattr(defaults, k))) for k in directories}
        )
        settings = config.parse(text, path, HostConfig)
    else:
        settings = host_config.load(path)
    for key, directory in given.items():
        if directory != getattr(settings, key):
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
    """Redeems the invitation at its registry, and returns the contact, our key and the grant.

    The host keeps to the IP version that works now, since another address would cost it its HID.
    """
    _, port, registry_key, token, _ = invitation
    key, failures = _key_for(state_dir, token), []
    for address in invitation.addresses:
        registry = RegistryContact(address, port, registry_key, login)
        try:
            admission = asyncio.run(bootstrap(registry, key, token=token))
        except UnreachableError as error:
            failures.append(error)
        else:
            return admission.registry, key, admission.grant
    raise UserError(", and ".join(it.cause for it in failures), failures[0].remedy)


def _key_for(state_dir: Path, token: bytes) -> ExchangeKey:
    """Derives the host key from a seed that is saved first, so that a retry has the same key.

    The registry binds an invitation to the first key that shows it, even if its answer is then
    lost.
    """
    path = state_dir / "seed.key"
    if not path.exists():
        files.save(path, _Seed(new_secret()))
    seed = files.restore(path, _Seed, "Try again").key
    return ExchangeKey(kdf(seed, label("host key") + token, 32))
