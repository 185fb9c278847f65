"""Creates a store, for a new AS or from a backup, and moves a store from SQLite to etcd."""

import shutil
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from apnactl.control import audit, policies
from apnactl.control.audit import Act
from apnactl.control.keys import authority, root_key
from apnactl.control.peers import trust
from apnactl.control.subscribers import imports
from apnactl.crypto.primitives import SignatureKey, new_secret
from apnactl.defaults import NO_REASON
from apnactl.errors import UserError
from apnactl.isp import state
from apnactl.isp.config import AsConfig, ProviderConfig
from apnactl.runtime import files
from apnactl.store import replacement
from apnactl.store.etcd.settings import EtcdSettings
from apnactl.store.records import KINDS, Authority
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store


def establish(config: AsConfig, reason: str = NO_REASON) -> None:
    """Creates the store and the keys of a new AS."""
    act = Act.of_the_user(reason)

    def fill(store: Store) -> SignatureKey:
        authority.establish(store, config.profile, root := SignatureKey.generate(), act.unix)
        store.put(policies.first())
        audit.record(store, act, "init", trust.describe(authority.own_descriptor(store)))
        return root

    create(config, fill)


def create(
    config: ProviderConfig, fill: Callable[[Store], SignatureKey | None], *, replace: bool = False
) -> Path | None:
    """Creates a store and its key files atomically, with the contents that `fill` writes.

    `fill` returns the root key, if that is to be kept on this machine. The result is the directory
    to which the files of a replaced store were moved.
    """
    directory, etcd = files.private_directory(config.state_dir), state.etcd_of(config)
    with config.lock():
        replacement.finish(directory)
        is_taken = (directory / (state.STORE_KEY_FILE if etcd else state.STORE_FILE)).exists()
        if is_taken and not replace:
            raise UserError(
                f"{directory} already holds an AS, whose keys would be lost",
                "Choose another `state_dir`, or give `as restore` the option --replace",
            )
        if etcd:
            with closing(state.etcd_engine(etcd, None)) as engine:
                if not engine.is_empty:
                    raise _occupied(etcd)
        with replacement.drafting(directory) as draft:
            store_key = new_secret()
            with closing(Store(SqliteEngine.create(draft / state.STORE_FILE), store_key)) as store:
                root = fill(store)
                state.check_owner(config, store)
            if root:
                files.save(draft / root_key.FILE, files.KeyFile(root.secret))
            files.save(draft / state.STORE_KEY_FILE, files.KeyFile(store_key))
        set_aside = replacement.finish(directory)
    if etcd:
        move_to_etcd(config, etcd)
    return set_aside


def move_to_etcd(config: ProviderConfig, settings: EtcdSettings) -> Path:
    """Copies the SQLite store to etcd, and returns where its files were set aside.

    If it is interrupted, it can be run again.
    """
    if not state.exists(config):
        raise UserError(f"{config.state_dir} has no SQLite store", "It may have been moved already")
    key = state.read_store_key(config)
    with (
        closing(state.etcd_engine(settings, None)) as etcd,
        closing(SqliteEngine(config.state_dir / state.STORE_FILE)) as sqlite,
    ):
        source, target = Store(sqlite, key), Store(etcd, key)
        if not (sqlite.is_frozen or etcd.is_empty):
            raise _occupied(settings)
        if not target.get(Authority):
            for _ in imports.apply_pending(source, time.time()):  # its batches suit only SQLite
                pass
            sqlite.freeze()
            try:
                etcd.clear()
                for kind in sorted(KINDS.values(), key=lambda it: it is Authority):
                    target.fill(source.scan(kind))  # Authority goes last, to mark the copy complete
            except UserError:
                etcd.clear()
                sqlite.thaw()
                raise
    set_aside = Path(tempfile.mkdtemp(prefix="moved-", dir=config.state_dir))
    for old in sorted(config.state_dir.glob(f"{state.STORE_FILE}*"), reverse=True):
        shutil.move(old, set_aside)
    return set_aside


def _occupied(settings: EtcdSettings) -> UserError:
    return UserError(f"etcd has records under {settings.prefix}", "Set another `etcd.prefix`")
