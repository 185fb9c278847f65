"""The real router and the model side by side, given the same records, time and frames."""

import time
from array import array
from collections import Counter
from contextlib import contextmanager

from apnactl import policy
from apnactl.linux.links import index_of
from apnactl.router import layout
from apnactl.router.layout import Side
from apnactl.router.plan import TableSizes
from apnactl.store import records
from apnactl.wire.descriptor import Descriptor
from benchmarks.router.testbed import AID, INSIDE_ADDRESS, reconcile, router_bed
from tests.differential import model
from tests.differential.network import Network
from tests.support.router_network import DROP, PASS, REDIRECT

HOST_SLOTS = 16
GRACE = 5  # seconds for which it forwards without its daemon
LONGEST_WINDOW = 20
CLASSES = ("default", "other")

_PORTS = {"inside": Side.INSIDE, "outside": Side.OUTSIDE, "shared": Side.BOTH}
_DEVICES = {side.name.lower(): name for name, side in _PORTS.items()}
_ACTIONS = {"pass": PASS, "forwarded": REDIRECT}
_STALL = 0.5  # seconds after which the kernel's clock may have reached the next second


class DisagreementError(AssertionError):
    pass


@contextmanager
def rig_at(now):
    sizes = TableSizes(hosts=HOST_SLOTS, umac_hosts=HOST_SLOTS)
    with router_bed(sizes, ports=_PORTS, forward_without_store=GRACE) as bed:
        yield Rig(bed, now)


def _added(table, key, value=True):
    table[key] = value


def _removed(table, key, value=True):
    table.pop(key, None)


class Rig:
    def __init__(self, bed, now):
        self.store, self.now, self.network = bed.store, now, Network()
        self.tables = model.Tables(
            AID, INSIDE_ADDRESS, bed.config.registry_port, self.network.route_to, GRACE
        )
        self._datapath, self._follower = bed.router.datapath, bed.router.map_sync
        self._packets, self._bytes = Counter(), Counter()
        self._meters = memoryview(self._datapath.maps["meters"].mapped()).cast("Q")[::2]
        reconcile(bed.router)

    def put(self, record):
        self.store.put(record)
        self._tell_model(record, is_there=True)
        self.follow()

    def delete(self, record):
        self.store.delete(type(record), *record.key_fields)
        self._tell_model(record, is_there=False)
        self.follow()

    def follow(self):
        """What the daemon does several times a second."""
        while True:
            began = time.monotonic()
            self._follower.catch_up(self.now + 0.9)
            if time.monotonic() - began < _STALL:
                break
        self.tables.followed_at = self.now

    def compare(self, side, frame):
        """The outcome on which both agree, or None if the machine stalled and time is unsure."""
        began = time.monotonic()
        self._follower.set_clock(self.now + 0.4)
        debt = 30 * 10**9 if self.tables.has_spent_its_rate else -(10**9)
        self._meters[:] = array("Q", [(time.monotonic_ns() + debt) * 256 % 2**64] * HOST_SLOTS)
        action, output, _ = self._datapath.program.run(frame, ifindex=index_of(_DEVICES[side]))
        if time.monotonic() - began > _STALL:
            self.now += 2 * LONGEST_WINDOW + 2  # so it is of no account whether that one was seen
            self._packets, self._bytes = self._counters()
            return None

        expected = model.decide(self.tables, side, frame, self.now)
        if expected.direction:
            self._packets[expected[:2]] += 1
            self._bytes[expected[:2]] += len(frame)
        if (
            action != _ACTIONS.get(expected.verdict, DROP)
            or expected.frame not in (None, output)
            or (expected.direction and self._count(*expected[:2]) != self._packets[expected[:2]])
        ):
            self._packets[expected[:2]] -= bool(expected.direction)
            raise DisagreementError(
                f"at {self.now}, from {side}: {frame.hex()}\n"
                f"model:   {expected[:2]} {(expected.frame or b'').hex()}\n"
                f"program: {[*self._counters()[0] - self._packets]} action {action} {output.hex()}"
            )
        return expected

    def compare_counters(self):
        """Each case reads only the counter that should move."""
        if self._counters() != (self._packets, self._bytes):
            raise DisagreementError(f"{self._counters()} is not {self._packets, self._bytes}")

    def _counters(self):
        return tuple(Counter(self._datapath.counters(it)) for it in ("packets", "bytes"))

    def _count(self, direction, verdict):
        index = layout.verdicts().index(verdict) * 2 + layout.DIRECTIONS.index(direction)
        per_cpu = self._datapath.maps["verdicts"].get(layout.index(index))
        return sum(memoryview(per_cpu).cast("Q")[::2])

    def _tell_model(self, record, is_there):
        tables, note = self.tables, _added if is_there else _removed
        match record:
            case records.Host():
                note(tables.hosts, record.hid, record)
            case records.EphidKey():
                note(tables.ephid_keys, record.slot, record.k_a)
            case records.Peer():
                note(tables.peers, record.aid, Descriptor.decode(record.descriptor))
            case records.Revocation():
                note(tables.revoked, record.ephid)
            case records.BlockedPair():
                note(tables.blocked, (record.ephid, record.peer_aid, record.peer_ephid))
            case records.Tally():
                note(tables.tallies, record.key_fields, record)
            case records.Destination():
                note(tables.destinations, record.key_fields, record.ephids)
            case _:
                self._tell_model_of_the_as(record, is_there)

    def _tell_model_of_the_as(self, record, is_there):
        tables = self.tables
        match record:
            case records.Services():
                tables.aa_hid = record.hid if is_there else None
            case records.Authority():
                tables.descriptor = Descriptor.decode(record.descriptor)
                tables.pair_secrets = {it.id: it.pair for it in record.key_sets}
            case records.AppliedPolicy():
                terms = policy.parse(record.text)
                tables.egress_window = terms.replay.egress
                tables.ingress_window = terms.replay.ingress
                tables.longest_lifetime = terms.lifetimes.published
                tables.limited_classes = {
                    it for it in CLASSES if terms.terms(it).quotas.megabits_per_second
                }
