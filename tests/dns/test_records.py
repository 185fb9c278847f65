"""Looking records up and updating them, against a real server."""

import asyncio
import random
from itertools import pairwise

import dns.message
import dns.name
import dns.rcode
import dns.rrset
import dns.tsig
import pytest

from apnactl.dns import records, transport
from apnactl.dns.server import serving
from apnactl.dns.upstreams import Upstreams
from apnactl.errors import UserError
from apnactl.runtime.config import ListenAddress
from tests.dns.zones import CERTIFICATES, GENUINE, LOCAL, OTHER, SECRET, Host, free_port

UNSIGNED = "its record is unsigned"
NO_RECORD = []
CHAINS = ["nsec.test", "hashed.test"]
LONGEST = ".".join(["x" * 60] * 4) + ".nsec.test"
NAMES = {
    "www": [GENUINE],
    "WwW": [GENUINE],
    "deep.below.empty": [GENUINE],
    "own.wild": [OTHER],
    "alias": [GENUINE],
    "abroad": [GENUINE],
    "www.moved": [GENUINE],
    "deep.below.empty.moved": [GENUINE],
    **dict.fromkeys(["plain", "missing", "far.below.missing", "typeless", "foreign"], NO_RECORD),
    **dict.fromkeys(["empty", "below.empty", "hollow", "any.tame", "any.astray"], NO_RECORD),
    **dict.fromkeys(["nickname", "dangling", "plain.moved", "gone.moved", "plain.open"], NO_RECORD),
    "y" * 60 + ".swollen": NO_RECORD,
    "www.open": UNSIGNED,
    "alias.open": UNSIGNED,
    "abroad.open": UNSIGNED,
    "leaving": UNSIGNED,
    "garbled": "its record holds no certificate",
    "loop": "its record is behind too many aliases",
}


def strip(*kinds):
    def change(response):
        for section in (response.answer, response.authority):
            section[:] = [it for it in section if it.rdtype.name not in kinds]

    return change


def replay(*sources, owner=None):
    """Puts the records of other responses in place of the true ones."""

    def change(response):
        response.answer = [it for source in sources for it in source.answer]
        response.authority = [it for source in sources for it in source.authority]
        for rrset in response.answer if owner else ():
            rrset.name = dns.name.from_text(owner)

    return change


def unproven(name, kind="TXT"):
    return f"bogus: nothing proves that {name}. has no {kind} record"


@pytest.mark.parametrize("zone", [*CHAINS, "optout.test", "compact.test"])
def test_every_kind_of_name_has_its_outcome_under_every_kind_of_denial(zones, zone):
    assert {name: Host(zones).outcome(f"{name}.{zone}") for name in NAMES} == NAMES
    remembering = Host(zones)
    assert {name: remembering.outcome(f"{name}.{zone}") for name in NAMES} == NAMES


@pytest.mark.parametrize("name", ["any.wild", "two.labels.wild", "any.aliases"])
def test_a_wildcard_is_signed_unless_its_zone_opts_out(host, name):
    outcomes = [host.outcome(f"{name}.{it}.test") for it in ("nsec", "hashed", "compact", "optout")]
    assert outcomes == [[GENUINE], [GENUINE], [GENUINE], UNSIGNED]


@pytest.mark.parametrize(
    ("name", "outcome"),
    [
        ("www.test", [GENUINE]),
        ("www.rsa.test", [GENUINE]),
        ("www.edwards.test", [GENUINE]),
        ("www.sha1.test", [GENUINE]),
        ("www.crowded.test", [GENUINE]),
        ("nsec.test", []),
        (LONGEST, []),
        ("www.island.test", UNSIGNED),
        ("www.future.test", UNSIGNED),
        ("plain.future.test", []),
        ("www.elsewhere", UNSIGNED),
        ("plain.elsewhere", []),
        ("www.unserved", []),
        ("plain.bogus.test", "bogus: no key of the zone bogus.test. matches its DS record"),
        ("www.downgrade.test", "bogus: no key of the zone downgrade.test. matches its DS record"),
        (
            "www.costly.test",
            unproven("www.costly.test", "DS") + ", as its zone has too many NSEC3 iterations",
        ),
    ],
)
def test_trust_follows_the_delegations(host, name, outcome):
    assert host.outcome(name) == outcome


def test_only_the_closest_anchor_counts(zones):
    wrong, island = f"test. DS {zones.ds('nsec.test')}", f"island.test {zones.ds('island.test')}"
    host = Host(zones, wrong, island)
    assert host.outcome("plain.test") == "bogus: no key of the zone test. matches its DS record"
    assert host.outcome("www.island.test") == [GENUINE]
    assert Host(zones, wrong, zones.anchor).outcome("www.test") == [GENUINE]


@pytest.mark.parametrize("zone", [*CHAINS, "optout.test", "compact.test"])
def test_whatever_is_stripped_is_missed(zones, zone):
    www, unsigned = (
        f"_apna.www.{zone}",
        "bogus: the {} record of {}. has no signature of the zone {}.",
    )
    for question, kinds, outcome in [
        (f"{www}. TXT", ["TXT"], unproven(www)),
        (f"{www}. TXT", ["TXT", "RRSIG"], unproven(www)),
        (f"{www}. TXT", ["RRSIG"], unsigned.format("TXT", www, zone)),
        (f"{zone}. DS", ["DS"], unproven(zone, "DS")),
        (f"{zone}. DS", ["RRSIG"], unsigned.format("DS", zone, "test")),
        (f"{zone}. DNSKEY", ["RRSIG"], unsigned.format("DNSKEY", zone, zone)),
        (f"{zone}. DNSKEY", ["DNSKEY"], f"bogus: the zone {zone}. has no keys, or too many"),
        (f"www.{zone}. DS", ["RRSIG"], unproven(f"www.{zone}", "DS")),
        (f"www.{zone}. DS", ["NSEC", "NSEC3"], unproven(f"www.{zone}", "DS")),
    ]:
        host = Host(zones)
        host.on(question, strip(*kinds))
        assert host.outcome(f"www.{zone}") == outcome


@pytest.mark.parametrize(
    ("name", "owner", "kind", "value"),
    [
        ("www", "_apna.www", "TXT", f'"{OTHER.to_text()}"'),
        ("alias", "_apna.alias", "CNAME", "gone.test."),
        ("www.moved", "moved", "DNAME", "elsewhere."),
    ],
    ids=["TXT", "CNAME", "DNAME"],
)
def test_an_altered_record_is_refused(host, name, owner, kind, value):
    def alter(response):
        response.answer[0] = dns.rrset.from_text(f"{owner}.test.", 60, "IN", kind, value)

    host.on(f"_apna.{name}.test. TXT", alter)
    expected = f"bogus: the signature of the {kind} record of {owner}.test. is wrong"
    assert host.outcome(f"{name}.test") == expected


def test_the_unsigned_alias_beside_a_dname_is_not_believed(host):
    def alter(response):
        strip("CNAME")(response)
        name = response.question[0].name
        response.answer.append(dns.rrset.from_text(name, 60, "IN", "CNAME", "gone.test."))

    host.on("_apna.www.moved.test. TXT", alter)
    assert host.outcome("www.moved.test") == [GENUINE]


@pytest.mark.parametrize("zone", [*CHAINS, "optout.test"])
def test_no_true_denial_hides_a_record(zones, zone):
    others = ["missing", "_apna.www", "www", "zzz", "empty", "x.tame", "open", "moved", "*.wild"]
    denials = [zones.ask(f"{name}.{zone}", "DS") for name in others]
    of_the_parent = zones.ask(zone.replace(".", "a."), "DS")  # its NSEC spans the whole zone
    targets = ["www", "alias", "deep.below.empty", "own.wild", "www.moved"]
    host = Host(zones)
    for name in [f"{it}.{zone}" for it in targets + ["any.wild"] * (zone in CHAINS)]:
        for sources in [*pairwise(denials), [zones.ask(zone, "MX")], [of_the_parent]]:
            host.on(f"_apna.{name}. TXT", replay(*sources))
            assert host.outcome(name) == unproven(f"_apna.{name}")


@pytest.mark.parametrize("other", ["island.test", "nsec.test", "missing.test", "nsea.test"])
def test_no_true_denial_makes_a_signed_zone_unsigned(host, zones, other):
    host.on("nsec.test. DS", replay(zones.ask(other, "MX" if other == "nsec.test" else "DS")))
    assert host.outcome("www.nsec.test") == unproven("nsec.test", "DS")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("name", "other"), [("nsed.test", "nsec.test"), ("nsec.test", "nsed.test")]
)
def test_the_two_nsec_records_at_a_cut_are_kept_apart(host, zones, name, other, order):
    """Each zone denies with its NSEC at `nsec.test`. After an alias, a resolver sends both."""
    denials = [zones.ask(f"_apna.{it}", "TXT") for it in (name, other)]
    host.on(f"_apna.{name}. TXT", replay(*denials[::order]))
    assert host.outcome(name) == NO_RECORD


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("name", "kind"), [("nsec.test", "DS"), ("_apna.www.nsec.test", "TXT")])
def test_neither_nsec_at_a_cut_speaks_for_the_other_zone(host, zones, name, kind, order):
    denials = [zones.ask("nsed.test", "DS"), zones.ask("nsec.test", "TXT")]
    host.on(f"{name}. {kind}", replay(*denials[::order]))
    assert host.outcome("www.nsec.test") == unproven(name, kind)


@pytest.mark.parametrize("place", [0, 99])
def test_a_forged_nsec_gains_nothing_from_the_true_one_beside_it(host, zones, place):
    denial = zones.ask("nsed.test", "DS")
    denial.authority.insert(place, dns.rrset.from_text("nsec.test.", 60, "IN", "NSEC", "test. NS"))
    host.on("nsec.test. DS", replay(denial))
    wrong = "bogus: the signature of the NSEC record of nsec.test. is wrong"
    assert host.outcome("www.nsec.test") in (wrong, unproven("nsec.test", "DS"))


@pytest.mark.parametrize("zone", CHAINS)
@pytest.mark.parametrize("source", ["wild", "aliases"])
def test_a_wildcard_needs_its_proof(host, zones, zone, source):
    owner = f"_apna.any.{source}.{zone}."
    host.on(f"{owner} TXT", strip("NSEC", "NSEC3"))
    expected = f"bogus: a wildcard answers for {owner} with no proof that it may"
    assert host.outcome(f"any.{source}.{zone}") == expected


@pytest.mark.parametrize("zone", CHAINS)
def test_a_wildcard_cannot_stand_in_for_a_name_with_its_own_record(host, zones, zone):
    owner = f"_apna.own.wild.{zone}."
    host.on(f"{owner} TXT", replay(zones.ask(f"_apna.any.wild.{zone}", "TXT"), owner=owner))
    expected = f"bogus: a wildcard answers for {owner} with no proof that it may"
    assert host.outcome(f"own.wild.{zone}") == expected


def test_the_nsec_of_a_wildcard_cannot_be_given_another_owner(host, zones):
    denial, owner = zones.ask("*.tame.nsec.test", "TXT"), "_apna.any.tame.nsec.test"
    for rrset in denial.authority:
        rrset.name = dns.name.from_text(owner)
    host.on(f"{owner}. TXT", replay(denial))
    assert host.outcome("any.tame.nsec.test") == unproven(owner)


@pytest.mark.parametrize(("days", "flaw"), [(15, "has expired"), (-1, "is not valid yet")])
def test_a_signature_holds_only_in_its_time(host, days, flaw):
    host.ahead = days * 86400
    assert host.outcome("www.test") == f"bogus: the signature of the DNSKEY record of test. {flaw}"


def test_keys_are_remembered_for_as_long_as_was_signed(host):
    def prolong(response):
        for rrset in response.answer:
            rrset.ttl = 10**6

    host.meddle, counts = prolong, []
    for host.ahead in (0, 59, 60):
        host.asked.clear()
        assert host.look_up("www.nsec.test") == ([GENUINE], 60)
        counts.append(len(host.asked))
    assert counts == [6, 1, 6]
    assert host.look_up("alias.nsec.test") == ([GENUINE], 7)


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda it: it.set_rcode(dns.rcode.SERVFAIL), "answers SERVFAIL"),
        (lambda it: it.question.clear(), "answers another question"),
        (lambda it: b"\0", f"gives an answer that is unusable ({dns.message.ShortHeader()})"),
    ],
)
def test_a_failure_is_not_taken_for_absence(host, change, why):
    host.on("_apna.plain.test. TXT", change)
    with pytest.raises(records.UnansweredError) as raised:
        host.look_up("plain.test")
    assert raised.value.cause == f"the DNS service {why}"


@pytest.mark.parametrize("name", ["any.wild.hashed.test", "www.moved.nsec.test"])
def test_damaged_answers_give_the_record_or_a_reason(host, name):
    chance = random.Random(name)

    def damage(response):
        wire = bytearray(response.to_wire())
        if chance.random() < 0.4:
            wire[chance.randrange(len(wire))] = chance.randrange(256)
        return bytes(wire)

    host.meddle = damage
    for _ in range(100):
        outcome = host.outcome(name)
        assert outcome == [GENUINE] or isinstance(outcome, str)


def test_an_update_adds_replaces_and_removes(host):
    for certificates in ([GENUINE], [OTHER], []):
        host.publish("new.hashed.test", certificates, "hashed.test")
        assert host.outcome("new.hashed.test") == certificates


def test_the_apex_is_no_cut(host):
    host.publish("edwards.test", [GENUINE], "EDWARDS.test.")
    assert host.outcome("edwards.test") == [GENUINE]


def test_a_record_that_a_cut_hides_can_be_removed(host):
    host.publish("www.nsec.test", [], "test")
    assert host.outcome("www.nsec.test") == [GENUINE]


def test_an_update_goes_by_tcp_alone(host, zones):
    address, ways = (LOCAL, free_port()), []

    async def relay(query, arrival):
        ways.append(arrival.by_tcp)
        return await Upstreams(0.4).relay(query, arrival.by_tcp, [(LOCAL, zones.port)])

    async def publish():
        async with serving(ListenAddress("{}:{}".format(*address)), relay):
            with transport.Client(address) as client:
                owner, texts = (
                    records.owner_of("two.rsa.test"),
                    [GENUINE.to_text(), OTHER.to_text()],
                )
                await records.replace(owner, texts, "rsa.test", zones.key, client)

    asyncio.run(publish())
    assert (ways, host.outcome("two.rsa.test")) == ([True], [GENUINE, OTHER])


def test_a_large_record_comes_by_tcp_with_the_latest_to_expire_first(host):
    host.publish("large.rsa.test", reversed(CERTIFICATES), "rsa.test")
    assert host.outcome("large.rsa.test") == CERTIFICATES
    offered_for_udp, size = host.asked[-1]
    assert offered_for_udp == 1232 < size


@pytest.mark.parametrize(
    ("key", "why"),
    [
        (dns.tsig.Key("update", b"wrong"), dns.tsig.PeerBadSignature()),
        (dns.tsig.Key("stranger", SECRET), dns.tsig.PeerBadKey()),
    ],
)
def test_an_update_with_the_wrong_key_changes_nothing(host, key, why):
    with pytest.raises(UserError) as raised:
        host.publish("www.test", [OTHER], "test", key)
    unusable = f"the DNS service gives an answer that is unusable ({why})"
    assert raised.value.cause == f"the update of www.test failed: {unusable}"
    assert host.outcome("www.test") == [GENUINE]


@pytest.mark.parametrize(
    ("name", "zone", "cause"),
    [
        ("www.elsewhere", "test", "the update of www.elsewhere got NOTZONE"),
        *(
            (name, "test", f"_apna.{name}. is an alias, or in a zone that test delegates")
            for name in ("alias.test", "nsec.test", "new.nsec.test", "far.below.nsec.test")
        ),
        (LONGEST, "nsec.test", f"{LONGEST} cannot have a record in DNS"),
    ],
)
def test_an_update_that_cannot_work_says_why(host, name, zone, cause):
    with pytest.raises(UserError) as raised:
        host.publish(name, [OTHER], zone)
    assert raised.value.cause == cause


@pytest.mark.parametrize(("rcode", "named"), [(5, "REFUSED"), (15, "15")])
def test_an_as_that_relays_no_updates_is_named_as_a_cause(host, rcode, named):
    host.meddle = lambda it: transport.failure(it.id.to_bytes(2) + it.flags.to_bytes(2), rcode)
    with pytest.raises(UserError, match=f"DNS service answers {named}.*the AS relays updates"):
        host.publish("new.test", [], "test")


def test_success_is_believed_only_if_it_is_signed(host):
    host.meddle = lambda it: it.id.to_bytes(2) + it.flags.to_bytes(2) + bytes(8)
    with pytest.raises(UserError) as raised:
        host.publish("new.test", [], "test")
    assert raised.value.cause == (
        "the update of new.test failed: the DNS service gives an answer that is unusable"
        " (response requires a TSIG but does not have one)"
    )


@pytest.mark.parametrize(
    "text",
    [
        "",
        f"update:{SECRET}",
        "hmac-sha256:update:",
        "hmac-sha256:update:not base64",
        f"hmac-sha256:a..b:{SECRET}",
        f"hmac-unknown:update:{SECRET}",
        f"gss-tsig:update:{SECRET}",
    ],
)
def test_a_malformed_key_file_is_refused_without_being_shown(tmp_path, text):
    (path := tmp_path / "key").touch(0o600)
    path.write_text(text)
    with pytest.raises(UserError) as raised:
        records.read_key(path)
    assert raised.value.cause == f"{path} holds no TSIG key"


@pytest.mark.parametrize("algorithm", ["hmac-md5", "HMAC-MD5.SIG-ALG.REG.INT"])
def test_an_md5_key_is_refused(tmp_path, algorithm):
    (path := tmp_path / "key").touch(0o600)
    path.write_text(f"{algorithm}:update:{SECRET}")
    with pytest.raises(UserError) as raised:
        records.read_key(path)
    assert raised.value.cause == f"{path} holds an HMAC-MD5 key, which is too weak"


def test_a_key_file_that_cannot_be_read_is_reported(tmp_path):
    with pytest.raises(UserError) as raised:
        records.read_key(tmp_path)
    assert raised.value.cause == f"cannot read {tmp_path}: Is a directory"
