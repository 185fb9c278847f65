"""Replaces keys when the policy says that they are due."""

import logging
from pathlib import Path

from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys import authority, ephid_keys, root_key
from apnactl.control.keys.authority import Profile
from apnactl.errors import UserError
from apnactl.store.store import Store

log = logging.getLogger(__name__)


def rotate_what_is_due(
    store: Store, state_dir: Path, profile: Profile, past: float, unix: float
) -> list[str]:
    """Rotates the keys that were due by the trusted time `past`.

    Returns a message for each key that is due but could not be replaced.
    """
    problems = []
    for what, due_at, rotate in (
        ("EphID key", ephid_keys.due_at, lambda: ephid_keys.rotate(store, unix)),
        ("key set", authority.due_at, lambda: _rotate_key_set(store, state_dir, profile, unix)),
    ):
        try:
            if past >= due_at(store):
                with store.transaction():
                    if past < due_at(store):  # another machine was first
                        continue
                    rotate()
                    audit.record(store, Act.of_the_daemon("it was due", unix), "rotate-keys", what)
                log.info("made a new %s", what)
        except UserError as error:
            problems.append(f"a new {what} is due, but {error}")
    return problems


def _rotate_key_set(store: Store, state_dir: Path, profile: Profile, unix: float) -> None:
    root = root_key.load(state_dir, store)
    if root is None:
        raise UserError("the root key is not here", "Run `apnactl as rotate-keys`")
    authority.install(store, authority.propose(store, profile, unix).signed_by(root), unix)
