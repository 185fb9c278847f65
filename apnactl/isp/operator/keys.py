"""Replacing keys, on request or because they have leaked."""

import time
from collections.abc import Collection
from itertools import islice
from pathlib import Path

from apnactl.errors import ProtocolError, UserError
from apnactl.isp import state
from apnactl.isp.operator import peers
from apnactl.isp.operator.desk import Desk, Row, act
from apnactl.protocol import armour
from apnactl.protocol.crypto import SignatureKey, new_secret
from apnactl.protocol.descriptor import Descriptor
from apnactl.services import audit, authority, ephid_keys, hosts
from apnactl.store.records import Host, RegistryKey
from apnactl.store.store import MAX_BATCH
from apnactl.system.clock import iso

_DRAFT_PREFIX = "v=apna1-draft "


def rotate(desk: Desk, reason: str, leaked: Collection[str], *, ephid_only: bool) -> Row:
    """Without the root key, the new key set is only drafted."""
    store, unix, draft = desk.store, time.time(), None
    root = SignatureKey.generate() if "root" in leaked else state.root_key(desk.config)
    is_urgent = bool({"keys", "root"} & set(leaked))
    with store.transaction():
        audit.record(store, act(reason), "rotate-keys", f"leaked: {', '.join(leaked) or 'none'}")
        generation = ephid_keys.rotate(store, unix, force=is_urgent).generation
        if "registry" in leaked:
            store.put(RegistryKey(new_secret()))
        if is_urgent:
            ephid_keys.withdraw_old(store)
        if is_urgent or not ephid_only:
            draft = authority.propose(store, desk.config.profile, unix, at_once=is_urgent)
            if root:
                authority.install(store, draft.signed_by(root), unix, new_root="root" in leaked)
            if root and "root" in leaked:
                state.save_root_key(desk.config, root)
    if leaked:
        _retire_all_hosts(desk)
        desk.require_in_force()
    else:
        desk.tell_daemon()
    return {
        "ephid_key": generation,
        "key_set": draft.key_sets[-1].id if draft else None,
        "used_from": iso(max(draft.key_sets[-1].use_from, unix)) if draft else None,
        "draft": armour.encode(_DRAFT_PREFIX, draft.encoded) if draft and not root else None,
    }


def sign(text: str, key_file: Path) -> Row:
    """It needs nothing but the root key, and so can run on a machine with no network."""
    try:
        draft = Descriptor.decode(armour.decode(_DRAFT_PREFIX, text, "draft"))
    except ProtocolError as error:
        raise UserError(
            str(error), "Give the draft that `apnactl as rotate-keys` printed"
        ) from None
    signed = draft.signed_by(state.read_root_key(key_file))
    return peers.describe(signed) | {"descriptor": signed.to_text()}


def install(desk: Desk, text: str) -> Row:
    signed = peers.read(text, "`apnactl as root sign`")
    authority.install(desk.store, signed, time.time())
    desk.tell_daemon()
    return peers.describe(signed)


def _retire_all_hosts(desk: Desk) -> None:
    """Each bootstraps again by itself, and gets a new k_HA."""
    hids = iter([host.hid for host in desk.store.scan(Host)])
    while batch := list(islice(hids, MAX_BATCH // 8)):
        with desk.store.transaction():
            for hid in batch:
                hosts.retire(desk.store, hid, time.time())
