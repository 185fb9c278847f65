import asyncio
from types import SimpleNamespace

import pytest

from apnactl.control.aa import agent
from apnactl.control.as_provider import AsProvider
from apnactl.control.keys import ephid_keys
from apnactl.control.keys.authority import own_descriptor
from apnactl.control.peers import trust
from apnactl.control.service_host import ServiceHost
from apnactl.control.subscribers import hosts
from apnactl.crypto.ephid import Contents, EphidCipher, Kind
from apnactl.crypto.mac import HostKeys
from apnactl.crypto.primitives import SignatureKey
from apnactl.errors import ProtocolError, UserError
from apnactl.store.records import Authority, BlockedPair, EphidKey, Host, Peer, Revocation, Standing
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.transport.identity import Credential, Sender
from apnactl.wire.certificate import Certificate
from apnactl.wire.control import Notice, RetryReason, Status
from apnactl.wire.frames import Frame, FrameType
from apnactl.wire.icmp import Icmp, IcmpType
from apnactl.wire.packet import Address
from apnactl.wire.shutoff import ANY_EPHID, AaOp
from tests.support.memory import EPOCH, Certifier
from tests.support.shutoff_scenario import ShutoffScenario

DONE, REFUSED, TRY_LATER = Status.DONE, Status.REFUSED, Status.TRY_LATER


def replies(s, frame, has_session=True):
    sent, session = [], SimpleNamespace(peer_address=s.caller)
    connection = SimpleNamespace(
        session=session if has_session else None,
        ended=False,
        send=lambda reply, now: sent.append(reply),
    )
    s.isp.run(s.isp.aa.frame_received, connection, frame, s.isp.now)
    return sent


def test_only_a_whole_request_in_a_session_is_answered_and_only_so_often(s):
    unknown = Frame(FrameType.REQUEST, 99, b"abcd")
    assert replies(s, Frame(FrameType.REPLY, 99, b"abcd")) == []
    assert replies(s, Frame(FrameType.REQUEST, 99, b"abc")) == []
    assert replies(s, unknown, has_session=False) == []
    for _ in range(agent.REQUESTS_PER_EPHID[1]):
        assert replies(s, unknown) == [Frame(FrameType.REPLY, Status.UNKNOWN_OP, b"abcd")]
    with pytest.raises(ProtocolError, match="rate limit"):
        replies(s, unknown)


def test_a_shutoff_is_acknowledged_only_once_every_router_has_it(s):
    request = Frame(FrameType.REQUEST, AaOp.SHUTOFF, b"abcd" + s.request().encode())
    late = Frame(FrameType.REPLY, TRY_LATER, b"abcd" + bytes([RetryReason.ROUTERS]))
    for have_followed, expected in ((False, late), (True, Frame(FrameType.REPLY, DONE, b"abcd"))):
        s.isp.provider.machine.others_have_followed = lambda _, it=have_followed: asyncio.sleep(
            0, it
        )
        assert replies(s, request) == [expected]


def test_a_shutoff_of_a_retired_hid_waits_for_the_agents_own_router(s):
    request, asked = s.request(), []
    hosts.retire(s.isp.store, s.alice.hid, EPOCH)
    s.isp.provider.sync_maps = asked.append
    assert (s.send(request), len(asked)) == (DONE, 1)


def test_the_services_report_a_key_that_a_router_lacks_and_renew_once_it_has_it(isp):
    ephid_keys.rotate(isp.store, EPOCH)
    provider = AsProvider(isp.store, isp.provider.writer, 1024, bool, isp.provider.machine)
    services, later = ServiceHost(provider), EPOCH + isp.store.policy.longest_lifetime
    provider.machine.others_have = lambda key: False
    with pytest.raises(UserError, match="lacks the new EphID key"):
        isp.run(services.renew, later)
    provider.machine.others_have = lambda key: True
    isp.run(services.renew, later)
    assert services.identity("aa").certificate.expires > later


def test_requests_that_come_together_keep_to_the_quota_of_pairs(s):
    s.isp.apply("quotas.blocked_pairs = 2")
    (server,) = s.alice.issue(Kind.SERVE)
    clients = [s.abroad.credential(Kind.DATA) for _ in range(5)]
    requests = [s.request(s.evidence(server.sender, it), it).encode() for it in clients]

    async def together():
        handle = s.isp.aa.handle
        return await asyncio.gather(
            *(handle(AaOp.SHUTOFF, it, s.caller, s.isp.now) for it in requests)
        )

    assert [status for status, _ in s.isp.run(together)] == [DONE] * 2 + [TRY_LATER] * 3


def test_the_recipient_has_the_ephid_revoked_and_the_sender_is_told_once(s):
    assert s.send() == s.send() == DONE
    assert s.revoked == [s.source.address.ephid]
    notice = s.alice.read()
    assert Notice.decode(notice.body) == (1, s.revoked[0], s.victim.certificate.address, b"")
    assert s.isp.sent == []


@pytest.mark.parametrize("has_left", [False, True])
def test_evidence_is_held_to_umac_if_that_is_what_the_host_was_given(isp, has_left):
    isp.apply('packet_mac = "umac"')
    s = ShutoffScenario(isp)
    evidence = s.evidence()
    under_siphash = s.evidence(Sender(s.source.address, HostKeys.derive(s.alice.grant.k_ha).mac))
    if has_left:
        s.alice.bootstrap(wants_new_hid=True)
    for forged in (under_siphash, evidence._replace(payload=b"invented")):
        assert s.send(s.request(forged)) == REFUSED
    assert s.send(s.request(evidence)) == DONE


def test_the_recipients_aa_may_ask_too(s):
    assert s.send(s.request(signer=s.abroad.aa)) == DONE
    assert s.revoked == [s.source.address.ephid]


def test_it_is_on_disk_before_the_router_is_asked(s):
    seen = []

    def has_room(record):
        other_process = Store(SqliteEngine(s.isp.path), bytes(32))
        seen.append(other_process.get(Revocation, s.source.address.ephid))
        other_process.close()
        return True

    s.isp.has_room = has_room
    assert s.send() == DONE
    assert seen[0].ephid == s.source.address.ephid


def test_a_notice_is_sent_three_times_or_until_it_is_answered(s):
    s.send()
    for _ in range(5):
        s.isp.ms.link.repeat_notices(s.isp.now)
    assert len(s.isp.sent) == 3
    s.isp.sent.clear()
    s.send(s.request(s.evidence(s.alice.issue()[0].sender)))
    s.alice.tell(s.alice.read().reply(DONE, 0))
    s.isp.ms.link.repeat_notices(s.isp.now)
    assert s.isp.sent == []


def to_someone_of(s, certifier, **options):
    victim = certifier.credential(Kind.SERVE, **options)
    return s.request(s.evidence(to=victim), victim)


def by_another_trusted_aa(s):
    third = Certifier(3)
    trust.trust(s.isp.store, third.descriptor, EPOCH)
    return s.request(signer=third.aa)


def from_a_kind(s, kind, expires=EPOCH + 900):
    ephid = s.isp.provider.issuer.ephid(kind, s.alice.hid, expires)
    return s.request(s.evidence(s.forged_by_alice(ephid)))


def redirected(s):
    bystander = s.abroad.credential(Kind.DATA)
    return s.request(s.evidence()._replace(destination=bystander.certificate.address), bystander)


def claiming_another_aid(s):
    sender = s.forged_by_alice(s.source.address.ephid)
    sender.address = sender.address._replace(aid=2)
    return s.request(s.evidence(sender))


def from_ephid(s, ephid):
    return s.request(s.evidence(s.forged_by_alice(ephid)))


def with_iv_zero(s):
    cipher = EphidCipher(s.isp.store.get(EphidKey, 0).k_a, 0)
    return from_ephid(s, cipher.seal(Contents(Kind.DATA, s.alice.hid, EPOCH + 900), 0))


def under_changed_keys(s, descriptor_ends=EPOCH + 9, **key_set):
    known = s.abroad.descriptor
    changed = known._replace(
        not_after=descriptor_ends, key_sets=(known.key_sets[0]._replace(**key_set),)
    )
    s.isp.store.put(Peer(2, changed.signed_by(SignatureKey.generate()).encoded))
    return s.request()


def certified_by_us_for_another_as(s):
    ours = SignatureKey(s.isp.store.get(Authority).key_sets[0].signing)
    keys, address = s.victim.keys, Address(3, b"v" * 16)
    victim = Credential(
        Certificate.issue(ours, 0, Kind.DATA, address, EPOCH + 9, keys.public), keys
    )
    return s.request(s.evidence(to=victim), victim)


def with_a_certificate_of_version_2(s):
    body = b"\2" + s.victim.certificate.encoded[1:108]
    certificate = s.victim.certificate._replace(encoded=body + s.abroad.signer.sign("cert", body))
    return s.request(signer=Credential(certificate, s.victim.keys))


USELESS = {
    "a bystander who saw the packet": lambda s: s.request(signer=s.abroad.credential(Kind.DATA)),
    "one who shows the victim's certificate": lambda s: s.request(
        signer=Credential(s.victim.certificate, s.abroad.credential(Kind.DATA).keys)
    ),
    "one who redirects the packet to himself": redirected,
    "another AS's AA": by_another_trusted_aa,
    "a forged certificate": lambda s: to_someone_of(s, Certifier(2)),
    "an AS that is not trusted": lambda s: to_someone_of(s, Certifier(3)),
    "an expired certificate": lambda s: to_someone_of(s, s.abroad, lifetime=0),
    "an altered payload": lambda s: s.request(s.evidence()._replace(payload=b"far worse")),
    "a refreshed time": lambda s: s.request(s.evidence(at=-700)._replace(time=EPOCH)),
    "old evidence": lambda s: s.request(s.evidence(at=-601)),
    "evidence from the future": lambda s: s.request(s.evidence(at=9)),
    "a packet of another AS": claiming_another_aid,
    "a stolen EphID": lambda s: s.request(s.evidence(Sender(s.source.address, bytes(16)))),
    "a guessed EphID": lambda s: s.request(s.evidence(s.forged_by_alice(b"\1" * 16))),
    "a receive-only EphID": lambda s: from_a_kind(s, Kind.RECEIVE),
    "a control EphID": lambda s: from_a_kind(s, Kind.CONTROL),
    "an EphID that had expired": lambda s: from_a_kind(s, Kind.DATA, expires=EPOCH),
    "an EphID with another tag": lambda s: from_ephid(s, s.source.address.ephid[:12] + b"none"),
    "an EphID whose IV is 0": with_iv_zero,
    "an HID that nobody has": lambda s: from_ephid(
        s, s.isp.provider.issuer.ephid(Kind.DATA, s.alice.hid ^ 1 << 27, EPOCH + 900)
    ),
    "an expired descriptor": lambda s: under_changed_keys(s, descriptor_ends=EPOCH),
    "an expired key set": lambda s: under_changed_keys(s, not_after=EPOCH),
    "a key set with another id": lambda s: under_changed_keys(s, id=1),
    "our signature on another AS's certificate": certified_by_us_for_another_as,
    "a certificate of an unknown version": with_a_certificate_of_version_2,
    "a request that is cut short": lambda s: s.request().encode()[:-1],
}


@pytest.mark.parametrize("name", USELESS)
def test_what_achieves_nothing(s, name):
    assert s.send(USELESS[name](s)) == REFUSED
    assert (s.revoked, s.isp.sent) == ([], [])
    assert s.isp.store.count(BlockedPair) == s.isp.store.count(Standing) == 0


@pytest.mark.parametrize("at", [-600, 8])
def test_the_edges_of_the_evidence_window(s, at):
    assert s.send(s.request(s.evidence(at=at))) == DONE


def test_the_answer_is_the_same_for_an_ephid_that_has_expired_or_whose_hid_is_gone(s):
    s.isp.time = 899
    request = s.request()
    s.isp.time = 901
    assert s.send(request) == DONE
    request = s.request(s.evidence(s.alice.issue()[0].sender))
    s.alice.bootstrap(wants_new_hid=True)
    assert s.send(request) == DONE
    assert s.revoked == []


def test_one_who_keeps_failing_is_slowed_and_costs_his_as_nothing(s):
    statuses = [s.send(b"junk") for _ in range(2 * agent.REQUESTS_PER_AID[1])]
    assert statuses[:6] == [REFUSED] * 5 + [TRY_LATER]
    assert s.send(caller=Address(2, b"h" * 16)) == DONE


def test_one_as_cannot_use_up_anothers_share(s):
    def ask(aid):
        return s.ask(AaOp.DESCRIPTOR, caller=Address(aid, bytes(16)))

    answers = [ask(3) for _ in range(agent.REQUESTS_PER_AID[1] + 1)]
    assert answers[-1] == (TRY_LATER, bytes([RetryReason.BUSY]))
    assert ask(2) == (DONE, own_descriptor(s.isp.store).encoded)


def test_a_server_is_blocked_only_towards_who_asks_and_only_so_often(s):
    s.isp.apply("quotas.blocked_pairs = 2")
    (server,) = s.alice.issue(Kind.SERVE)
    clients = [s.abroad.credential(Kind.DATA) for _ in range(3)]
    requests = [s.request(s.evidence(server.sender, client), client) for client in clients]
    assert list(map(s.send, [*requests, requests[0]])) == [DONE, DONE, TRY_LATER, DONE]

    assert s.send(s.request(s.evidence(server.sender, clients[2]), s.abroad.aa)) == DONE
    assert s.send(requests[2]) == DONE
    blocked = {pair.peer_ephid for pair in s.isp.store.scan(BlockedPair)}
    assert blocked == {ANY_EPHID, *(client.certificate.address.ephid for client in clients[:2])}
    assert s.revoked == []


def test_a_service_is_blocked_like_a_server_and_earns_no_strike(s):
    assert s.send(from_a_kind(s, Kind.SERVICE)) == DONE
    assert (s.isp.store.count(BlockedPair), s.isp.store.count(Standing), s.revoked) == (1, 0, [])


def test_one_as_has_only_so_many_one_time_ephids_of_a_host_revoked(s):
    allowed = agent.ONETIME_SHUTOFFS[1]
    statuses = [s.send(from_a_kind(s, Kind.ONETIME)) for _ in range(allowed + 1)]
    assert statuses == [DONE] * allowed + [TRY_LATER]


def test_a_bystanders_request_fails_the_checks_that_need_no_policy(s):
    request = s.request(signer=s.abroad.credential(Kind.DATA))
    with pytest.raises(ProtocolError, match="not the packet's recipient"):
        request.verify(1, {2: s.abroad.descriptor}.get, EPOCH)


def test_a_repeated_request_that_finds_no_room_undoes_no_shutoff(s):
    request = from_a_kind(s, Kind.SERVE)
    assert s.send(request) == DONE
    s.isp.has_room = lambda record: False
    assert (s.send(request), s.isp.store.count(BlockedPair)) == (TRY_LATER, 1)


def test_what_the_router_cannot_hold_is_not_acknowledged(s):
    (server,) = s.alice.issue(Kind.SERVE)
    s.isp.has_room = lambda record: False
    assert s.send(s.request(s.evidence(server.sender))) == TRY_LATER
    assert (s.isp.store.count(BlockedPair), s.isp.sent) == (0, [])


def test_who_fills_the_table_loses_his_hid_and_makes_room(s):
    mallory = s.isp.customer("mallory", "198.51.100.66")
    s.isp.has_room = lambda record: len(s.revoked) <= 4
    for identity in mallory.issue(count=4):
        assert s.send(s.request(s.evidence(identity.sender))) == DONE
    assert s.send() == DONE
    assert s.revoked == [s.source.address.ephid]
    assert s.isp.store.get(Host, mallory.hid) is None
    assert s.isp.store.get(Host, s.alice.hid)


def test_a_revocation_leaves_the_store_when_its_ephid_expires(s):
    s.send()
    for seconds, left in ((899, 1), (900, 0)):
        s.isp.store.tidy(EPOCH + seconds, 0)
        assert len(s.revoked) == left


def test_a_report_reaches_the_holder_of_a_live_ephid_and_the_answer_never_tells(s):
    def report(sender):
        error = Icmp.error(IcmpType.TOO_BIG, 1300, s.evidence(sender).encode()).encode()
        assert s.ask(AaOp.REPORT, error) == (DONE, b"")
        return error

    error = report(s.source.sender)
    assert Notice.decode(s.alice.read().body) == (3, s.source.address.ephid, s.caller, error)
    report(s.forged_by_alice(b"\1" * 16))
    s.isp.time = 900
    report(s.source.sender)
    assert s.isp.sent == []


def test_only_an_error_about_a_packet_of_this_as_is_passed_on(s):
    echo = Icmp(IcmpType.ECHO, 0, s.evidence().encode()[:72])
    foreign = Icmp.error(IcmpType.UNREACHABLE, 0, claiming_another_aid(s).evidence.encode())
    for message in (echo, foreign):
        assert s.ask(AaOp.REPORT, message.encode()) == (DONE, b"")
    assert s.isp.sent == []
