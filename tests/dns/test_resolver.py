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

from apnactl.base.clock import Now
from apnactl.client.verifier import Verifier
from apnactl.crypto.ephid import Kind
from apnactl.dataplane.addresses import AddressPlan
from apnactl.dns import records
from apnactl.dns.lookup import NO_RECORD_STALE_FOR, Lookup
from apnactl.dns.names import NameTable
from apnactl.dns.resolver.stub import Addressee, Resolver
from apnactl.dns.server import QueryInfo, serving
from apnactl.dns.settings import DnsSettings
from apnactl.dns.upstreams import Upstreams
from apnactl.runtime.config import ListenAddress
from tests.dns.zones import GENUINE, LOCAL, free_port, question_of
from tests.support.memory import Certifier

SIGNED = ["nsec.test", "hashed.test", "optout.test", "compact.test"]
PLAIN, FORGED = "192.0.2.2", "203.0.113.66"
NOT_SIGNED = "an unsigned answer leads to an APNA name, and the signed zone does not"
ALIASES = {
    "shop": "www",
    "far": "shop.hashed.test.",
    "odd": "no-host-",
    "no-host-": "www",
    "outward": "inward.open.nsec.test.",
    "circle": "circle",
    **{f"link{n}": f"link{n - 1}" if n > 1 else "www" for n in range(1, 9)},
}
RECORDS = [
    ("www", "MX", "10 mail.example."),
    ("www", "HTTPS", f"1 . alpn=h2 ipv4hint={PLAIN}"),
    ("www", "HTTPS", "2 plain"),
    ("_8443._https.www", "HTTPS", f"1 www ipv4hint={PLAIN}"),
    ("_443._tcp.www", "TXT", "below"),
    ("far.below.www", "A", PLAIN),
    ("long.www", "TXT", " ".join(["x" * 200] * 3)),
    ("hosted", "CNAME", "target"),
    ("target", "TXT", '"of the target"'),
]


@pytest.fixture(scope="module", autouse=True)
def aliases(zones):
    current = Certifier(1, time.time()).credential(Kind.RECEIVE).certificate
    unsigned = {"open.nsec.test": {"inward": "www.nsec.test."}}
    for zone, targets in (dict.fromkeys(SIGNED, ALIASES) | unsigned).items():
        update = dns.update.UpdateMessage(zone, keyring=zones.key)
        for name in ("www", "hosted"):
            update.replace(f"_apna.{name}", 60, "TXT", f'"{current.to_text()}"')
        for name, kind, value in RECORDS:
            update.add(name, 60, kind, value)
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
        plan = AddressPlan(IPv4Network("198.18.0.0/15"))
        self.names = NameTable({}, lambda: asyncio.sleep(0), plan, directory / "names")
        self.runner = runner
        self.verifier = Verifier()
        self.verifier.start(
            SimpleNamespace(
                now=lambda: Now(self.ahead, time.time()), verify=lambda _: asyncio.sleep(0)
            )
        )
        self.lookup = lookup = Lookup(settings, plan, self.names, self.verifier)
        lookup.resolver = self.service.pair
        self.resolver = Resolver(
            settings, plan, self.names, lookup, lambda _, why: self.failures.append(why)
        )

    def path(self, meddle, asked):
        async def handle(query, arrival):
            wire = await Upstreams(0.4).relay(query, arrival.by_tcp, [self.knot])
            response = dns.message.from_wire(wire, keyring=False)
            asked.append(question_of(response))
            return meddle(response) or response.to_wire()

        return handle

    async def exchange(self, wire):
        async with (
            serving(self.service, self.path(self.over_apna, self.asked)),
            serving(self.forwarder, self.path(self.upstream, self.in_clear)),
        ):
            arrival = QueryInfo(False, (LOCAL, 1), LOCAL, 0)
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
    assert list(map(machine.reaches, names)) == [NOT_SIGNED, NOT_SIGNED]
    machine.upstream = forging("plain.edwards.test.")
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
    assert machine.reaches("outward.nsec.test") == NOT_SIGNED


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
        machine.lookup.resolver = LOCAL, free_port()
    machine.upstream = forging()
    assert machine.reaches("shop.nsec.test") == "www.nsec.test"
    assert "the DNS service" in machine.reaches("link1.nsec.test")


def test_an_old_alias_is_not_followed_while_the_service_answers_with_failures(machine):
    """Or a zone that stalls could make each host call what that host was last given."""
    known = {"shop": "www.nsec.test", "plain": PLAIN}
    for machine.ahead in (0, 100):
        assert {name: machine.reaches(f"{name}.nsec.test") for name in known} == known
        machine.over_apna, known["shop"] = failing, "the DNS service answers SERVFAIL"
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


def in_clear_or_not(machine, *question, **options):
    reply = machine.ask(*question, **options)
    return [it.to_text().split(" IN ")[1] for it in reply.answer], machine.in_clear


@pytest.mark.parametrize("zone", SIGNED)
@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("www", "MX", ["MX 10 mail.example."]),
        ("www", "TXT", []),
        ("www", "ANY", []),
        ("www", "DS", []),
        ("shop", "MX", ["MX 10 mail.example."]),
        ("shop", "CNAME", ["CNAME www.{}."]),
        ("_443._tcp.www", "TXT", ['TXT "below"']),
        ("far.below.www", "A", [f"A {PLAIN}"]),
        ("nothing.www", "A", []),
        ("www", "HTTPS", ['HTTPS 1 . alpn="h2"']),
        ("_8443._https.www", "HTTPS", ["HTTPS 1 www.{}."]),
        # Its CNAME would lead a program, or a cache, to its ordinary address.
        ("hosted", "CNAME", []),
        ("hosted", "TXT", ['TXT "of the target"']),
    ],
)
def test_all_about_an_apna_name_or_under_it_is_asked_over_apna(machine, zone, name, kind, expected):
    expected = [it.format(zone) for it in expected]
    assert in_clear_or_not(machine, f"{name}.{zone}", kind) == (expected, [])


def test_what_is_asked_over_apna_is_validated(machine):
    def forge(response):
        if question_of(response).endswith("MX"):
            response.answer[0] = dns.rrset.from_text("www.nsec.test.", 60, "IN", "MX", "1 evil.")

    reply = machine.ask("www.nsec.test", "MX", want_dnssec=True)
    assert ([it.rdtype.name for it in reply.answer], bool(reply.flags & dns.flags.AD)) == (
        ["MX", "RRSIG"],
        True,
    )
    machine.over_apna = forge
    reply = machine.ask("www.nsec.test", "MX")
    assert (reply.rcode(), reply.answer, machine.in_clear) == (Rcode.SERVFAIL, [], [])
    assert "bogus" in machine.failures[-1]


def test_a_record_that_is_refused_still_hides_its_name_and_lets_its_mail_through(machine):
    assert machine.reaches("garbled.nsec.test") == "its record holds no certificate"
    for name, kind in (("garbled", "MX"), ("_25._tcp.garbled", "TLSA"), ("_a._b.www.open", "SRV")):
        reply = machine.ask(f"{name}.nsec.test", kind)
        assert (reply.rcode() in (Rcode.NOERROR, Rcode.NXDOMAIN), machine.in_clear) == (True, [])


def test_a_mapped_name_and_all_under_it_stay_hidden_and_it_exists(machine):
    for name in ("mine.nsec.test", "nas.lan"):
        asyncio.run(machine.names.add(name, GENUINE))
        assert machine.ask(name, "MX").rcode() == Rcode.NOERROR
        machine.ask(f"_443._tcp.{name}", "TLSA")
    assert machine.in_clear == []
    assert [it for it in machine.asked if ".lan." in it] == []


@pytest.mark.parametrize("flags", [0, dns.flags.RD])
def test_no_section_or_hint_of_an_ordinary_answer_has_an_apna_names_address(machine, flags):
    def rrset(name, kind, *values):
        return dns.rrset.from_text(f"{name}.nsec.test.", 60, "IN", kind, *values)

    def stuff(response):
        hints = f"ipv4hint={FORGED} ipv6hint=2001:db8::1"
        bindings = (
            f"1 www.nsec.test. {hints}",
            f"2 www.nsec.test. mandatory=ipv4hint {hints}",
            f"3 . ipv4hint={PLAIN}",
        )
        response.answer = [rrset("plain", "HTTPS", *bindings), rrset("www", "A", FORGED)]
        response.authority = [rrset("www", "AAAA", "2001:db8::1")]
        response.additional = [rrset("www", "A", FORGED), rrset("typeless", "A", PLAIN)]

    machine.upstream = stuff
    reply = machine.ask("plain.nsec.test", "HTTPS", flags=flags)
    (bindings,) = reply.answer
    assert sorted(map(str, bindings)) == ["1 www.nsec.test.", f'3 . ipv4hint="{PLAIN}"']
    # A recursive server needs its glue, and a stub does not wait for that to be checked.
    assert (reply.authority, reply.additional) == (
        [],
        [rrset("typeless", "A", PLAIN)] * (not flags),
    )


def test_an_answer_that_cannot_be_read_is_not_passed_on(machine):
    machine.upstream = lambda response: response.to_wire()[:-1]
    assert machine.ask("plain.nsec.test", "A").rcode() == Rcode.SERVFAIL


@pytest.mark.parametrize("trouble", ["SERVFAIL", "REFUSED", "silence", "a loop"])
def test_trouble_with_the_record_of_an_unsigned_name_breaks_no_site(machine, monkeypatch, trouble):
    def meddle(response):
        if question_of(response) != "_apna.plain.open.nsec.test. TXT":
            return None
        if trouble == "silence":
            return b"not an answer"
        if trouble == "a loop":
            name = response.question[0].name
            response.answer = [dns.rrset.from_text(name, 60, "IN", "CNAME", str(name))]
        return response.set_rcode(Rcode.NOERROR if trouble == "a loop" else Rcode[trouble])

    monkeypatch.setattr(records, "UNSIGNED_TIMEOUT", 0.2)
    machine.over_apna = meddle
    assert machine.reaches("plain.open.nsec.test") == PLAIN


def test_a_reverse_look_up_needs_no_dns_service(machine):
    machine.over_apna = failing
    machine.ask("2.2.0.192.in-addr.arpa", "PTR")
    assert (machine.asked, machine.in_clear) == ([], ["2.2.0.192.in-addr.arpa. PTR"])


def test_after_a_refusal_an_asker_that_we_cannot_see_does_not_search_on_in_clear(machine):
    assert "bogus" in machine.reaches("www.bogus.test")
    for domain in ("lan", "tame.nsec.test"):
        assert machine.ask(f"www.bogus.test.{domain}", "A").rcode() == Rcode.NXDOMAIN
    assert machine.in_clear == []


def test_a_single_label_that_failed_does_not_hold_back_its_local_name(machine):
    machine.over_apna = failing
    machine.ask("printer", "A")
    machine.ask("printer.lan", "A")
    assert machine.in_clear[-1:] == ["printer.lan. A"]


def test_an_answer_that_is_too_long_for_the_asker_is_truncated(machine):
    assert machine.ask("long.www.nsec.test", "TXT").flags & dns.flags.TC
    assert machine.ask("long.www.nsec.test", "TXT", use_edns=0).answer
