"""Carrying revocations, suspensions and blocks over a restore, so that a backup undoes none.

They are read from the store that is being replaced, however damaged it is, and from the tables of
the router, which goes on forwarding without its daemon.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress

from apnactl.base.clock import unix_time
from apnactl.control.ms.issuer import open_ephid
from apnactl.control.subscribers import accounts, hosts
from apnactl.errors import ProtocolError, UserError
from apnactl.isp import state
from apnactl.isp.config import AsConfig
from apnactl.router import layout, router
from apnactl.router.program.datapath import Datapath
from apnactl.router.tables import host_table
from apnactl.store.records import (
    Alias,
    Binding,
    BlockedAs,
    BlockedPair,
    Destination,
    Host,
    Revocation,
    Subscriber,
    Tally,
)
from apnactl.store.store import Store

_COUNTED_AS = {Revocation: "revocations", BlockedPair: "blocked_pairs", BlockedAs: "blocked_ases"}


def carry_over(config: AsConfig, restored: Store, unix: float) -> Counter[str]:
    """Adds the sanctions that the backup lacks, and returns how many there were of each kind."""
    kept = Counter[str]()
    with ExitStack() as stack, restored.transaction():
        present = datapath = None
        with suppress(UserError):
            present = stack.enter_context(state.open_store(config))
        with suppress(UserError, OSError):
            if datapath := asyncio.run(router.find(config.router_plan)):
                stack.enter_context(datapath)
        if present:
            kept.update(_from_store(present, restored, unix))
        if datapath:
            kept.update(_shutoffs_in_kernel(datapath, restored, unix))
            kept.update(_suspensions_in_kernel(datapath, present, restored))
    return kept


def _from_store(present: Store, restored: Store, unix: float) -> Iterator[str]:
    for revocation in present.salvage(Revocation):
        yield from _keep(restored, revocation)
    for pair in present.salvage(BlockedPair):
        yield from _keep(restored, pair)
    for block in present.salvage(BlockedAs):
        yield from _keep(restored, block)
    for kind in (Destination, Alias, Tally):  # the present ones are the newer, even if lifted
        restored.put(*present.salvage(kind))
    for subscriber in present.salvage(Subscriber):
        if subscriber.suspended:
            yield from _suspend(restored, subscriber.name)
    for binding in present.salvage(Binding):  # ending an HID revokes all its EphIDs
        host = restored.get(Host, binding.hid) if binding.retired else None
        if host and host.subscriber == binding.subscriber:
            hosts.retire(restored, host.hid, unix)
            yield "retired_hids"


def _shutoffs_in_kernel(datapath: Datapath, restored: Store, unix: float) -> Iterator[str]:
    """Copies the router's revocations, except under keys that the restored AS does not have."""
    for ephid in datapath.maps["revoked_ids"]:
        with suppress(ProtocolError):
            _, hid, expires = open_ephid(restored, ephid)
            revocation = Revocation(ephid, hid, unix_time(expires, unix), int(unix), "operator")
            yield from _keep(restored, revocation)
    for key in datapath.maps["blocked_pairs"]:
        ephid, peer_ephid, peer_aid, _ = layout.PAIR.unpack(key).values()
        with suppress(ProtocolError):
            expires = unix_time(open_ephid(restored, ephid).expires, unix)
            yield from _keep(restored, BlockedPair(ephid, peer_aid, peer_ephid, expires, int(unix)))


def _suspensions_in_kernel(
    datapath: Datapath, present: Store | None, restored: Store
) -> Iterator[str]:
    for _, value in datapath.maps["host_info"].items():
        entry = layout.HOST.unpack(value) if any(value) else None
        host = restored.get(Host, entry["hid"]) if entry else None
        if not (entry and host and entry["lease_end"] == host_table.suspended_lease_end(host)):
            continue
        is_resumed = False
        with suppress(UserError):  # it may have been resumed while the daemon was down
            known = present.get(Subscriber, host.subscriber) if present else None
            is_resumed = known is not None and not known.suspended
        if not is_resumed:
            yield from _suspend(restored, host.subscriber)


def _keep(restored: Store, record: Revocation | BlockedPair | BlockedAs) -> Iterator[str]:
    if not restored.get(type(record), *record.key_fields):
        restored.put(record)
        yield _COUNTED_AS[type(record)]


def _suspend(restored: Store, name: str | None) -> Iterator[str]:
    if name is None:
        return
    # A subscriber who is newer than the backup gets a record, or RADIUS would admit them again.
    subscriber = restored.get(Subscriber, name) or Subscriber(name, int(time.time()))
    if not subscriber.suspended:
        restored.put(accounts.with_suspension(restored, subscriber, suspended=True))
        yield "suspensions"
