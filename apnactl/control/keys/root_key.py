"""The key that signs an AS's descriptor. It is in a file, unless the operator keeps it offline.

The file and the descriptor in the store must change together. A new key is therefore first written
beside the old one, and whoever finds both keeps the one that the store names.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys import authority
from apnactl.control.keys.authority import Profile
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import UserError
from apnactl.runtime import files
from apnactl.runtime.files import KeyFile
from apnactl.store.store import Store
from apnactl.wire.descriptor import Descriptor

FILE, _PENDING_FILE = "root.key", "root.new.key"


def read(path: Path) -> SignatureKey:
    return SignatureKey(files.restore(path, KeyFile, "Check the path").key)


def load(state_dir: Path, store: Store) -> SignatureKey | None:
    """Returns the root key, or None if it is not on this machine. A wrong key is refused."""
    settle(state_dir, store)
    if not (path := state_dir / FILE).exists():
        return None
    if (key := read(path)).public != authority.own_descriptor(store).root_key:
        raise UserError(
            f"{path} is not the root key that signed this AS's descriptor",
            "Put the right file in its place, or remove it",
        )
    return key


@contextmanager
def replacing(state_dir: Path, store: Store, new: SignatureKey) -> Iterator[None]:
    """Opens a transaction, after which the file has the new key if the descriptor names it."""
    try:
        with store.transaction():
            settle(state_dir, store)
            yield
            files.save(state_dir / _PENDING_FILE, KeyFile(new.secret))
    finally:
        with suppress(UserError):  # the outcome is unknown, so the next caller settles it
            settle(state_dir, store)


def settle(state_dir: Path, store: Store) -> None:
    """Completes or rolls back an interrupted replacement of the root key."""
    pending = state_dir / _PENDING_FILE
    if not pending.exists():
        return
    with store.transaction(), suppress(FileNotFoundError):  # excludes a concurrent replacement
        if pending.exists() and read(pending).public == authority.own_descriptor(store).root_key:
            pending.replace(state_dir / FILE)
        else:
            pending.unlink()
        files.sync_directory(state_dir)


def current_descriptor(
    state_dir: Path, profile: Profile, store: Store, act: Act | None = None
) -> Descriptor:
    """Returns the AS's descriptor, after signing it anew if the profile has changed."""
    settle(state_dir, store)
    if authority.is_published(store, profile):
        return authority.own_descriptor(store)
    if (root := load(state_dir, store)) is None:
        raise UserError(
            "the configuration changes the descriptor, and the root key is not here",
            "Undo the change, or have a new one signed by way of `apnactl as rotate-keys`",
        )
    act = act or Act.of_the_daemon("the configuration has changed", time.time())
    with store.transaction():
        signed = authority.publish(store, profile, root, act.unix)
        audit.record(store, act, "sign", f"serial {signed.serial}")
    return signed
