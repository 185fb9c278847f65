"""Backing up an AS to one file, restoring it, and moving its store to etcd."""

from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from apnactl.admin import preserved_sanctions
from apnactl.admin.context import AsAdminContext, Row
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys import root_key
from apnactl.control.keys.authority import own_descriptor
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp import state, store_init
from apnactl.isp.config import AsConfig
from apnactl.runtime import config, control_socket, inputs
from apnactl.runtime.clock import iso
from apnactl.store import backup
from apnactl.store.engine import StoreError
from apnactl.store.records import AuditHead, RegistryKey, Services
from apnactl.store.store import Store

_KEPT = "revocations", "blocked_pairs", "suspensions", "retired_hids", "blocked_ases"


def save(
    context: AsAdminContext, file: BinaryIO, target: str, reason: str, warn: Callable[[str], None]
) -> int:
    """Writes a backup and returns its number of records.

    A missing root key or a failing audit log is only a warning, since a backup matters most when
    something is broken.
    """
    root, act = None, Act.of_the_user(reason)
    try:
        root = root_key.load(context.config.state_dir, context.store)
    except UserError as error:
        warn(f"{error.cause}, so the backup has no root key")
    text = inputs.read_text(context.config_path)
    try:
        subject = f"to {target}, {'with' if root else 'without'} the root key"
        audit.record(context.store, act, "backup", subject)
    except StoreError as error:
        warn(f"the audit log has no entry for this backup, as {error.cause}")
    return backup.write(
        file, context.store, backup.Contents(int(act.unix), text, root.secret if root else None)
    )


def restore(config_path: Path, file: BinaryIO, source: str, reason: str, *, replace: bool) -> Row:
    """Restores a backup. Its configuration is used only if `config_path` does not exist."""
    contents, batches = backup.read(file, source)
    is_new = not config_path.exists()
    try:
        settings = (
            config.parse(contents.configuration, config_path, AsConfig)
            if is_new
            else as_config.load(config_path)
        )
    except UserError:
        deque(batches, maxlen=0)  # the real cause may be damage, which shows at the end
        raise
    subject, kept = f"the backup of {iso(contents.created)}", Counter[str]()

    def fill(store: Store) -> SignatureKey | None:
        for batch in batches:
            store.put(*batch)
        state.check_owner(settings, store)
        act = Act.of_the_user(reason)
        root = SignatureKey(contents.root_key) if contents.root_key else None
        log_end, lasting = _existing_store(settings)
        if lasting and lasting != _lasting_keys(store):
            raise UserError(
                "the backup has another root or registry key, which may be one that leaked",
                "Use a newer one, or move the state directory away first",
            )
        path = settings.state_dir / root_key.FILE
        if _is_root_of(store, here := _readable_key(path)):
            root = here
        elif lasting and not path.exists():  # the operator has taken it off this machine since
            root = None
        kept.update(preserved_sanctions.carry_over(settings, store, act.unix))
        counts = "".join(f", keeping {n} {it.replace('_', ' ')}" for it, n in kept.items())
        audit.record(store, act, "restore", subject + log_end + counts)
        return root if root and _is_root_of(store, root) else None

    set_aside = store_init.create(settings, fill, replace=replace)
    if is_new:
        config.write(config_path, contents.configuration)
    return {
        "aid": str(settings.aid),
        "backup_created": iso(contents.created),
        "old_files": set_aside and str(set_aside),
        "kept": {it: kept[it] for it in _KEPT},
    }


def move_store(config_path: Path, reason: str) -> Row:
    """Moves the store to etcd. A running daemon cannot write meanwhile, and then restarts."""
    settings = as_config.load(config_path)
    if settings.etcd is None:
        raise UserError(f"{config_path} names no etcd", "Add the keys `etcd.*` to it")
    set_aside = store_init.move_to_etcd(settings, settings.etcd)
    with suppress(control_socket.NotRunningError):
        control_socket.call(settings.admin_socket, "reload")
    with state.open_store(settings) as store:
        subject = f"to etcd, under {settings.etcd.prefix}"
        audit.record(store, Act.of_the_user(reason), "move-store", subject)
    return {"prefix": settings.etcd.prefix, "old_files": str(set_aside)}


def _existing_store(settings: AsConfig) -> tuple[str, tuple[bytes, bytes] | None]:
    """Describes the existing store: its last audit entry, and its keys if the AS has ever run."""
    log_end, lasting = "", None
    with suppress(UserError), state.open_store(settings) as present:
        root_key.settle(settings.state_dir, present)
        if head := present.get(AuditHead):
            log_end = f", over a log that ended with entry {head.number}, {head.hash.hex()}"
        if present.count(Services):
            lasting = _lasting_keys(present)
    return log_end, lasting


def _readable_key(path: Path) -> SignatureKey | None:
    with suppress(UserError):
        return root_key.read(path)
    return None


def _is_root_of(store: Store, key: SignatureKey | None) -> bool:
    return key is not None and key.public == own_descriptor(store).root_key


def _lasting_keys(store: Store) -> tuple[bytes, bytes]:
    """Returns the public root key and the registry key, which routine rotation never changes."""
    return own_descriptor(store).root_key, store.require(RegistryKey).secret
