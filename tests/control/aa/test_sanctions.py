"""Who may ask for a shutoff, and what it costs the sender."""

import secrets

import pytest

from apnactl.control import audit
from apnactl.control.aa import sanctions
from apnactl.control.aa.guessing import GuessDetector
from apnactl.control.peers import trust
from apnactl.control.subscribers import accounts
from apnactl.crypto.ephid import Kind
from apnactl.store.records import Host, Report, Subscriber
from apnactl.transport.identity import Sender
from apnactl.wire.control import Op, Status
from apnactl.wire.packet import Address, Packet, PacketType
from tests.support.memory import EPOCH, Certifier

DONE, REFUSED = Status.DONE, Status.REFUSED


def strikes(s):
    return len(
        sanctions.strikes_of(s.isp.store, "alice", s.isp.store.policy.sanctions, s.isp.now.unix)
    )


def trusted(s, aid):
    trust.trust(s.isp.store, (other := Certifier(aid)).descriptor, EPOCH)
    return other


def complain(s, count, certifier=None, kind=Kind.DATA):
    for _ in range(count):
        victim = (certifier or s.abroad).credential(Kind.SERVE)
        ephid = s.isp.provider.issuer.ephid(kind, s.alice.hid, int(s.isp.now.unix) + 900)
        assert s.send(s.request(s.evidence(s.forged_by_alice(ephid), victim), victim)) == DONE


def reports(s):
    return [(it.cause, it.subject, it.count) for it in s.isp.store.scan(Report)]


@pytest.mark.parametrize(
    ("line", "answers"),
    [
        ("", [DONE, DONE, REFUSED]),
        ("shutoff.by_recipient = false", [REFUSED, DONE, REFUSED]),
        ("shutoff.by_destination_as = false", [DONE, REFUSED, REFUSED]),
        ('shutoff.by_transit = ["0.0.0.3"]', [DONE, DONE, DONE]),
        ('shutoff.by_transit = ["0.0.0.4"]', [DONE, DONE, REFUSED]),
    ],
)
def test_the_policy_says_who_may_ask(s, line, answers):
    s.isp.apply(line)
    transit = trusted(s, 3)
    assert [s.send(s.request(signer=it)) for it in (s.victim, s.abroad.aa, transit.aa)] == answers
    assert s.send(s.request(signer=transit.credential(Kind.DATA))) == REFUSED  # its mere customer


def test_a_replayed_request_or_another_packet_of_the_same_ephid_adds_no_strike(s):
    request = s.request()
    assert [s.send(request), s.send(request), s.send(), s.send(s.request(signer=s.abroad.aa))] == [
        DONE
    ] * 4
    assert strikes(s) == 1


def test_tidying_up_earns_no_strike_and_escapes_none(s):
    first, second = s.request(), s.request(s.evidence(s.alice.issue()[0].sender))
    s.alice.ask(Op.REVOKE, s.source.address.ephid)
    assert strikes(s) == 0
    s.alice.bootstrap(wants_new_hid=True)
    assert (s.send(first), s.send(second), strikes(s)) == (DONE, DONE, 2)


def test_strikes_halve_the_rate_down_to_a_floor_until_the_window_has_passed(s):
    def issued_in_a_minute():
        s.isp.time += 600
        while s.alice.issue(count=6) != Status.TRY_LATER:
            pass
        total = 0
        for _ in range(240):
            s.isp.time += 0.25
            total += s.alice.issue() != Status.TRY_LATER
        return total

    s.isp.apply(
        "quotas = { ephids_per_second = 2, ephids_at_once = 12 }",
        'sanctions = { halve_rate_every = 2, slowest_ephids_per_minute = 15, window = "2h" }',
    )
    rates = []
    for count in (1, 1, 2, 20):
        complain(s, count)
        rates.append(issued_in_a_minute())
    s.isp.time += 7200
    assert [*rates, issued_in_a_minute()] == [120, 60, 30, 15, 120]
    assert len(s.alice.issue(Kind.SERVE)) == 1


def test_the_hid_is_replaced_only_for_strikes_from_enough_ases_and_then_an_operator_is_called(s):
    s.isp.apply("sanctions = { new_hid_after = 4, new_hid_ases = 3, report_after = 10 }")
    store, hid = s.isp.store, s.alice.hid
    complain(s, 6)
    complain(s, 1, trusted(s, 3))
    assert store.get(Host, hid)
    complain(s, 1, fourth := trusted(s, 4))
    assert (store.get(Host, hid), reports(s)) == (None, [])
    assert list(audit.verified(store))[-1].reason == "8 strikes from 3 ASes"

    assert not s.alice.bootstrap().hid_kept
    complain(s, 2, fourth)
    assert (strikes(s), reports(s)) == (10, [("strikes", "alice", 10)])
    assert s.alice.bootstrap().hid_kept  # nobody is suspended unasked
    accounts.pardon(store, "alice")
    assert (strikes(s), reports(s)) == (0, [])


def test_enough_ases_do_not_replace_a_hid_without_enough_strikes(s):
    s.isp.apply("sanctions = { new_hid_after = 3, new_hid_ases = 1 }")
    complain(s, 2)
    assert s.isp.store.get(Host, hid := s.alice.hid)
    complain(s, 1)
    assert s.isp.store.get(Host, hid) is None


def test_provoked_shutoffs_cost_a_server_nothing(s):
    s.isp.apply("sanctions = { halve_rate_every = 1, new_hid_after = 1, new_hid_ases = 1 }")
    (server,) = s.alice.issue(Kind.SERVE)
    for _ in range(20):
        client = s.abroad.credential(Kind.DATA)
        evidence = s.evidence(server.sender, client)
        assert (
            s.send(s.request(evidence, client)) == s.send(s.request(evidence, s.abroad.aa)) == DONE
        )
    echo_reply = server.sender.packet(
        PacketType.ICMP, s.victim.certificate.address, bytes(80), EPOCH
    )
    assert s.send(s.request(Packet.decode(echo_reply))) == DONE
    assert (strikes(s), s.revoked, s.alice.bootstrap().hid_kept) == (0, [], True)


def test_a_serving_ephid_that_attacks_another_server_does_earn_one(s):
    complain(s, 1, kind=Kind.SERVE)
    assert strikes(s) == 1


def test_one_time_ephids_earn_one_strike_a_minute_from_each_as(s):
    complain(s, 5, kind=Kind.ONETIME)
    s.isp.time = 60
    complain(s, 5, kind=Kind.ONETIME)
    assert (strikes(s), len(s.revoked)) == (2, 10)


@pytest.mark.parametrize("mac", ["siphash", "umac"])
def test_only_who_is_proved_to_try_many_ephids_is_reported(s, mac):
    s.isp.apply("sanctions.report_guesses_after = 30", f'packet_mac = "{mac}"')
    s.alice.bootstrap(wants_new_hid=True)
    guessing, address = (
        GuessDetector(s.isp.provider),
        s.isp.store.get(Host, s.alice.hid).place.occupies,
    )
    stale = s.forged_by_alice(b"\1" * 16)
    for _ in range(50):
        framed = Sender(Address(1, secrets.token_bytes(16)), bytes(16))
        for sender in (framed, stale):
            guessing.from_inside(s.evidence(sender).encode(), address, 1, s.isp.now)
    assert reports(s) == []
    for _ in range(3):
        guess = s.evidence(s.forged_by_alice(secrets.token_bytes(16)))
        s.isp.run(guessing.from_inside, guess.encode(), address, 10, s.isp.now)
    assert reports(s) == [("guessing", "alice", 31)]


def test_a_subscriber_is_suspended_only_at_the_policys_count_of_strikes(s):
    s.isp.apply("sanctions.suspend_after = 2")
    for is_suspended in (False, True):
        complain(s, 1)
        assert s.isp.store.get(Subscriber, "alice").suspended == is_suspended
