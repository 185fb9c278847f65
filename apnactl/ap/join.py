"""`apnactl ap join` and `ap leave`: enrolling an access point with a provider, and undoing that."""

from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import NamedTuple

from apnactl.ap import config as ap_config
from apnactl.ap.config import RUN_DIR, STATE_DIR, TEMPLATE, ApConfig
from apnactl.control import audit, policies
from apnactl.control.audit import Act
from apnactl.crypto.primitives import new_secret
from apnactl.errors import UserError
from apnactl.host.join import accept
from apnactl.isp import state, store_init
from apnactl.isp.init import inside_addresses, with_keys
from apnactl.linux import links
from apnactl.runtime import config, inputs
from apnactl.runtime.config import quoted
from apnactl.runtime.shipped import shipped
from apnactl.store.records import RegistryKey, UpstreamRecord
from apnactl.store.store import Store
from apnactl.wire.invitation import Invitation
from apnactl.wire.packet import dotted

MAX_PROVIDERS = 8


class Choices(NamedTuple):
    """The options of the first `ap join`, from which the configuration is written."""

    inside: list[str]
    inside_address: IPv4Address | None
    state_dir: Path | None
    run_dir: Path | None
    inside_address6: IPv6Address | None = None


def join(path: Path, invitation: Invitation, login: bytes, choices: Choices, reason: str) -> int:
    """Enrols with a provider and returns its AID.

    The first call also creates the configuration and the store.
    """
    if path.exists() and any(choices):
        raise UserError(f"{path} exists", "Give only the invitation, and edit the file if need be")
    text = inputs.read_text(path) if path.exists() else _first_configuration(choices)
    settings = config.parse(text, path, ApConfig)
    if settings.mode != "nat":
        raise UserError("a bridge joins no AS", "Have each of its clients run `apnactl host join`")
    if not state.exists(settings):
        store_init.create(settings, _establish)
    with settings.lock(), state.open_store(settings) as store:
        if store.count(UpstreamRecord) >= MAX_PROVIDERS:
            raise UserError(f"there are {MAX_PROVIDERS} providers", "See `apnactl ap leave`")
        registry, key, grant = accept(invitation, login, settings.state_dir)
        place = registry.key, registry.address, registry.port
        with store.transaction():
            store.put(UpstreamRecord(*place, login, key.secret, grant.aid, registry.others))
            subject = f"AS {dotted(grant.aid)} at {registry.address}"
            audit.record(store, Act.of_the_user(reason), "join", subject)
    if not path.exists():
        config.write(path, text)
    return grant.aid


def leave(path: Path, registry: str, reason: str) -> None:
    """Removes the provider whose registry has this address, unless it is the only one."""
    settings = ap_config.load(path)
    with settings.lock(), state.open_store(settings) as store:
        known = list(store.scan(UpstreamRecord))
        leaving = [it for it in known if it.address == registry]
        if not leaving or leaving == known:
            raise UserError(
                f"{registry} is the registry of {'the only' if leaving else 'no'} provider",
                f"Keep at least one of: {', '.join(it.address for it in known)}",
            )
        with store.transaction():
            for upstream in leaving:
                store.delete(UpstreamRecord, upstream.registry_key)
            audit.record(store, Act.of_the_user(reason), "leave", f"the provider at {registry}")


def _first_configuration(choices: Choices) -> str:
    if not choices.inside:
        raise UserError("an access point needs a port that faces its clients", "Give --inside")
    for interface in choices.inside:
        links.index_of(interface)
    inside, inside6 = inside_addresses(
        choices.inside[0], choices.inside_address, choices.inside_address6
    )
    text = TEMPLATE.format(
        inside=", ".join(map(quoted, choices.inside)),
        inside_address=quoted(inside or IPv4Address(0)),
        state_dir=quoted((choices.state_dir or STATE_DIR).absolute()),
        run_dir=quoted((choices.run_dir or RUN_DIR).absolute()),
    )
    return with_keys(text, inside_address6=inside6)


def _establish(store: Store) -> None:
    policy = (shipped("policies") / "access-point.toml").read_text()
    store.put(RegistryKey(new_secret()), policies.first(policy))
