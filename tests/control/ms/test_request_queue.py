"""The management service's queue: who waits for whom, and what is checked when."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from apnactl.base.fair_queue import FairQueue
from apnactl.control.aa import sanctions
from apnactl.control.keys import ephid_keys
from apnactl.control.ms.orders import replies_to
from apnactl.control.ms.request_queue import TURN, RequestQueue
from apnactl.control.subscribers import accounts, hosts
from apnactl.crypto.ephid import key_slot
from apnactl.errors import ProtocolError
from apnactl.store.records import Strike
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.wire.control import Lease, Message, Op, Status, decode_certificates
from apnactl.wire.packet import Address, Packet
from tests.support.isp import AID
from tests.support.memory import EPOCH

ONE_EPHID = bytes([2, 0, 1]) + bytes(64)


def test_senders_take_turns_and_each_keeps_its_order():
    queue = FairQueue(100, 1)
    for item in ("a1", "a2", "a3", "b1", "b2", "c1"):
        queue.offer(item[0], item)
    assert [queue.pop() for _ in range(4)] == ["a1", "b1", "c1", "a2"]
    queue.offer("c", "c2")
    assert [queue.pop() for _ in range(len(queue))] == ["b2", "a3", "c2"]


@pytest.mark.parametrize("greedy", [1, 10, 300])
def test_greedy_senders_leave_room_for_a_newcomer(greedy):
    queue = FairQueue(4096, 8)
    while sum(queue.offer(sender, sender) for sender in range(greedy)):
        pass
    assert queue.offer("new", "new")
    assert [queue.pop() for _ in range(greedy + 1)][-1] == "new"


@given(st.lists(st.none() | st.integers(0, 11), max_size=200))
def test_the_queue_keeps_its_limit_and_loses_nothing_that_it_took(steps):
    queue, held = FairQueue(8, 2), set()
    for number, sender in enumerate(steps):
        if sender is None:
            held -= {queue.pop()} if held else set()
        elif queue.offer(sender, number):
            held.add(number)
        assert len(queue) == len(held) <= 8


@pytest.fixture
def request_queue(isp):
    return RequestQueue(isp.store, isp.ms)


@pytest.fixture
def operator(isp):
    """The store as another process has it."""
    store = Store(SqliteEngine(isp.path), bytes(32))
    yield store
    store.close()


def request(customer, source=None):
    return customer.packet(Message(Op.ISSUE, 7, customer.isp.now.unix, ONE_EPHID), source)


def turn(isp, request_queue):
    """The replies."""
    isp.sent += replies_to(request_queue.take_turn(isp.now), isp.now.unix)
    replies, isp.sent[:] = list(map(Packet.decode, isp.sent)), []
    return replies


def served(isp, request_queue, customer):
    request_queue.admit(request(customer))
    return [customer.channel.open(reply) for reply in turn(isp, request_queue)]


def test_a_host_is_served_at_once_beside_one_that_floods_from_many_ephids(isp, request_queue):
    greedy, alice = isp.customer("greedy", "198.51.100.11"), isp.customer()
    leases = [Lease.decode(greedy.ask(Op.RENEW).body) for _ in range(TURN + 1)]
    flood = [request(greedy, Address(AID, lease.control_ephid)) for lease in leases]
    with pytest.raises(ProtocolError, match="too many"):
        list(map(request_queue.admit, flood * 100))
    assert request_queue.waiting == 456
    assert sum(request_queue.would_drop(it.encode()) for it in flood) == 1
    assert not request_queue.would_drop(request(alice).encode())

    request_queue.admit(request(alice))
    replies = turn(isp, request_queue)
    assert len(replies) == TURN
    assert replies[1].destination.ephid == alice.grant.lease.control_ephid
    assert not any(request_queue.would_drop(it.encode()) for it in flood)


def suspend(store, hid):
    store.put(accounts.with_suspension(store, accounts.find(store, "alice"), True))


def remove(store, hid):
    accounts.remove(store, accounts.find(store, "alice"), EPOCH)


def retire(store, hid):
    hosts.retire(store, hid, EPOCH)


@pytest.mark.parametrize("end", [suspend, remove, retire])
@pytest.mark.parametrize("by_the_daemon", [True, False])
def test_a_host_that_is_cut_off_gets_nothing_even_if_it_asked_before(
    isp, request_queue, operator, end, by_the_daemon
):
    alice = isp.customer()
    assert len(served(isp, request_queue, alice)) == 1
    request_queue.admit(request(alice))
    end(isp.store if by_the_daemon else operator, alice.hid)
    assert turn(isp, request_queue) == []


def test_the_next_request_meets_a_new_key_and_new_strikes(isp, request_queue, operator):
    isp.apply("quotas.ephids_at_once = 12", "sanctions.halve_rate_every = 1")
    alice = isp.customer()
    before = served(isp, request_queue, alice)
    ephid_keys.rotate(operator, EPOCH)
    replies = before + served(isp, request_queue, alice)
    assert [key_slot(decode_certificates(it.body)[0].address.ephid) for it in replies] == [0, 1]
    sanctions.strike(operator, "alice", Strike(bytes(16), 2, EPOCH))
    statuses = [served(isp, request_queue, alice)[0].status for _ in range(7)]
    assert statuses == [Status.DONE] * 6 + [Status.TRY_LATER]
