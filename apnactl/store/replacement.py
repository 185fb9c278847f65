"""Putting a store and its key files in place together, although only one rename is atomic.

They are made in a directory whose name says how far the work has come:

    .new         incomplete, and removed by the next try or when the daemon starts
    .ready       complete; the files that it replaces are being moved into its `old`
    .installing  its files are being moved out

Whoever finds one of the last two finishes the work.
"""

import fcntl
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from apnactl.runtime import files

_DRAFT, _READY, _INSTALLING, _OLD = ".new", ".ready", ".installing", "old"
_REPLACED = "store.db*", "store.key", "root.key", "root.new.key"


@contextmanager
def drafting(state_dir: Path) -> Iterator[Path]:
    """Yields a directory for the new files, and marks it as ready if the block succeeds.

    The caller holds the daemon's lock, and calls `finish` afterwards.
    """
    remove_drafts(state_dir)
    draft = files.private_directory(state_dir / _DRAFT)
    try:
        yield draft
        files.sync_directory(draft)
        draft.rename(state_dir / _READY)
        files.sync_directory(state_dir)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def remove_drafts(state_dir: Path) -> None:
    """Removes what a killed command left. The caller holds the daemon's lock."""
    for abandoned in state_dir.glob(f"{_DRAFT}*/"):
        shutil.rmtree(abandoned)


def finish(state_dir: Path) -> Path | None:
    """Installs a ready draft, and returns where the files that it replaced were set aside."""
    ready, installing = state_dir / _READY, state_dir / _INSTALLING
    if not (ready.exists() or installing.exists()):
        return None
    with _locked(state_dir):
        if ready.exists():
            for old in [it for pattern in _REPLACED for it in state_dir.glob(pattern)]:
                old.rename(files.private_directory(ready / _OLD) / old.name)
            files.sync_directory(state_dir)
            ready.rename(installing)
            files.sync_directory(state_dir)
        if not installing.exists():
            return None
        set_aside = state_dir / f"replaced-{secrets.token_hex(4)}"
        for new in list(installing.iterdir()):
            new.rename(set_aside if new.name == _OLD else state_dir / new.name)
        files.sync_directory(state_dir)
        installing.rmdir()
    return set_aside if set_aside.exists() else None


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    fd = os.open(directory, os.O_DIRECTORY)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX)
        yield
    finally:
        os.close(fd)
