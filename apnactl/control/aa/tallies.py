"""Counts each destination's shutoffs of each subscriber, and turns them into blocks in the store.

All of it runs within the caller's transaction, on an AS and on an access point alike.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from apnactl.control.aa.sanctions import REPLAYABLE
from apnactl.control.provider import terms_of
from apnactl.store.records import Alias, Destination, Expiring, Subscriber, Tally
from apnactl.store.store import Store
from apnactl.wire.blocks import MAX_DESTINATION_EPHIDS
from apnactl.wire.packet import Address

MAX_ACCESS_POINTS = 256  # that hear of one destination's further EphIDs


class Counted(NamedTuple):
    tally: Tally
    destination: Destination
    starts_block: bool


def destination_of(store: Store, called: Address) -> Destination | None:
    alias = store.get(Alias, *called)
    return store.get(Destination, called.aid, alias.destination) if alias else None


def of(store: Store, name: str | None, called: Address) -> Tally | None:
    alias = store.get(Alias, *called)
    return store.get(Tally, name, called.aid, alias.destination) if alias else None


def running_block(store: Store, name: str | None, called: Address, unix: float) -> Tally | None:
    """Returns the block that keeps a subscriber from calling an address, if there is one."""
    tally = of(store, name, called)
    return tally if tally and unix < tally.until else None


def link(store: Store, aid: int, ephids: Sequence[Expiring], unix: float) -> Destination | None:
    """Adds EphIDs to the destination that one of them has, and returns it if it has grown."""
    known = _known(store, aid, ephids)
    grown = _put_destination(store, known, ephids, unix) if known else None
    return grown if grown != known else None


def count(
    store: Store, name: str, source: bytes, aid: int, ephids: Sequence[Expiring], unix: float
) -> Counted | None:
    """Counts the shutoff of the EphID `source` by the destination that has `ephids`.

    Returns None if it has counted before, or if the policy blocks nobody.
    """
    subscriber, terms = store.get(Subscriber, name), terms_of(store, name)
    if subscriber is None or not terms.blocks.after:
        return None
    destination = (
        _known(store, aid, ephids)
        or store.get(Destination, aid, ephids[0].ephid)  # which has since lost its first EphID
        or Destination(aid, ephids[0].ephid, [], [], 0)
    )
    tally = store.get(Tally, name, aid, destination.id) or Tally(name, aid, destination.id, 0)
    if any(it.ephid == source for it in tally.shutoffs):
        return None
    rules, memory = terms.blocks, max(terms.sanctions.window, REPLAYABLE)
    needed = rules.after_at_access_point if subscriber.is_access_point else rules.after
    shutoffs = [it for it in tally.shutoffs if unix < it.expires]
    shutoffs = [*shutoffs, Expiring(source, int(unix) + memory)][-needed - rules.passes :]

    if unix < tally.until:
        # These are flows that were open already. One that had a pass keeps its place for good.
        passes = [
            it._replace(expires=tally.until) if it.ephid == source else it for it in tally.passes
        ]
        tally, starts_block = replace(tally, passes=passes), False
    elif starts_block := (counted := min(tally.counted + 1, len(shutoffs))) >= needed:
        until = int(unix) + rules.duration(tally.blocks)
        tally = replace(tally, counted=0, blocks=tally.blocks + 1, until=until, passes=[])
    else:
        tally = replace(tally, counted=counted, passes=[])
    tally = replace(tally, shutoffs=shutoffs, keep_until=max(int(unix), tally.until) + memory)

    others = [it for it in destination.access_points if it != name]
    destination = replace(
        destination,
        access_points=[*others, name] if subscriber.is_access_point else others,
        keep_until=max(destination.keep_until, tally.keep_until),
    )
    destination = _put_destination(store, destination, ephids, unix)
    store.put(tally)
    return Counted(tally, destination, starts_block)


def grant_passes(
    store: Store, name: str | None, called: Address, wanted: Iterable[Expiring], unix: float
) -> Tally | None:
    """Lets EphIDs go on sending INITs during a block, as far as the policy's number allows.

    The AS cannot see whether a flow is open, so that number is all that a dishonest host gains.
    """
    if (tally := running_block(store, name, called, unix)) is None:
        return None
    # A pass holds its place for as long as its flow can be shut off.
    passes = [it for it in tally.passes if unix < it.expires + REPLAYABLE]
    known = {it.ephid for it in (*passes, *tally.shutoffs)}
    room = max(terms_of(store, name).blocks.passes - len(passes), 0)
    if new := [it for it in dict.fromkeys(wanted) if it.ephid not in known][:room]:
        store.put(tally := replace(tally, passes=passes + new))
    return tally


def of_subscriber(store: Store, name: str | None) -> Iterator[Tally]:
    return (it for it in store.scan(Tally) if name in (None, it.subscriber))


def lift(store: Store, tally: Tally) -> None:
    """Ends a block and forgets its count. The EphIDs stay, or their evidence could count again."""
    store.put(replace(tally, counted=0, blocks=0, until=0, passes=[]))


def _known(store: Store, aid: int, ephids: Iterable[Expiring]) -> Destination | None:
    """Returns the EphIDs' destination. Of several, it is the one whose blocks last longest."""
    found = filter(None, (destination_of(store, Address(aid, it.ephid)) for it in ephids))
    return max(found, key=lambda it: it.keep_until, default=None)


def _put_destination(
    store: Store, destination: Destination, new: Iterable[Expiring], unix: float
) -> Destination:
    """Keeps the aliases in step with the destinations' lists, which the routers go by.

    A block that no alias led to would give no passes, so the subscriber's open flows would end.
    """
    aid, latest = destination.aid, dict([*destination.ephids, *new])
    valid = [Expiring(*it) for it in latest.items() if unix < it[1] + REPLAYABLE]
    kept, told = valid[-MAX_DESTINATION_EPHIDS:], destination.access_points
    for ephid in latest.keys() - dict(kept).keys():
        if (alias := store.get(Alias, aid, ephid)) and alias.destination == destination.id:
            store.delete(Alias, aid, ephid)
    for ephid, expires in kept:
        former = destination_of(store, Address(aid, ephid))
        if former and former.id != destination.id:
            store.put(replace(former, ephids=[it for it in former.ephids if it.ephid != ephid]))
            told = [it for it in former.access_points if it not in told] + told
        keep_until = min(expires + REPLAYABLE, destination.keep_until)
        if store.get(Alias, aid, ephid) != (alias := Alias(aid, ephid, destination.id, keep_until)):
            store.put(alias)
    destination = replace(destination, ephids=kept, access_points=told[-MAX_ACCESS_POINTS:])
    if store.get(Destination, aid, destination.id) != destination:
        store.put(destination)
    return destination
