"""An AS's files: the store, the key that seals it, and the root key that signs descriptors."""

import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from apnactl.errors import UserError
from apnactl.isp.config import AsConfig, ProviderConfig
from apnactl.protocol.crypto import SignatureKey, new_secret
from apnactl.protocol.descriptor import Descriptor
from apnactl.protocol.packet import dotted
from apnactl.services import authority
from apnactl.store.records import Authority
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.system import files, links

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
        if (directory / _STORE).exists() and not replace:
            raise UserError(
                f"{directory} already holds an AS, whose keys would be lost",
                "Choose another `state_dir`, or give `as restore` the option --replace",
            )
        store_key = new_secret()
        with closing(Store(SqliteEngine.create(Path(workshop, _STORE)), store_key)) as store:
            fill(store)
            _check_aid(config, store)
        if (directory / _STORE).exists():
            set_aside = Path(tempfile.mkdtemp(prefix="replaced-", dir=directory))
            for old in (*directory.glob(f"{_STORE}*"), *directory.glob("*.key")):
                shutil.move(old, set_aside)
        if root:
            save_root_key(config, root)
        files.save(directory / _STORE_KEY, _KeyFile(store_key))
        Path(workshop, _STORE).rename(directory / _STORE)
    return set_aside


@contextmanager
def open_store(config: ProviderConfig) -> Iterator[Store]:
    remedy = "Run `apnactl as init`, or correct `state_dir` in the configuration"
    key = files.restore(config.state_dir / _STORE_KEY, _KeyFile, remedy).key
    with closing(Store(SqliteEngine(config.state_dir / _STORE), key)) as store:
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
