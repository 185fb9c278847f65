"""A zone's owner cannot give the hosts of one AS different records."""

import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rrset
import pytest
from dns.rdatatype import RdataType

from apnactl.base.clock import Now
from apnactl.crypto.ephid import Kind
from apnactl.dns import records, shared_answers
from apnactl.dns.lookup import Lookup, LookupResult
from apnactl.dns.settings import DnsSettings
from apnactl.dns.shared_answers import SharedAnswers
from tests.support.memory import EPOCH, Certifier
from tests.support.tunnels import PLAN

OWNER = "_apna.shop.test"


class Zone:
    """Answers each query with new certificates, behind an AS's DNS service."""

    def __init__(self, ttl=60, lifetime=10**5, count=1):
        self.ttl, self.lifetime, self.count = ttl, lifetime, count
        self.time, self.asked, self.rcode = 0.0, [], dns.rcode.NOERROR
        self.certifier = Certifier(2)
        self.service = SharedAnswers(self.ask, lambda: Now(self.time, EPOCH + self.time))

    async def ask(self, wire, by_tcp):
        self.asked.append(wire)
        await asyncio.sleep(0 if self.rcode is not None else 60)
        response = dns.message.make_response(dns.message.from_wire(wire))
        response.set_rcode(self.rcode)
        if self.rcode == dns.rcode.NOERROR:
            made = (
                self.certifier.credential(Kind.RECEIVE, self.lifetime) for _ in range(self.count)
            )
            texts = [f'"{it.certificate.to_text()}"' for it in made]
            response.answer = [dns.rrset.from_text(OWNER + ".", self.ttl, "IN", "TXT", *texts)]
        return response.to_wire(max_size=65535 if by_tcp else 1232, prefer_truncation=True)

    async def response(self, host, name=OWNER, by_tcp=False):
        query = records.query_for(dns.name.from_text(name), RdataType.TXT)
        wire = await self.service.answer(query.to_wire(), by_tcp, host)
        if wire is None:
            return None
        response = dns.message.from_wire(wire)
        assert (response.id, str(response.question[0].name)) == (query.id, f"{name}.")
        return response

    def record_at(self, time, **options):
        """Returns what a new host is given, and until when it may keep that."""
        self.time = time
        (rrset,) = asyncio.run(self.response(object(), **options)).answer
        return records.certificates_in(rrset, is_signed=True)[0], time + rrset.ttl


def test_hosts_get_the_same_record_until_the_same_moment():
    zone = Zone()
    first = zone.record_at(0)
    assert first[1] == 60
    assert first == zone.record_at(25) == zone.record_at(59, name=OWNER.upper(), by_tcp=True)
    assert zone.record_at(60)[0] != first[0]


def test_hosts_that_ask_at_once_share_one_query():
    zone = Zone()

    async def all_at_once():
        return await asyncio.gather(*map(zone.response, range(5)))

    assert len({it.answer[0][0] for it in asyncio.run(all_at_once())}) == len(zone.asked) == 1


@pytest.mark.parametrize(
    ("ttl", "lifetime", "until"), [(0, 10**5, 1), (86400, 10**5, 60), (60, 20, 10)]
)
def test_a_record_is_held_for_a_second_to_a_minute_and_not_until_it_expires(ttl, lifetime, until):
    assert Zone(ttl, lifetime).record_at(0)[1] == until


@pytest.mark.parametrize("rcode", [dns.rcode.SERVFAIL, None])
def test_a_zone_that_fails_or_stalls_leaves_everyone_with_its_last_record(rcode, monkeypatch):
    monkeypatch.setattr(shared_answers, "_TIMEOUT_WITH_LAST_ANSWER", 0.01)
    zone = Zone()
    last, _ = zone.record_at(0)
    zone.rcode = rcode
    assert zone.record_at(100) == zone.record_at(130) == (last, 160)


def test_a_slow_zones_answer_serves_the_next_refresh(monkeypatch):
    monkeypatch.setattr(shared_answers, "_TIMEOUT_WITH_LAST_ANSWER", 0.01)
    zone = Zone()

    async def records_given():
        may_answer, given = asyncio.Semaphore(1), []

        async def slowly(*query):
            await may_answer.acquire()
            return await zone.ask(*query)

        zone.service._ask = slowly
        for zone.time in (0, 100, 200):
            given.append((await zone.response("host")).answer[0][0])
            if late := list(zone.service._fetching.values()):
                may_answer.release()
                await asyncio.wait(late)
        return given

    first, second, third = asyncio.run(records_given())
    assert first == second != third


def test_a_last_answer_is_given_for_a_day():
    zone = Zone()
    zone.record_at(0)
    zone.time, zone.rcode = 86400, dns.rcode.SERVFAIL
    assert asyncio.run(zone.response("host")) is None


def test_a_removed_record_does_not_come_back_when_the_zone_fails():
    zone = Zone()
    zone.record_at(0)
    for zone.time, zone.rcode in ((100, dns.rcode.NXDOMAIN), (200, dns.rcode.SERVFAIL)):
        assert asyncio.run(zone.response("host")).rcode() == dns.rcode.NXDOMAIN


def test_a_long_answer_is_held_too_and_one_beyond_the_limit_is_given_to_nobody():
    zone = Zone(count=8)
    assert asyncio.run(zone.response("host")).flags & dns.flags.TC
    assert zone.record_at(1, by_tcp=True) == zone.record_at(2, by_tcp=True)
    assert asyncio.run(Zone(count=40).response("host", by_tcp=True)) is None


def test_other_queries_pass_unchanged():
    zone, query = Zone(), dns.message.make_query(OWNER, "TXT").to_wire()
    for _ in range(2):
        asyncio.run(zone.service.answer(query, False, "host"))
    assert zone.asked == [query, query]


def test_the_order_of_records_does_not_decide_which_one_a_host_calls():
    (rrset,) = asyncio.run(Zone(count=3).response("host")).answer
    orders = list(rrset), list(rrset)[::-1]
    assert len({records.certificates_in(it, is_signed=True)[0] for it in orders}) == 1


@pytest.mark.parametrize("service_answers", [False, True])
def test_a_host_calls_its_own_old_record_only_while_the_service_is_silent(service_answers):
    zone = Zone()
    certificate, _ = zone.record_at(0)
    verifier = SimpleNamespace(now=lambda: Now(zone.time, EPOCH + zone.time), is_ready=True)
    lookup = Lookup(DnsSettings(), PLAN, SimpleNamespace(mapped=lambda _: None), verifier)
    lookup._remember("shop.test", LookupResult(certificate), 60)

    async def unanswered(_):
        raise records.UnansweredError("no answer", "Try again")

    @asynccontextmanager
    async def failing(_):
        yield SimpleNamespace(has_reached_service=service_answers, certificates=unanswered)

    lookup.query_session, zone.time = failing, 100
    if service_answers:
        with pytest.raises(records.UnansweredError):
            asyncio.run(lookup.require("shop.test"))
    else:
        assert asyncio.run(lookup.require("shop.test")) == certificate
