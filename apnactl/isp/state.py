"""Opens the store of an AS or an access point, with the key that encrypts it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from apnactl.control.keys import authority
from apnactl.errors import UserError
from apnactl.isp.config import AsConfig, ProviderConfig
from apnactl.runtime import files
from apnactl.store import replacement
from apnactl.store.etcd.settings import EtcdSettings
from apnactl.store.records import Authority
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.wire.packet import dotted

if TYPE_CHECKING:
    from apnactl.store.etcd.engine import EtcdEngine

STORE_FILE, STORE_KEY_FILE = "store.db", "store.key"


@contextmanager
def open_store(config: ProviderConfig, *, to_follow: bool = False) -> Iterator[Store]:
    """Opens the store that the configuration names, and checks that it belongs to it.

    With `to_follow`, a store in etcd keeps a local replica, as a daemon needs.
    """
    key, etcd = read_store_key(config), etcd_of(config)
    if etcd and exists(config):
        raise UserError("the AS's state is still in SQLite", "Run `apnactl as move-store`")
    engine = (
        etcd_engine(etcd, config.state_dir if to_follow else None)
        if etcd
        else SqliteEngine(config.state_dir / STORE_FILE)
    )
    with closing(Store(engine, key)) as store:
        if etcd and not store.get(Authority):
            raise UserError(f"etcd holds no AS under {etcd.prefix}", "Correct `etcd.prefix`")
        check_owner(config, store)
        yield store


def exists(config: ProviderConfig) -> bool:
    """Returns whether the state directory holds an SQLite store."""
    replacement.finish(config.state_dir)
    return (config.state_dir / STORE_FILE).exists()


def read_store_key(config: ProviderConfig) -> bytes:
    replacement.finish(config.state_dir)
    first_step = "as init" if isinstance(config, AsConfig) else "ap join"
    remedy = f"Run `apnactl {first_step}`, or correct `state_dir` in the configuration"
    if etcd_of(config):
        remedy = "Copy it from another machine of the AS"
    return files.restore(config.state_dir / STORE_KEY_FILE, files.KeyFile, remedy).key


def etcd_of(config: ProviderConfig) -> EtcdSettings | None:
    return config.etcd if isinstance(config, AsConfig) else None


def etcd_engine(settings: EtcdSettings, replica_dir: Path | None) -> "EtcdEngine":
    from apnactl.store.etcd.engine import EtcdEngine  # its client is an optional dependency

    return EtcdEngine(settings, replicated=replica_dir is not None, replica_dir=replica_dir)


def check_owner(config: ProviderConfig, store: Store) -> None:
    """Raises UserError if the store is that of another AS, or of another kind of provider."""
    if bool(store.get(Authority)) != isinstance(config, AsConfig):
        raise UserError(
            f"an AS and an access point cannot share {config.state_dir}", "Correct `state_dir`"
        )
    if not isinstance(config, AsConfig):
        return
    aid = authority.own_descriptor(store).aid
    if aid != int(config.aid):
        raise UserError(
            f"the store is that of AS {dotted(aid)}, not {config.aid}",
            "Correct `aid` or `state_dir`: an AS cannot change its AID",
        )
