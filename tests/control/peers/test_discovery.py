"""What an AS decides about strangers, with the real Knot and rpki-client."""

import asyncio
import socket
import time

import dns.message
import dns.rrset
import pytest
from dns.rdatatype import RdataType

from apnactl.control.peers import discovered, discovery, examiner, trust
from apnactl.control.peers.budgets import ALLOWANCES, Trigger
from apnactl.control.peers.calls import Calls
from apnactl.crypto.primitives import SignatureKey
from apnactl.dns import as_records, records
from apnactl.dns.transport import Client
from apnactl.store.records import BlockedAs, Peer
from tests.dns.zones import LOCAL, free_port
from tests.support.strangers import (
    ASN,
    BOGUS,
    BOTH,
    CLASSLESS,
    HOLDER,
    SIGNED,
    UNSIGNED,
    Finder,
    Stranger,
)

pytestmark = pytest.mark.system

HOUR, DAY = 3600, 86400


def cut_off_dns(finder):
    finder.resolvers = [(LOCAL, free_port())]


@pytest.mark.parametrize(
    ("address", "zone", "by_dns_alone"),
    [
        ("192.0.2.1", SIGNED, "dnssec"),
        ("192.0.2.129", CLASSLESS, "dnssec"),
        ("198.51.100.1", UNSIGNED, None),
        ("198.18.0.1", BOGUS, None),
    ],
)
def test_a_checklist_proves_a_key_in_any_zone_and_dns_only_in_a_signed_one(
    finder, zones, rpki, address, zone, by_dns_alone
):
    stranger = Stranger(zones, rpki, address, zone)
    assert (finder.find(stranger), finder.decisions) == (None, [])
    stranger.publish()
    assert finder.find(stranger) == by_dns_alone
    stranger.publish(stranger.checklist())
    assert (finder.refresh(stranger) if by_dns_alone else finder.find(stranger)) == "rpki"
    assert finder.descriptor_of(stranger) == stranger.descriptor
    assert finder.decisions[1:] == ["trust: RPKI proves its root key"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"addresses": ["192.0.2.2/32"]}, "does not cover the address 192.0.2.1"),
        ({"numbers": ["64501"]}, f"does not cover AS number {ASN}"),
        ({"starts": time.time() - DAY, "ends": time.time() - 60}, "the checklist expired"),
    ],
)
def test_an_invalid_checklist_outranks_a_signed_zone(finder, signed, options, cause):
    signed.publish(signed.checklist(**options))
    assert finder.find(signed) is None
    (decision,) = finder.decisions
    assert decision.startswith("refuse: ")
    assert cause in decision


def test_a_checklist_proves_no_other_root_key_and_a_descriptor_no_other_aid(
    finder, signed, unsigned
):
    checklist = signed.checklist()
    signed.replace_root()
    signed.publish(checklist)
    assert finder.find(signed) is None
    signed.publish(unsigned.checklist(), unsigned.descriptor)
    assert (finder.find(signed), finder.store.count(Peer)) == (None, 0)


def test_a_descriptor_that_is_altered_or_has_expired_proves_nothing(finder, signed):
    genuine = signed.descriptor
    altered = genuine._replace(encoded=genuine.encoded[:11] + b"\7" + genuine.encoded[12:])
    expired = genuine._replace(not_after=int(time.time()) - 1).signed_by(signed.root)
    for descriptor in (altered, expired):
        signed.publish(signed.checklist(), descriptor)
        assert finder.find(signed) is None
    assert finder.decisions == ["refuse: its descriptor has expired"]


def test_other_records_and_an_older_descriptor_at_the_same_name_do_no_harm(finder, signed):
    older = signed.descriptor
    signed.serial += 1
    others = "v=spf1 -all", "v=apna1-as !", "v=apna1-as AAAA", older.to_text()
    signed.publish_texts(*others, signed.descriptor.to_text())
    assert finder.find(signed) == "dnssec"
    assert finder.descriptor_of(signed) == signed.descriptor


@pytest.mark.parametrize("forgery", ["another key", "no signature", "beside an alias"])
def test_an_answer_that_is_forged_on_the_way_proves_nothing(finder, signed, monkeypatch, forgery):
    owner, ask = as_records.owner_of(signed.aid), Client.ask
    if forgery == "beside an alias":
        signed._zones.replace(SIGNED, owner, "CNAME", "elsewhere")
    else:
        signed.publish()
    signed.replace_root()

    async def forging(client, query):
        response = dns.message.from_wire(await ask(client, query))
        if (response.question[0].name, response.question[0].rdtype) == (owner, RdataType.TXT):
            kept = [it for it in response.answer if it.rdtype != RdataType.TXT]
            forged = dns.rrset.from_rdata(owner, 60, records.txt(signed.descriptor.to_text()))
            response.answer = [forged, *(() if forgery == "no signature" else kept)]
        return response.to_wire(max_size=0xFFFF)

    monkeypatch.setattr(Client, "ask", forging)
    try:
        assert finder.find(signed) is None
    finally:
        signed._zones.replace(SIGNED, owner, "CNAME")
    assert [it.partition(":")[0] for it in finder.decisions] == ["refuse"]


def test_a_forged_signature_does_not_prolong_a_proof(finder, signed, monkeypatch):
    finder.isp.apply(BOTH, 'peers.grace = "300d"')
    signed.publish()
    ask, ends = Client.ask, []

    async def adding(client, query):
        response = dns.message.from_wire(await ask(client, query))
        for rrset in (it for it in response.answer if it.covers == RdataType.TXT):
            ends.append(rrset[0].expiration)
            rrset.add(rrset[0].replace(expiration=ends[-1] + 100 * DAY))
        return response.to_wire(max_size=0xFFFF)

    monkeypatch.setattr(Client, "ask", adding)
    assert finder.find(signed) == "dnssec"
    assert [finder.store.get(Peer, signed.aid).proven_until] == ends


def test_the_policy_says_which_proofs_suffice(finder, signed, unsigned):
    signed.publish()
    unsigned.publish(unsigned.checklist())
    for line, proofs in (
        ("peer_proofs = []", [None, None]),
        ('peer_proofs = ["rpki"]', [None, "rpki"]),
        ('peer_proofs = ["dnssec"]', ["dnssec", None]),
        (BOTH, ["dnssec", "rpki"]),
    ):
        finder.isp.apply(line)
        finder.wait(1)
        assert [finder.find(signed), finder.find(unsigned)] == proofs
    assert "distrust: the policy does not accept RPKI" in finder.decisions


def test_a_pin_outranks_both_proofs(finder, signed):
    pinned = signed.descriptor
    signed.replace_root()
    signed.publish(signed.checklist())
    assert finder.find(signed) == "rpki"
    trust.trust(finder.store, pinned, finder.isp.now.unix)
    assert (finder.find(signed), finder.refresh(signed)) == ("pinned", "pinned")
    assert (finder.descriptor_of(signed), finder.asked_aas) == (pinned, [signed.aid])


def test_dns_cannot_replace_or_withdraw_a_key_that_rpki_proves(finder, signed):
    signed.publish(signed.checklist())
    proven = signed.descriptor
    assert finder.find(signed) == "rpki"
    signed.replace_root()
    for change in (signed.publish, lambda: signed.publish(b"garbage"), signed.withdraw):
        change()
        assert (finder.find(signed), finder.refresh(signed)) == ("rpki", "rpki")
    cut_off_dns(finder)
    assert [finder.refresh(signed) for _ in range(14)] == ["rpki"] * 14  # beyond the grace
    assert (finder.descriptor_of(signed), len(finder.decisions)) == (proven, 1)


@pytest.mark.parametrize("is_dns_down", [False, True])
def test_a_revoked_checklist_ends_the_trust(finder, rpki, signed, is_dns_down):
    checklist = signed.publish(signed.checklist())
    assert finder.find(signed) == "rpki"
    rpki.revoke(HOLDER, checklist)
    if is_dns_down:
        cut_off_dns(finder)
    assert (finder.refresh(signed), finder.find(signed)) == (None, None)
    assert finder.decisions[1] == "distrust: the checklist is not valid: certificate revoked"


def test_trust_lasts_no_longer_than_the_proof(finder, unsigned):
    ends = int(time.time()) + HOUR
    unsigned.publish(unsigned.checklist(ends=ends))
    finder.find(unsigned)
    assert finder.store.get(Peer, unsigned.aid).proven_until == ends
    finder.wait(HOUR)
    assert finder.store.get(Peer, unsigned.aid) is None


@pytest.mark.parametrize("proof", ["rpki", "dnssec"])
def test_a_proof_that_cannot_be_checked_holds_for_the_grace(finder, rpki, signed, unsigned, proof):
    finder.isp.apply(BOTH, 'peers.grace = "2d"')
    stranger = unsigned if proof == "rpki" else signed
    stranger.publish(stranger.checklist() if proof == "rpki" else b"")
    assert finder.find(stranger) == proof
    if proof == "rpki":
        rpki.publish_crl(HOLDER, is_stale=True)
    else:
        cut_off_dns(finder)
    assert [finder.refresh(stranger) for _ in range(8)] == [proof] * 7 + [None]
    assert finder.decisions[-1] == "distrust: its proof has expired, or was not checked in time"


def test_a_signed_zone_that_withdraws_the_records_ends_the_trust(finder, signed):
    signed.publish()
    assert finder.find(signed) == "dnssec"
    signed.withdraw()
    assert finder.refresh(signed) is None
    assert finder.decisions[-1] == "distrust: it publishes no descriptor"


@pytest.mark.parametrize("proof", ["rpki", "dnssec"])
def test_a_leaked_root_key_is_replaced_and_does_not_come_back(finder, signed, proof):
    def publish():
        return signed.publish(signed.checklist() if proof == "rpki" else b"")

    leaked, old_checklist = signed.descriptor, publish()
    assert finder.find(signed) == proof
    thief = leaked._replace(serial=2**32 - 1).signed_by(signed.root)
    signed.publish(old_checklist, thief)
    finder.find(signed)
    assert finder.descriptor_of(signed) == thief
    signed.replace_root()
    publish()
    assert (finder.find(signed), finder.descriptor_of(signed)) == (proof, signed.descriptor)
    signed.publish(old_checklist, leaked)
    assert (finder.refresh(signed), finder.descriptor_of(signed)) == (proof, signed.descriptor)


def test_an_as_that_starts_afresh_replaces_its_key_by_dnssec(finder, signed):
    signed.publish()
    finder.find(signed)
    key_set = signed.descriptor.key_sets[0]._replace(use_from=int(time.time()) - DAY)
    afresh = signed.descriptor._replace(serial=1, key_sets=(key_set,))
    signed.publish(descriptor=(afresh := afresh.signed_by(SignatureKey.generate())))
    assert (finder.find(signed), finder.descriptor_of(signed)) == ("dnssec", afresh)


def test_an_older_descriptor_of_the_same_root_key_does_not_come_back(finder, unsigned):
    older, checklist = unsigned.descriptor, unsigned.checklist()
    unsigned.serial += 1
    unsigned.publish(checklist)
    finder.find(unsigned)
    unsigned.publish(checklist, older)
    assert (finder.find(unsigned), finder.refresh(unsigned)) == ("rpki", "rpki")
    assert finder.descriptor_of(unsigned) == unsigned.descriptor


@pytest.mark.parametrize("by", ["aid", "asn"])
def test_a_block_keeps_an_as_out_and_its_key_known(finder, signed, by):
    block = BlockedAs(by, signed.aid if by == "aid" else ASN)
    signed.publish()
    finder.store.put(block)
    assert (finder.find(signed), finder.store.count(Peer)) == (None, 0)
    finder.store.delete(BlockedAs, *block.key_fields)
    assert finder.find(signed) == "dnssec"
    finder.store.put(block)
    for _ in range(4):
        finder.wait(2 * DAY)
        assert finder.descriptor_of(signed) is None
    finder.store.delete(BlockedAs, *block.key_fields)
    assert finder.proof_of(signed) == "dnssec"


def test_an_idle_peer_is_checked_daily_and_ages_out_and_one_in_use_stays(finder, signed, unsigned):
    finder.isp.apply(BOTH, 'peers.forget_after = "2d"')
    signed.publish()
    unsigned.publish(unsigned.checklist())
    assert (finder.find(signed), finder.find(unsigned)) == ("dnssec", "rpki")
    checks = set()
    for _ in range(7):
        assert finder.refresh(unsigned) == "rpki"
        checks.add(finder.store.get(Peer, signed.aid).checked)
    assert len(checks) == 3
    assert (finder.refresh(unsigned), finder.proof_of(signed)) == ("rpki", None)
    assert finder.decisions[2:] == ["distrust: it was idle for 2d"]


def test_a_full_table_evicts_only_an_idle_peer_and_never_for_a_packet(isp, zones, rpki):
    finder = Finder(isp, zones, rpki, capacity=2)
    busy, idle, new, newer = (Stranger(zones, rpki, f"192.0.2.{n}", SIGNED) for n in range(1, 5))
    for stranger in (busy, idle, new, newer):
        stranger.publish()
    assert (finder.find(busy), finder.find(idle), finder.find(new)) == ("dnssec", "dnssec", None)
    finder.sent_at[busy.aid] = int(isp.now.unix)
    isp.time += HOUR
    assert (finder.find(new, Trigger.PACKET), finder.store.count(Peer)) == (None, 2)
    assert finder.find(new) == "dnssec"
    finder.sent_at[new.aid] = int(isp.now.unix)
    isp.time += HOUR
    assert finder.find(newer) is None
    assert {it.aid for it in finder.store.scan(Peer)} == {busy.aid, new.aid}


def test_one_block_of_addresses_gets_a_bounded_share_of_the_table_and_the_log(finder, zones, rpki):
    most, audited = discovered.MAX_PEERS_PER_BLOCK, discovery.REFUSALS_PER_BLOCK[1]
    for number in range(most + audited + 2):
        (stranger := Stranger(zones, rpki, f"192.0.2.{50 + number}", SIGNED)).publish()
        assert finder.find(stranger) == ("dnssec" if number < most else None)
    assert len(finder.decisions) == most + audited
    assert "192.0.2.0/24 has 16 discovered ASes already" in finder.decisions[-1]


def test_the_next_resolver_is_asked_when_one_is_dead_or_silent(finder, signed, monkeypatch):
    monkeypatch.setattr(examiner, "_NEXT_SERVER_AFTER", 0.5)
    signed.publish()
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind((LOCAL, 0))
        finder.resolvers[:0] = [(LOCAL, free_port()), silent.getsockname()]
        assert finder.find(signed) == "dnssec"


def test_forged_aids_cost_a_bounded_amount_and_delay_no_other_trigger(finder, signed, monkeypatch):
    signed.publish()
    examine, stalled = finder.examiner.examine, []

    async def stalling(aid, *arguments, **options):
        if aid != signed.aid:
            stalled.append(aid)
            await asyncio.Event().wait()
        return await examine(aid, *arguments, **options)

    async def flood():
        for number in range(3000):
            finder.isp.time += 0.01
            finder.discovery.look_up(0x0A000000 + number, Trigger.PACKET)
            finder.discovery.look_up(0x0B000000 + number, Trigger.INTRODUCTION, "a flooder")
            finder.discovery.look_up(0x0C000000 + number, Trigger.HOST, "a flooder")
        await finder.discovery.look_up(signed.aid, Trigger.INTRODUCTION, "an honest network")
        finder.discovery.close()

    monkeypatch.setattr(finder.examiner, "examine", stalling)
    finder.isp.run(flood)
    assert finder.proof_of(signed) == "dnssec"
    triggers = Trigger.PACKET, Trigger.INTRODUCTION, Trigger.HOST
    assert len(stalled) == sum(ALLOWANCES[it].open_for_each for it in triggers)


def test_a_packet_brings_a_known_peer_into_the_router_out_of_turn(finder, signed, unsigned):
    trust.trust(finder.store, signed.descriptor, finder.isp.now.unix)
    calls, synced = Calls(finder.isp.provider, finder.discovery, None), []
    finder.isp.has_room = lambda record: synced.append(record.aid)
    for stranger in (unsigned, signed):
        finder.isp.run(calls.note_unknown_key, stranger.aid)
    assert synced == [signed.aid]


def test_an_aid_is_looked_up_once_in_a_while_and_never_if_no_as_can_have_it(finder, signed):
    assert finder.find(signed) is None
    assert not finder.discovery.may_look_up(signed.aid)
    finder.isp.time += discovery.PAUSE
    assert finder.discovery.may_look_up(signed.aid)
    assert not any(map(finder.discovery.may_look_up, (0, 0x7F000001, 0xE0000001, 2**32 - 1)))
