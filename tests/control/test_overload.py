"""What the services do while the store takes no writes, and when all hosts come at once."""

import asyncio
import sqlite3
from contextlib import closing, contextmanager, suppress

import pytest

from apnactl.control.ms import control_link
from apnactl.control.rs import handshakes
from apnactl.control.subscribers import accounts
from apnactl.crypto.primitives import ExchangeKey
from apnactl.errors import ProtocolError
from apnactl.store import sqlite
from apnactl.store.records import RegistryKey, Subscriber
from apnactl.wire import bootstrap
from apnactl.wire.control import Message, Op, RetryReason, Status
from apnactl.wire.shutoff import AaOp
from tests.support.isp import Customer


@contextmanager
def locked(isp):
    with closing(sqlite3.connect(isp.path)) as other_process:
        other_process.execute("BEGIN IMMEDIATE")
        yield


def first_step(isp):
    registry_key = ExchangeKey(isp.store.get(RegistryKey).secret).public
    return bootstrap.HostSide(ExchangeKey.generate(), registry_key)


def test_a_locked_store_delays_only_what_needs_a_write_and_is_named(s, monkeypatch):
    monkeypatch.setattr(sqlite, "BUSY_TIMEOUT", 0)
    because_of_the_store = Status.TRY_LATER, bytes([RetryReason.STORE])
    with locked(s.isp):
        s.isp.start()
        assert len(s.alice.issue(count=6)) == 6
        renewal = s.alice.ask(Op.RENEW)
        assert (renewal.status, renewal.body) == because_of_the_store
        assert (s.alice.bootstrap(), s.alice.side.detail) == because_of_the_store
        assert s.ask(AaOp.SHUTOFF, s.request().encode()) == because_of_the_store
    assert (s.revoked, s.send()) == ([], Status.DONE)


def test_a_host_hears_from_the_ms_while_its_write_waits_and_others_are_served(isp, monkeypatch):
    monkeypatch.setattr(control_link, "REPLY_WITHIN", 0)
    alice = isp.customer()

    async def ask():
        with locked(isp):
            for _ in range(3):  # the copies are ignored
                isp.ms.receive(alice.packet(Message(Op.RENEW, 1, isp.now.unix)), isp.now)
            while not isp.sent:  # noqa: ASYNC110
                await asyncio.sleep(0.001)
            isp.ms.receive(alice.packet(Message(Op.STRIKES, 2, isp.now.unix, bytes(16))), isp.now)

    isp.run(ask)
    replies = [alice.read() for _ in range(len(isp.sent))][::-1]
    assert [(it.id, it.status) for it in replies] == [(1, 3), (2, 0), (1, 0)]


def test_each_try_later_has_its_own_cause(isp):
    isp.apply("quotas = { ephids_at_once = 6, new_hids_per_day = 1 }")
    alice = isp.customer()
    assert (alice.bootstrap(wants_new_hid=True), alice.side.detail[0]) == (3, RetryReason.QUOTA)
    isp.has_room = lambda record: False
    assert (alice.bootstrap(), alice.side.detail[0]) == (3, RetryReason.TABLE_FULL)
    assert all(RetryReason.explain(bytes([it])) != RetryReason.explain(b"") for it in RetryReason)


def test_a_write_costs_the_cache_only_what_rests_on_it(isp):
    alice, reads = isp.customer(), []
    isp.invite("bob")
    alice.issue()
    get = isp.store._engine.get
    isp.store._engine.get = lambda key: reads.append(key) or get(key)
    isp.run(isp.writer.commit, accounts.invite, "bob", isp.now.unix)
    alice.issue()
    assert reads == []
    isp.run(isp.writer.commit, accounts.invite, "alice", isp.now.unix)
    alice.issue()
    assert set(reads) == {isp.store.place_of(Subscriber, "alice")}


def test_forged_bootstraps_use_up_nothing_of_a_host_that_proves_its_address(isp):
    alice, token = Customer(isp), isp.invite("alice")
    for port in range(100):
        with suppress(ProtocolError):
            alice.send(first_step(isp).step1, port=6000 + port)
    side = alice.side = first_step(isp)
    with pytest.raises(ProtocolError, match="too many"):
        alice.send(side.step1)
    (cookie,) = alice.replies
    assert len(cookie) < len(side.step1)
    with pytest.raises(ProtocolError, match="too many"):
        alice.send(side.with_cookie(cookie), port=5001)
    step3 = side.step3(alice.send(side.with_cookie(cookie)), bootstrap.Request(1, token, 0, (1,)))
    assert isinstance(alice.finish(alice.send(step3)), bootstrap.Grant)


def test_a_proven_host_goes_first_and_copies_and_abandoned_steps_cost_nothing(isp):
    key = ExchangeKey(isp.store.get(RegistryKey).secret)
    queue, flood, answered = handshakes.Handshakes(lambda: key), first_step(isp).step1, []

    def arrive(name, datagram, at):
        queue.begin(datagram, (name, 1), lambda reply: answered.append((name, reply)), at)

    for number in range(300):
        arrive(f"forged {number}", flood, 0)
    honest, patient = first_step(isp), first_step(isp)
    arrive("honest", honest.step1, 3)
    arrive("honest", honest.with_cookie(answered[-1][1]), 3)
    for at in range(4):
        arrive("patient", patient.step1, at)
    answered.clear()
    while queue.are_waiting:
        queue.answer_next(3)
    assert [(name, reply[1]) for name, reply in answered] == [("honest", 2), ("patient", 2)]
