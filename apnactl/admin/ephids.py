"""Tracing and revoking this AS's EphIDs, and having another AS revoke one of its own."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from apnactl.admin.context import AdminContext, AsAdminContext, Row
from apnactl.capture.files import CutShortError, read_frames
from apnactl.capture.packets import CapturedPacket, find_apna
from apnactl.control import audit
from apnactl.control.aa import tracing
from apnactl.control.audit import Act
from apnactl.control.keys.authority import own_descriptor
from apnactl.crypto.ephid import WELL_KNOWN_AA
from apnactl.errors import UserError
from apnactl.runtime import control_socket
from apnactl.runtime.clock import iso
from apnactl.store.records import BlockedPair, Revocation, UpstreamRecord
from apnactl.wire.ipv6 import address_text
from apnactl.wire.packet import Address, Packet, dotted
from apnactl.wire.shutoff import ANY_EPHID

MAX_TRACED_AT_ONCE = 10_000


def trace(context: AdminContext, ephid: bytes, reason: str) -> Row:
    contents, binding, revocation = tracing.trace(context.store, ephid, Act.of_the_user(reason))
    return {
        "ephid": ephid.hex(),
        "subscriber": binding.subscriber,
        "kind": contents.kind.name.lower(),
        "expires": iso(contents.expires),
        "revoked": revocation is not None,
        "hid": contents.hid,
        "address": address_text(binding.address),
        "held_from": iso(binding.created),
        "held_until": iso(binding.retired) if binding.retired else None,
    }


def trace_capture(context: AdminContext, path: Path, reason: str) -> list[Row]:
    """Traces every EphID of this AS in a capture, and counts the packets that each sent."""
    aids, sent = _own_aids(context), dict[bytes, int]()
    for packet in filter(None, (captured.packet for captured in _packets_in(path))):
        for end in dict.fromkeys((packet.source, packet.destination)):
            if end.aid in aids and end.ephid != WELL_KNOWN_AA:
                sent[end.ephid] = sent.get(end.ephid, 0) + (end == packet.source)
        if len(sent) > MAX_TRACED_AT_ONCE:
            raise UserError(
                f"{path} has over {MAX_TRACED_AT_ONCE} EphIDs of this AS", "Filter it first"
            )
    if not sent:
        named = " or ".join(map(dotted, aids))
        raise UserError(f"{path} has no packet from or to AS {named}", "See `apnactl decode`")

    def row(ephid: bytes) -> Row:
        try:
            name, problem = trace(context, ephid, reason)["subscriber"], None
        except UserError as error:
            name, problem = None, error.cause
        return {"ephid": ephid.hex(), "subscriber": name, "sent": sent[ephid], "problem": problem}

    rows, left = list[Row](), iter(sent)
    # Every trace writes to the audit log, so a transaction can hold only so many.
    while batch := list(islice(left, context.store.max_batch)):
        with context.store.transaction():
            rows += map(row, batch)
    return rows


def revoke(context: AdminContext, ephid: bytes, reason: str) -> Row:
    revocation = tracing.revoke(context.store, ephid, Act.of_the_user(reason))
    context.require_synced()
    with suppress(control_socket.NotRunningError):
        context.ask_daemon("announce", hid=revocation.hid, ephid=ephid.hex())
    return _describe(revocation)


def shut_off(context: AsAdminContext, capture: Path, ephid: bytes | None, reason: str) -> Row:
    """Asks the source's AS for a shutoff, with its last whole packet in the capture as evidence."""
    latest: dict[Address, Packet] = {}
    for packet in filter(
        None, (captured.packet for captured in _packets_in(capture) if captured.is_whole)
    ):
        is_foreign = packet.source.aid != int(context.config.aid)
        is_wanted = packet.source.ephid == ephid if ephid else is_foreign
        if is_wanted:
            latest[packet.source] = packet
        if len(latest) > 1:
            break
    if len(latest) != 1:
        raise UserError(
            f"{capture} has whole packets of {'several' if latest else 'no'} such sources",
            "Capture with no snap length, and choose one source with --ephid",
        )
    ((source, evidence),) = latest.items()
    audit.record(
        context.store,
        Act.of_the_user(reason),
        "shutoff",
        f"{dotted(source.aid)} {source.ephid.hex()}",
    )
    context.ask_daemon("shutoff", evidence=evidence.encode().hex())
    return {"peer_aid": dotted(source.aid), "peer_ephid": source.ephid.hex()}


def revocations(context: AdminContext) -> Iterator[Row]:
    return map(_describe, context.in_order(Revocation, "time"))


def blocked_pairs(context: AdminContext) -> Iterator[Row]:
    return (
        {
            "ephid": pair.ephid.hex(),
            "peer_aid": dotted(pair.peer_aid),
            "peer_ephid": None if pair.peer_ephid == ANY_EPHID else pair.peer_ephid.hex(),
            "time": iso(pair.time),
            "expires": iso(pair.expires),
        }
        for pair in context.in_order(BlockedPair, "time")
    )


def _own_aids(context: AdminContext) -> list[int]:
    """Returns the AIDs of an access point's providers, or the one AID of an AS."""
    providers = [it.aid for it in context.store.scan(UpstreamRecord)]
    return providers or [own_descriptor(context.store).aid]


def _packets_in(path: Path) -> Iterator[CapturedPacket]:
    with path.open("rb") as file, suppress(CutShortError):  # it may still be being written
        yield from find_apna(read_frames(file, str(path)))


def _describe(revocation: Revocation) -> Row:
    aid = revocation.requester_aid
    return {
        "ephid": revocation.ephid.hex(),
        "cause": revocation.cause,
        "requester_aid": dotted(aid) if aid else None,
        "time": iso(revocation.time),
        "expires": iso(revocation.expires),
    }
