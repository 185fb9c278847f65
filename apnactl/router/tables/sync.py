"""Turns the store's records into map entries. Nothing else writes to the tables."""

import logging
import secrets
import time
from collections import Counter
from collections.abc import Collection

from apnactl import policy
from apnactl.base.clock import wire_time
from apnactl.crypto import aes
from apnactl.crypto.ephid import EphidCipher
from apnactl.router import layout
from apnactl.router.plan import RouterPlan
from apnactl.router.program.datapath import Datapath
from apnactl.router.tables.block_table import BlockTable
from apnactl.router.tables.host_table import HostTable
from apnactl.router.tables.limit_table import LimitTable
from apnactl.router.tables.peer_table import PeerTable
from apnactl.router.tables.umac_table import UmacTable
from apnactl.store.records import (
    AppliedPolicy,
    Authority,
    BlockedAs,
    BlockedPair,
    Destination,
    EphidKey,
    Host,
    Peer,
    Record,
    Revocation,
    Services,
    Standing,
    Tally,
)
from apnactl.store.store import Store
from apnactl.wire.descriptor import Descriptor

log = logging.getLogger(__name__)

_FOLLOWED = (
    AppliedPolicy, Authority, Services, EphidKey, Host, Revocation, BlockedPair, Peer, BlockedAs,
    Tally, Destination, Standing,
)  # fmt: skip
_CLOCK_TOLERANCE = 10_000_000  # nanoseconds
_ALIVE_FOR = 2  # whole seconds, so the program waits for more than one
_PRESENT = b"\1"
_FIRST = layout.index(0)
_OWN_SETTINGS = slice(layout.SETTINGS.slice_of("census_until").start)  # commands write the rest


class MapSync:
    """Follows the store's changes and applies each to the maps.

    A record whose table is full waits until a deletion makes room.
    """

    def __init__(self, store: Store, datapath: Datapath, plan: RouterPlan) -> None:
        self.revision = 0
        self.entries: Counter[str] = Counter()  # by table
        self.in_sync_at = time.monotonic()
        self.peers = PeerTable(store, datapath)
        self.live: Collection[int] = ()  # the AS's machines, by their inside addresses
        self._store = store
        self._plan = plan
        self._agents: dict[int, int] = {}  # the HID of each machine's AA
        self._maps = datapath.maps
        self._unplaced: dict[tuple[object, ...], Record] = {}  # their table had no room
        self._siblings: set[bytes] = set()
        self.umac_keys = UmacTable(self._maps["umac_keys"], plan.sizes)
        self._hosts = HostTable(self._maps, self.umac_keys, plan)
        self.meters = self._hosts.meters
        self._limits = LimitTable(store, self._hosts)
        self.blocks = BlockTable(store, self._maps, self._hosts)
        self._unix = 0.0  # as of the latest `catch_up`
        self._clock_offset = 0
        self._applied = AppliedPolicy("")
        self._settings: dict[str, object] = {
            "inside_address": int(plan.inside_address),
            "inside_address6": layout.pack_address(int(plan.inside_address6 or 0)),
            "outside_address6": layout.pack_address(int(plan.outside_address6 or 0)),
            "service_address": int(plan.service_link.address),
            "registry_port": plan.registry_port,
        }
        tables = layout.AES_TABLES.pack(mix=aes.mix_tables(), sbox=aes.sbox())
        self._maps["aes_tables"].put(_FIRST, tables)

    @property
    def backlog(self) -> int:
        """Returns how many records are in the store but not in the maps, for lack of room.

        Discovered peers do not count, or strangers could make the router unhealthy. Nor do lasting
        blocks, or a full table would delay shutoffs and so show their requesters a block.
        """
        return len(self._unplaced) + len(self.peers.unplaced_pins)

    def catch_up(self, unix: float) -> None:
        """Applies every change since the last call, and whatever time alone has changed."""
        made_room, in_touch_at = False, self._store.in_touch_at
        self._unix = unix
        for revision, record, deleted in self._store.changes(self.revision, _FOLLOWED):
            if record is not None:
                self._follow(record, deleted)
                made_room |= deleted
            self.revision = revision
        if made_room:
            for record in list(self._unplaced.values()):
                self._follow(record, deleted=False)
        self._hosts.flush()
        self.blocks.settle(unix)
        self._limits.settle(unix)
        self.entries["host_info"] = self._hosts.entries
        self.entries["umac_keys"] = len(self.umac_keys)
        self.in_sync_at = in_touch_at
        if grace := self._plan.forward_without_store:
            until = unix - (time.monotonic() - in_touch_at) + grace
            self._change_settings(forward_until=wire_time(until) or 1)  # 0 is for ever
        self._choose_agent()
        self.note_alive(unix)
        self._follow_policy(unix)
        self.peers.settle(unix)

    def sync_maps(self, record: Record) -> bool:
        """Writes the store's changes to the maps, and returns whether `record` found room."""
        self.catch_up(time.time())
        if isinstance(record, Peer):
            return self.peers.hasten(record.aid, time.time())
        return (record.KIND, *record.key_fields) not in self._unplaced

    def set_clock(self, unix: float) -> None:
        """Tells the program how far Unix time is ahead of the monotonic clock, its only one."""
        offset = int((unix - time.monotonic()) * 1e9)
        if abs(offset - self._clock_offset) > _CLOCK_TOLERANCE:
            self._clock_offset = offset
            self._change_settings(clock_offset=offset)

    def note_alive(self, unix: float) -> None:
        """Keeps shutoffs coming to this machine's AA for another moment."""
        if self._settings.get("spare_aa_hid"):
            self._change_settings(alive_until=wire_time(unix + _ALIVE_FOR))

    def set_lookups(self, inside: int, outside: int, service_ifindex: int) -> None:
        """Sets the interfaces that stand for each side's routing table, and the services' own."""
        self._change_settings(
            inside_lookup=inside, outside_lookup=outside, service_ifindex=service_ifindex
        )

    def set_routing_by_port(self, *, is_on: bool) -> None:
        self._change_settings(routed_ports=0xFFFF if is_on else 0)

    def set_siblings(
        self, addresses: Collection[int], detour: int, *, always: bool = False
    ) -> None:
        """Names the AS's other routers, and the one that sends what we have no way out for."""
        wanted, table = {it.to_bytes(4) for it in addresses}, self._maps["siblings"]
        for gone in self._siblings - wanted:
            table.delete(gone)
        for new in wanted - self._siblings:
            table.put(new, _PRESENT)
        self._siblings = wanted
        self._change_settings(detour=detour, always_detours=always)

    def _choose_agent(self) -> None:
        """Picks the AA that receives shutoffs: this machine's, or else that of a live machine."""
        own = int(self._plan.inside_address)
        ranked = sorted(self._agents, key=lambda it: (it != own, it not in self.live, it))
        spares = [self._agents[it] for it in ranked[1:] if ranked[0] == own and it in self.live]
        self._change_settings(
            aa_hid=self._agents[ranked[0]] if ranked else 0, spare_aa_hid=spares[0] if spares else 0
        )

    def _follow_policy(self, unix: float) -> None:
        """Applies the policy. EphIDs that an earlier policy gave a longer life stay valid."""
        current = policy.parse(self._applied.text)
        self.peers.note_proofs(current.peer_proofs)
        self._limits.note_policy(current, unix)
        earlier = int(self._applied.earlier_ephids_until - unix) // 60 * 60
        self._change_settings(
            egress_window=current.replay.egress,
            ingress_window=current.replay.ingress,
            max_lifetime=max(current.longest_lifetime, earlier),
        )

    def _follow(self, record: Record, deleted: bool) -> None:
        if not self._apply(record, deleted):
            if not self._unplaced:
                log.error("no room for a %s in its table: raise its size in `tables`", record.KIND)
            self._unplaced[record.KIND, *record.key_fields] = record
        elif self._unplaced:
            self._unplaced.pop((record.KIND, *record.key_fields), None)

    def _apply(self, record: Record, deleted: bool) -> bool:
        if isinstance(record, Host):
            return self._apply_host(record, deleted)
        self._hosts.flush()  # a retired host must be gone before its revocations are
        match record:
            case Revocation():
                return self._apply_revocation(record, deleted)
            case BlockedPair():
                pair = layout.PAIR.pack(
                    source=record.ephid,
                    destination=record.peer_ephid,
                    destination_aid=record.peer_aid,
                )
                return self._apply_to_set("blocked_pairs", pair, deleted)
            case Tally():
                self.blocks.note_tally(record, deleted, self._unix)
            case Destination():
                self.blocks.note_destination(record, deleted)
            case Standing():
                self._limits.note_standing(record, deleted, self._unix)
            case _:
                self._apply_to_settings(record, deleted)
        return True

    def _apply_to_settings(self, record: Record, deleted: bool) -> None:
        """Applies a record about this AS or its peers, which never waits for room here."""
        match record:
            case EphidKey():
                value = _no_key() if deleted else _expanded(record)
                self._maps["ephid_keys"].put(layout.index(record.slot), value)
            case AppliedPolicy():
                self._applied = record
            case Services():
                self._agents.pop(record.address, None)
                if "aa" in record.roles and not deleted:
                    self._agents[record.address] = record.hid
            case Authority():
                aid = Descriptor.decode(record.descriptor).aid
                self._change_settings(aid=aid, replay_key=record.replay_key)
                self.peers.note_authority(record)
            case Peer() | BlockedAs():
                self.peers.note(record, deleted)

    def _apply_host(self, host: Host, deleted: bool) -> bool:
        """A host's blocks and slowing come before its entry, and go after it."""
        if deleted:
            self._hosts.apply(host, deleted)
        if host.subscriber in self.blocks.callers:
            self.blocks.note_host(host, deleted, self._unix)
        if host.subscriber in self._limits.offenders:
            self._limits.note_host(host, deleted, self._unix)
        return deleted or self._hosts.apply(host, deleted)

    def _apply_to_set(self, table: str, key: bytes, deleted: bool) -> bool:
        if deleted:
            self.entries[table] -= self._maps[table].delete(key)
        elif self._maps[table].get(key) is None:
            if not self._maps[table].put(key, _PRESENT):
                return False
            self.entries[table] += 1
        return True

    def _apply_revocation(self, revocation: Revocation, deleted: bool) -> bool:
        if not self._apply_to_set("revoked_ids", revocation.ephid, deleted):
            return False
        self._hosts.note_revocation(revocation.hid, revocation.ephid, deleted)
        return True

    def _change_settings(self, **changes: object) -> None:
        if changes.items() <= self._settings.items():
            return
        self._settings |= changes
        with self._maps["settings"].mapped() as settings:
            settings[_OWN_SETTINGS] = layout.SETTINGS.pack(**self._settings)[_OWN_SETTINGS]


def _no_key() -> bytes:
    """Returns the entry of an empty key slot.

    Its tag key is random and not zero, since a packet can be reading the entry while it is
    overwritten.
    """
    return layout.EPHID_KEY.pack(tag=secrets.token_bytes(layout.EPHID_KEY.fields["tag"].size))


def _expanded(key: EphidKey) -> bytes:
    cipher = EphidCipher(key.k_a, key.slot)
    encryption, tag = aes.expand_key(cipher.k_enc), aes.expand_key(cipher.k_tag)
    return layout.EPHID_KEY.pack(
        encryption=encryption, tag=tag, serial=key.generation + 1, oldest_layout=key.oldest_layout
    )
