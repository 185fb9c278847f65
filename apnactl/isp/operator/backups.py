"""Saving all of an AS in one file, and bringing it back."""

import time
from pathlib import Path

from apnactl.errors import UserError
from apnactl.isp import config as as_config
from apnactl.isp import state
from apnactl.isp.config import AsConfig
from apnactl.isp.operator.desk import Desk, Row, act
from apnactl.protocol.crypto import SignatureKey
from apnactl.services import audit, ephid_keys
from apnactl.store import backup
from apnactl.store.store import Store
from apnactl.system import config, files
from apnactl.system.clock import iso


def save(desk: Desk, config_path: Path, path: Path) -> Row:
    root = state.root_key(desk.config)
    contents = backup.Contents(
        int(time.time()), config.read_text(config_path), root.secret if root else None
    )
    if (
        path.resolve().parent == desk.config.state_dir.resolve()
        or path.resolve() == config_path.resolve()
    ):
        raise UserError(f"{path} is among the AS's own files", "Choose a place elsewhere")
    with files.replacing(path) as file:
        return {"file": str(path), "records": backup.write(file, desk.store, contents)}


def restore(config_path: Path, path: Path, *, replace: bool) -> Row:
    """The configuration comes from the backup only if there is none."""
    contents, is_new = backup.read_contents(path), not config_path.exists()
    settings = (
        config.parse(contents.configuration, config_path, AsConfig)
        if is_new
        else as_config.load(config_path)
    )

    def fill(store: Store) -> None:
        for batch in backup.read_records(path):
            store.put(*batch)
        # Nobody knows how many IVs the old key has given out since.
        ephid_keys.rotate(store, time.time(), force=True)
        audit.record(store, act("none given"), "restore", f"the backup of {iso(contents.created)}")

    root = SignatureKey(contents.root_key) if contents.root_key else None
    set_aside = state.create(settings, root, fill, replace=replace)
    if is_new:
        config_path.parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(config_path, contents.configuration.encode(), 0o644)
    return {
        "aid": str(settings.aid),
        "backup_of": iso(contents.created),
        "old_files": set_aside and str(set_aside),
    }
