"""Replacing keys, on request or because they have leaked."""

import time
from collections.abc import Collection
from itertools import islice
from pathlib import Path

from apnactl.admin import peers
from apnactl.admin.context import AsAdminContext, Row
from apnactl.control import audit
from apnactl.control.audit import Act
from apnactl.control.keys import authority, ephid_keys, root_key
from apnactl.control.subscribers import hosts
from apnactl.crypto.primitives import SignatureKey, new_secret
from apnactl.errors import ProtocolError, UserError
from apnactl.runtime.clock import iso
from apnactl.store.records import Host, RegistryKey
from apnactl.store.store import MAX_BATCH
from apnactl.wire import armour
from apnactl.wire.descriptor import Descriptor

_DRAFT_PREFIX = "v=apna1-draft "


def rotate(context: AsAdminContext, reason: str, leaked: Collection[str], only: str | None) -> Row:
    """Replaces keys. If the root key is offline, it returns a draft descriptor to be signed."""
    store, unix, draft = context.store, time.time(), None
    new_root = SignatureKey.generate() if "root" in leaked else None
    is_urgent = bool({"keys", "root"} & set(leaked))
    needs_key_set = is_urgent or not (leaked or only == "ephid-key")
    root = new_root or (root_key.load(context.config.state_dir, store) if needs_key_set else None)
    with (
        root_key.replacing(context.config.state_dir, store, new_root)
        if new_root
        else store.transaction()
    ):
        audit.record(
            store, Act.of_the_user(reason), "rotate-keys", f"leaked: {', '.join(leaked) or 'none'}"
        )
        if "registry" in leaked:
            store.put(RegistryKey(new_secret()))
        if is_urgent or not (leaked or only == "key-set"):
            ephid_keys.rotate(store, unix, force=is_urgent)
        if is_urgent:
            ephid_keys.withdraw_old(store)
        if needs_key_set:
            draft = authority.propose(store, context.config.profile, unix, at_once=is_urgent)
        if draft and root:
            authority.install(store, draft.signed_by(root), unix, new_root="root" in leaked)
    _apply_new_keys(context, after_leak=bool(leaked))
    return {
        "ephid_key": ephid_keys.current(store).generation,
        "key_set": draft.key_sets[-1].id if draft else None,
        "used_from": iso(max(draft.key_sets[-1].use_from, unix)) if draft else None,
        "draft": armour.encode(_DRAFT_PREFIX, draft.encoded) if draft and not root else None,
    }


def sign(text: str, key_file: Path) -> Row:
    """Signs a draft descriptor. It needs only the root key, so it can run on an offline machine."""
    try:
        draft = Descriptor.decode(armour.decode(_DRAFT_PREFIX, text, "draft"))
    except ProtocolError as error:
        raise UserError(
            str(error), "Give the draft that `apnactl as rotate-keys` printed"
        ) from None
    signed = draft.signed_by(root_key.read(key_file))
    return peers.describe(signed) | {"descriptor": signed.to_text()}


def install(context: AsAdminContext, text: str, reason: str) -> Row:
    signed = peers.read(text, "`apnactl as root sign`")
    with context.store.transaction():
        authority.install(context.store, signed, time.time())
        audit.record(context.store, Act.of_the_user(reason), "install", f"serial {signed.serial}")
    _apply_new_keys(context, after_leak=len(signed.key_sets) == 1)
    return peers.describe(signed)


def _apply_new_keys(context: AsAdminContext, *, after_leak: bool) -> None:
    """Syncs the daemon. After a leak it first retires every HID, so all hosts bootstrap again."""
    if not after_leak:
        context.sync_if_running()
        return
    hids = iter([host.hid for host in context.store.scan(Host)])
    while batch := list(islice(hids, MAX_BATCH // 8)):
        with context.store.transaction():
            for hid in batch:
                hosts.retire(context.store, hid, time.time())
    context.require_synced()
