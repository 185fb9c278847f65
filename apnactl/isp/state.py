"""An AS's files: the store, the key that seals it, and the root key that signs descriptors."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from apnactl.errors import UserError
from apnactl.isp.config import AsConfig
from apnactl.protocol.crypto import SignatureKey, new_secret
from apnactl.protocol.descriptor import Descriptor
from apnactl.protocol.packet import dotted
from apnactl.services import authority
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.system import files

_STORE, _STORE_KEY, _ROOT_KEY = "store.db", "store.key", "root.key"


class _KeyFile(files.Versioned):
    key: files.Key


def create(config: AsConfig) -> None:
    directory = files.private_directory(config.state_dir)
    with config.lock():
        if (directory / _STORE).exists():
            raise UserError(
                f"{directory} already holds an AS, whose keys would be lost",
                "Choose another place with --state-dir, or remove that directory",
            )
        root, store_key = SignatureKey.generate(), new_secret()
        files.save(directory / _ROOT_KEY, _KeyFile(root.secret))
        files.save(directory / _STORE_KEY, _KeyFile(store_key))
        unfinished = directory / f".{_STORE}.new"  # so that a failure leaves no half an AS
        unfinished.unlink(missing_ok=True)
        with closing(Store(SqliteEngine.create(unfinished), store_key)) as store:
            authority.found(store, config.profile, root, time.time())
        unfinished.rename(directory / _STORE)


@contextmanager
def open_store(config: AsConfig) -> Iterator[Store]:
    remedy = "Run `apnactl as init`, or correct `state_dir` in the configuration"
    key = files.restore(config.state_dir / _STORE_KEY, _KeyFile, remedy).key
    with closing(Store(SqliteEngine(config.state_dir / _STORE), key)) as store:
        aid = authority.own_descriptor(store).aid
        if aid != int(config.aid):
            raise UserError(
                f"{config.state_dir} holds AS {dotted(aid)}, not {config.aid}",
                "Correct `aid` or `state_dir`: an AS cannot change its AID",
            )
        yield store


def current_descriptor(config: AsConfig, store: Store) -> Descriptor:
    """Signed anew if the configuration has changed what it says."""

    def root() -> SignatureKey:
        remedy = "The descriptor must be signed anew: put the root key back, or undo the change"
        return SignatureKey(files.restore(config.state_dir / _ROOT_KEY, _KeyFile, remedy).key)

    return authority.publish(store, config.profile, root)
