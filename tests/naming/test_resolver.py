"""The host's resolver between a real Knot server and an upstream whose answers can be forged."""

import asyncio
import time
from ipaddress import IPv4Address, IPv4Network
from types import SimpleNamespace

import dns.flags
import dns.message
import dns.query
import dns.rrset
import dns.update
import pytest
from dns.rcode import Rcode

from apnactl.host.addresses import AddressPlan
from apnactl.host.config import DnsSettings
from apnactl.host.lookup import NO_RECORD_STALE_FOR, Lookup
from apnactl.host.names import Names
from apnactl.host.resolver.stub import Addressee, Resolver
from apnactl.naming import transport
from apnactl.naming.server import Arrival, serving
from apnactl.protocol.clock import Now
from apnactl.protocol.ephid import Kind
from apnactl.system.config import ListenAddress
from tests.naming.zones import LOCAL, free_port, question_of
from tests.support.memory import Certifier

SIGNED = ["nsec.test", "hashed.test", "optout.test", "compact.test"]
PLAIN, FORGED = "192.0.2.2", "203.0.113.66"
ALIASES = {
    "shop": "www",
    "far": "shop.hashed.test.",
    "odd": "no-host-",
    "no-host-": "www",
    "outward": "inward.open.nsec.test.",
    "circle": "circle",
    **{f"link{n}": f"link{n - 1}" if n > 1 else "www" for n in range(1, 9)},
}


@pytest.fixture(scope="module", autouse=True)
def aliases(zones):
    current = Certifier(1, time.time()).credential(Kind.RECEIVE).certificate
    unsigned = {"open.nsec.test": {"inward": "www.nsec.test."}}
    for zone, targets in (dict.fromkeys(SIGNED, ALIASES) | unsigned).items():
        update = dns.update.UpdateMessage(zone, keyring=zones.key)
        update.replace("_apna.www", 60, "TXT", f'"{current.to_text()}"')
        for name, target in targets.items():
            update.add(name, 60, "CNAME", target)
        assert dns.query.tcp(update, LOCAL, timeout=10, port=zones.port).rcode() == 0


class Machine:
    """`over_apna` and `upstream` can change the answers on each path."""

    def __init__(self, zones, directory, runner, **settings):
        self.knot, self.ahead, self.asked, self.failures = (LOCAL, zones.port), 0, [], []
        self.in_clear = []
        self.over_apna = self.upstream = lambda response: None
        self.service, self.forwarder = (ListenAddress(f"{LOCAL}:{free_port()}") for _ in range(2))
        settings = DnsSettings(
            upstream=(self.forwarder,), trust_anchors=(zones.anchor,), **settings
        )
        plan, state = AddressPlan(IPv4Network("198.18.0.0/15")), SimpleNamespace(mappings={})
        self.names = Names(state, lambda: None, plan, directory / "names")
        self.runner = runner
        self.directory = runner.get_loop().create_future()
        self.directory.set_result(
            SimpleNamespace(
                now=lambda: Now(self.ahead, time.time()), verify=lambda _: asyncio.sleep(0)
            )
        )
        lookup = Lookup(settings, plan, self.names, self.directory)
        lookup.resolver = self.service.pair
        self.resolver = Resolver(
            settings, plan, self.names, lookup, lambda _, why: self.failures.append(why)
        )

    def path(self, meddle, asked):
        async def handle(query, arrival):
            wire = await transport.relay(query, arrival.by_tcp, [self.knot])
            response = dns.message.from_wire(wire, keyring=False)
            asked.append(question_of(response))
            return meddle(response) or response.to_wire()

        return handle

    async def exchange(self, wire):
        async with (
            serving(self.service, self.path(self.over_apna, self.asked)),
            serving(self.forwarder, self.path(self.upstream, self.in_clear)),
        ):
            arrival = Arrival(False, (LOCAL, 1), LOCAL, 0)
            return await self.resolver.handle(wire, arrival, Addressee.AGENT, is_local=True)

    def ask(self, *question, **options):
        query = dns.message.make_query(*question, **options)
        return dns.message.from_wire(self.runner.run(self.exchange(query.to_wire())))

    def reaches(self, name):
        """The name of an APNA server, a plain address, or why neither."""
        reply = self.ask(name, "A")
        if not reply.answer:
            is_passing = "the DNS service" in self.failures[-1]
            assert reply.rcode() == (Rcode.SERVFAIL if is_passing else Rcode.NXDOMAIN)
            return self.failures[-1]
        address = reply.answer[-1][0].to_text()
        return self.names.name_at(int(IPv4Address(address))) or address


@pytest.fixture
def runner():
    with asyncio.Runner() as running:
        yield running


@pytest.fixture
def machine(zones, tmp_path, runner):
    return Machine(zones, tmp_path, runner)


def forging(target=None):
    def change(response):
        name = response.question[0].name
        alias = [dns.rrset.from_text(name, 60, "IN", "CNAME", target)] if target else []
        response.answer = [*alias, dns.rrset.from_text(target or name, 60, "IN", "A", FORGED)]

    return change


def failing(response):
    response.set_rcode(Rcode.SERVFAIL)


@pytest.mark.parametrize("zone", SIGNED)
@pytest.mark.parametrize("target", [None, "other.edwards.test."])
def test_the_upstream_has_no_say_in_where_a_signed_alias_leads(machine, zone, target):
    machine.upstream = forging(target)
    for name in ("shop", "odd", "link7"):
        assert machine.reaches(f"{name}.{zone}") == f"www.{zone}"
    assert machine.reaches(f"far.{zone}") == "www.hashed.test"


@pytest.mark.parametrize("zone", SIGNED)
def test_the_upstream_cannot_make_an_alias_of_a_signed_name(machine, zone):
    names = [f"plain.{zone}", f"nickname.{zone}"]
    assert list(map(machine.reaches, names)) == [PLAIN, PLAIN]
    machine.upstream = forging("other.edwards.test.")
    assert list(map(machine.reaches, names)) == [FORGED, FORGED]


def test_the_upstreams_aliases_count_from_the_first_unsigned_name_on(machine):
    def whole_chain(response):  # which Knot does not give across zones
        links = ["outward.nsec.test.", "inward.open.nsec.test.", "www.nsec.test."]
        response.answer = [
            dns.rrset.from_text(links[n], 60, "IN", "CNAME", links[n + 1]) for n in range(2)
        ]

    assert machine.reaches("inward.open.nsec.test") == "www.nsec.test"
    machine.upstream = whole_chain
    assert machine.reaches("outward.nsec.test") == "www.nsec.test"
    machine.upstream = forging("other.edwards.test.")
    assert machine.reaches("outward.nsec.test") == FORGED


def test_a_signed_alias_is_followed_where_other_names_are_refused(zones, tmp_path, runner):
    machine = Machine(zones, tmp_path, runner, other_names="refuse")
    assert machine.reaches("shop.nsec.test") == "www.nsec.test"
    assert machine.reaches("nickname.nsec.test") == "the name has no APNA record"


@pytest.mark.parametrize("name", ["link8.nsec.test", "circle.nsec.test"])
def test_too_many_aliases_are_refused(machine, name):
    assert machine.reaches(name) == "the name is behind too many aliases"


@pytest.mark.parametrize(
    ("change", "why"), [(lambda it: it.answer.clear(), "bogus"), (failing, "answers SERVFAIL")]
)
def test_an_alias_that_is_withheld_does_not_lead_to_plain_ip(machine, change, why):
    machine.over_apna = lambda it: change(it) if question_of(it).endswith("CNAME") else None
    assert why in machine.reaches("shop.nsec.test")


def test_an_outage_leaves_known_aliases_and_ordinary_names_as_they_were(machine):
    known = {"shop": "www.nsec.test", "plain": PLAIN, "nickname": PLAIN, "plain.open": PLAIN}
    for machine.ahead in (0, 100):
        assert {name: machine.reaches(f"{name}.nsec.test") for name in known} == known
        machine.over_apna = failing
    machine.upstream = forging()
    assert machine.reaches("shop.nsec.test") == "www.nsec.test"
    assert "SERVFAIL" in machine.reaches("link1.nsec.test")
    machine.ahead = NO_RECORD_STALE_FOR
    assert "SERVFAIL" in machine.reaches("shop.nsec.test")


def test_only_a_signed_name_costs_a_question_about_its_alias_and_only_once(machine):
    for name in ("plain.open.nsec.test", "plain.elsewhere", "plain.nsec.test") * 2:
        assert machine.reaches(name) == PLAIN
    assert [it for it in machine.asked if it.endswith("CNAME")] == ["plain.nsec.test. CNAME"]
    assert len(set(machine.asked)) == len(machine.asked)


@pytest.mark.parametrize("kind", ["A", "MX"])
def test_the_upstreams_claim_to_have_validated_is_not_passed_on(machine, kind):
    def claim(response):
        response.flags = dns.flags.from_text("QR RD RA AD CD")

    machine.upstream = claim
    assert dns.flags.to_text(machine.ask("plain.nsec.test", kind).flags) == "QR RD RA CD"


def test_the_answer_to_a_signed_query_keeps_its_signature(machine, zones):
    query = dns.message.make_query("plain.nsec.test", "MX")
    query.use_tsig(zones.key)
    wire = query.to_wire()
    response = dns.message.make_response(dns.message.from_wire(wire, zones.key))
    response.flags |= dns.flags.AD
    machine.upstream = lambda _: response.to_wire()
    assert dns.message.from_wire(
        machine.runner.run(machine.exchange(wire)), zones.key, query.mac
    ).had_tsig


def test_an_unknown_version_of_edns_gets_badvers(machine):
    reply = machine.ask("www.nsec.test", "A", use_edns=1)
    assert (reply.rcode(), reply.edns, reply.answer) == (Rcode.BADVERS, 0, [])


@pytest.mark.parametrize("name", ["www.nsec.test", "www.bogus.test"])
@pytest.mark.parametrize("is_set", [False, True])
def test_do_and_cd_are_copied_to_answers_and_refusals(machine, name, is_set):
    reply = machine.ask(name, "A", use_edns=0, want_dnssec=is_set, flags=dns.flags.CD * is_set)
    assert bool(reply.ednsflags & dns.flags.DO) == bool(reply.flags & dns.flags.CD) == is_set


def test_a_question_of_another_class_gets_no_address(machine):
    reply = machine.ask("www.nsec.test", "A", "CH")
    assert (reply.rcode(), reply.answer) == (Rcode.NOTIMP, [])
    (rrset,) = machine.ask("www.nsec.test", "A", "ANY").answer
    assert machine.names.name_at(int(IPv4Address(rrset[0].address))) == "www.nsec.test"
