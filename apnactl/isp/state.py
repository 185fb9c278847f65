"""An AS's files: the store, the key that seals it, and the root key that signs descriptors."""

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from apnactl.errors import UserError
from apnactl.isp.config import AsConfig, ProviderConfig
from apnactl.protocol.crypto import SignatureKey, new_secret
from apnactl.protocol.descriptor import Descriptor
from apnactl.protocol.packet import dotted
from apnactl.services import authority, imports
from apnactl.store.etcd.settings import EtcdSettings
from apnactl.store.records import KINDS, Authority
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.system import files, links

if TYPE_CHECKING:
    from apnactl.store.etcd.engine import EtcdEngine

_STORE, _STORE_KEY, _ROOT_KEY = "store.db", "store.key", "root.key"


class _KeyFile(files.Versioned):
    key: files.Key


class _SeenPorts(files.Versioned):
    names: set[str]


def check_ports(config: AsConfig) -> None:
    """One that was here before may be late. One that never was is more likely to be misspelt."""
    path, wanted = config.state_dir / "ports.json", {*config.inside, *config.outside}
    seen = files.restore(path, _SeenPorts, "Try again").names if path.exists() else set()
    for name in sorted(wanted - seen):
        links.index_of(name)
    if wanted - seen:
        files.save(path, _SeenPorts(seen | wanted))


def found(config: AsConfig) -> None:
    root = SignatureKey.generate()
    create(config, root, lambda store: authority.found(store, config.profile, root, time.time()))


def create(
    config: ProviderConfig,
    root: SignatureKey | None,
    fill: Callable[[Store], None],
    *,
    replace: bool = False,
) -> Path | None:
    """A failure leaves no half an AS. Returns where the files of one that it replaced are."""
    directory, set_aside = files.private_directory(config.state_dir), None
    with config.lock(), tempfile.TemporaryDirectory(prefix=".new-", dir=directory) as workshop:
        etcd = _etcd_of(config)
        is_taken = (directory / (_STORE_KEY if etcd else _STORE)).exists()
        if is_taken and not replace:
            raise UserError(
                f"{directory} already holds an AS, whose keys would be lost",
                "Choose another `state_dir`, or give `as restore` the option --replace",
            )
        if etcd:
            with closing(_etcd_engine(etcd, None)) as engine:
                if not engine.is_empty:
                    raise _occupied(etcd)
        store_key = new_secret()
        with closing(Store(SqliteEngine.create(Path(workshop, _STORE)), store_key)) as store:
            fill(store)
            _check_aid(config, store)
        if is_taken:
            set_aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=directory))
            for old in (*directory.glob(f"{_STORE}*"), *directory.glob("*.key")):
                shutil.move(old, set_aside)
        if root:
            save_root_key(config, root)
        files.save(directory / _STORE_KEY, _KeyFile(store_key))
        Path(workshop, _STORE).rename(directory / _STORE)
    if etcd:
        move_to_etcd(config, etcd)
    return set_aside


def move_to_etcd(config: ProviderConfig, settings: EtcdSettings) -> Path:
    """Returns where the SQLite files are now. If it is interrupted, it can be run again."""
    if not exists(config):
        raise UserError(f"{config.state_dir} has no SQLite store", "It may have been moved already")
    key = _store_key(config)
    with (
        closing(_etcd_engine(settings, None)) as etcd,
        closing(SqliteEngine(config.state_dir / _STORE)) as sqlite,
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
                    target.fill(source.scan(kind))  # that last, as no store opens without it
            except UserError:
                etcd.clear()
                sqlite.thaw()
                raise
    set_aside = Path(tempfile.mkdtemp(prefix="moved-", dir=config.state_dir))
    for old in sorted(config.state_dir.glob(f"{_STORE}*"), reverse=True):
        shutil.move(old, set_aside)
    return set_aside


@contextmanager
def open_store(config: ProviderConfig, *, to_follow: bool = False) -> Iterator[Store]:
    key, etcd = _store_key(config), _etcd_of(config)
    if etcd and exists(config):
        raise UserError("the AS's state is still in SQLite", "Run `apnactl as move-store`")
    engine = (
        _etcd_engine(etcd, config.state_dir if to_follow else None)
        if etcd
        else SqliteEngine(config.state_dir / _STORE)
    )
    with closing(Store(engine, key)) as store:
        if etcd and not store.get(Authority):
            raise UserError(f"etcd holds no AS under {etcd.prefix}", "Correct `etcd.prefix`")
        _check_aid(config, store)
        yield store


def root_key(config: AsConfig) -> SignatureKey | None:
    """None if the operator keeps it elsewhere."""
    path = config.state_dir / _ROOT_KEY
    return read_root_key(path) if path.exists() else None


def read_root_key(path: Path) -> SignatureKey:
    return SignatureKey(files.restore(path, _KeyFile, "Check the path").key)


def save_root_key(config: ProviderConfig, root: SignatureKey) -> None:
    files.save(config.state_dir / _ROOT_KEY, _KeyFile(root.secret))


def current_descriptor(config: AsConfig, store: Store) -> Descriptor:
    """Signed anew if the configuration has changed what it says."""

    def root() -> SignatureKey:
        if key := root_key(config):
            return key
        raise UserError(
            "the configuration changes the descriptor, and the root key is not here",
            "Undo the change, or have a new one signed by way of `apnactl as rotate-keys`",
        )

    return authority.publish(store, config.profile, root, time.time())


def exists(config: ProviderConfig) -> bool:
    return (config.state_dir / _STORE).exists()


def _store_key(config: ProviderConfig) -> bytes:
    first_step = "as init" if isinstance(config, AsConfig) else "ap join"
    remedy = f"Run `apnactl {first_step}`, or correct `state_dir` in the configuration"
    if _etcd_of(config):
        remedy = "Copy it from another machine of the AS"
    return files.restore(config.state_dir / _STORE_KEY, _KeyFile, remedy).key


def _etcd_of(config: ProviderConfig) -> EtcdSettings | None:
    return config.etcd if isinstance(config, AsConfig) else None


def _etcd_engine(settings: EtcdSettings, replica_dir: Path | None) -> "EtcdEngine":
    from apnactl.store.etcd.engine import EtcdEngine  # its client is an extra

    return EtcdEngine(settings, replicated=replica_dir is not None, replica_dir=replica_dir)


def _occupied(settings: EtcdSettings) -> UserError:
    return UserError(f"etcd has records under {settings.prefix}", "Set another `etcd.prefix`")


def _check_aid(config: ProviderConfig, store: Store) -> None:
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
