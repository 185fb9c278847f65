"""Saving all of an AS in one file, bringing it back, and moving it to etcd."""

import time
from contextlib import suppress
from pathlib import Path

from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp import founding, state
from apnactl.isp.config import AsConfig
from apnactl.isp.operator.desk import AsDesk, Row, act
from apnactl.protocol.crypto import SignatureKey
from apnactl.services import audit, ephid_keys
from apnactl.services.authority import own_descriptor
from apnactl.store import backup
from apnactl.store.records import AuditHead, RegistryKey, Services
from apnactl.store.store import Store
from apnactl.system import admin, config, files, inputs
from apnactl.system.clock import iso


def save(desk: AsDesk, path: Path) -> Row:
    root, text = state.root_key(desk.config), inputs.read_text(desk.config_path)
    contents = backup.Contents(int(time.time()), text, root.secret if root else None)
    with files.replacing(desk.check_output(path)) as file:
        return {"file": str(path), "records": backup.write(file, desk.store, contents)}


def restore(config_path: Path, path: Path, *, replace: bool) -> Row:
    """The configuration comes from the backup only if there is none."""
    contents, is_new = backup.read_contents(path), not config_path.exists()
    settings = (
        config.parse(contents.configuration, config_path, AsConfig)
        if is_new
        else as_config.load(config_path)
    )
    root = SignatureKey(contents.root_key) if contents.root_key else None
    subject, lasting = f"the backup of {iso(contents.created)}", None
    with suppress(UserError), state.open_store(settings) as present:  # if there is one that opens
        if head := present.get(AuditHead):
            subject += f", over a log that ended with entry {head.number}, {head.hash.hex()}"
        if present.count(Services):  # it has run, and is not merely fresh from `as init`
            lasting, root = _lasting_keys(present), state.root_key(settings)

    def fill(store: Store) -> None:
        for batch in backup.read_records(path):
            store.put(*batch)
        if replace and lasting not in (None, _lasting_keys(store)):
            raise UserError(
                "the backup has another root or registry key, which may be one that leaked",
                "Use a newer one, or move the state directory away first",
            )
        # Nobody knows how many IVs the old key has given out since.
        ephid_keys.rotate(store, time.time(), force=True)
        audit.record(store, act(), "restore", subject)

    set_aside = founding.create(settings, root, fill, replace=replace)
    if is_new:
        config.write(config_path, contents.configuration)
    return {
        "aid": str(settings.aid),
        "backup_created": iso(contents.created),
        "old_files": set_aside and str(set_aside),
    }


def move_store(config_path: Path) -> Row:
    """A running daemon can store nothing meanwhile, and then starts anew on etcd."""
    settings = as_config.load(config_path)
    if settings.etcd is None:
        raise UserError(f"{config_path} names no etcd", "Add the keys `etcd.*` to it")
    set_aside = founding.move_to_etcd(settings, settings.etcd)
    with suppress(admin.NotRunningError):
        admin.call(settings.admin_socket, "reload")
    return {"prefix": settings.etcd.prefix, "old_files": str(set_aside)}


def _lasting_keys(store: Store) -> tuple[bytes, bytes]:
    return own_descriptor(store).root_key, store.require(RegistryKey).secret
