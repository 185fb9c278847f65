"""From `host publish`, through a real Knot server and DNSSEC, to a program's look-up."""

import socket
import threading
import time
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address, IPv4Network

import dns.rcode
import pytest

from apnactl.crypto.ephid import Kind
from apnactl.lab.probes import Capture, apnactl, ask, report
from apnactl.lab.waiting import eventually
from apnactl.wire.ipv4 import UDP
from tests.support.labs import (
    NAME,
    add_record,
    assert_explained,
    assert_flowing,
    configured,
    query,
    resolved,
    restart,
    run_on,
)
from tests.support.memory import Certifier

POOL, PLAIN = IPv4Network("198.18.0.0/15"), "198.51.100.140"


def last_failure(lab):
    return ask(lab["client"], "status")["recent_failures"][-1]


def test_any_program_resolves_a_published_name_and_the_lan_sees_no_question(lab):
    published = report(lab["server"], "host", "publish", "Fresh.APNA.test.")
    add_record(lab, "fresh.apna.test", "A", PLAIN)
    with Capture(lab["client"], "eth0") as lan:
        found = run_on(lab, "client", "getent", "ahostsv4", "fresh.apna.test").stdout.split()
    assert IPv4Address(found[0]) in POOL
    assert PLAIN not in found
    assert (
        report(lab["client"], "host", "resolve", "fresh.apna.test")["ephid"] == published["ephid"]
    )
    assert {datagram.protocol for datagram in lan.datagrams} == {UDP}
    assert len(lan.packets) == len(lan.datagrams)
    assert b"fresh" not in b"".join(lan.frames)
    assert resolved(lab["client"], IPv4Address(found[0]).reverse_pointer, "PTR") == [
        "fresh.apna.test."
    ]
    assert resolved(lab["client"], "fresh.apna.test", "HTTPS") == []


def test_an_alias_of_a_published_name_does_not_lead_to_plain_ip(lab, sockets):
    add_record(lab, NAME, "A", PLAIN)
    add_record(lab, "alias.apna.test", "CNAME", f"{NAME}.")
    assert resolved(lab["client"], "alias.apna.test") == [sockets.address()]


def test_a_signed_alias_is_followed_over_apna_alone(lab, sockets):
    add_record(lab, "shop.apna.test", "CNAME", f"{NAME}.")
    with Capture(lab["client"], "eth0") as lan:
        assert resolved(lab["client"], "shop.apna.test") == [sockets.address()]
    assert b"shop" not in b"".join(lan.frames)


@pytest.mark.parametrize(
    ("name", "lifetime", "reason"),
    [
        ("a.unsigned.test", None, "its record is unsigned"),
        ("a.bogus.test", None, "bogus"),
        ("expired.apna.test", -1, "the certificate has expired"),
        ("forged.apna.test", 10**9, "the signature does not verify"),
    ],
)
def test_a_bad_record_is_refused_with_its_reason_and_hides_the_plain_address(
    lab, name, lifetime, reason
):
    if lifetime is None:
        assert report(lab["server"], "host", "publish", name)["in_dns"]
    else:
        made_up = Certifier(0xCB007105, time.time()).credential(Kind.RECEIVE, lifetime).certificate
        add_record(lab, f"_apna.{name}", "TXT", f'"{made_up.to_text()}"')
    add_record(lab, name, "A", PLAIN)
    response = query(lab["client"], name)
    assert (response.rcode(), response.answer) == (dns.rcode.NXDOMAIN, [])
    assert reason in response.options[0].text
    assert (last_failure(lab)["to"], reason in last_failure(lab)["cause"]) == (name, True)
    assert_explained(apnactl(lab["client"], "host", "resolve", name), reason)


def test_other_names_resolve_as_before_unless_they_are_to_be_refused(lab):
    names = ["plain.apna.test", "plain.unsigned.test"]
    for name in names:
        add_record(lab, name, "A", PLAIN)
        assert resolved(lab["client"], name) == [PLAIN]
    assert resolved(lab["client"], "apna.test", "NS") == ["ns.test."]
    with configured(lab["client"], 'dns.other_names = "refuse"'):
        assert [resolved(lab["client"], name) for name in names] == [[], []]
        assert resolved(lab["client"], NAME)


def test_without_the_dns_service_only_local_domains_and_known_names_resolve(lab, sockets):
    for name in ("local.unsigned.test", "unknown.apna.test"):
        add_record(lab, name, "A", PLAIN)
    with configured(lab["client"], 'dns.local_domains = ["unsigned.test"]'):
        sockets.address()
        assert resolved(lab["client"], "ns.test")
        lab["router-a"].stop()
        try:
            assert resolved(lab["client"], "local.unsigned.test") == [PLAIN]
            assert resolved(lab["client"], "unknown.apna.test") == []
            assert resolved(lab["client"], "another.apna.test") == []
            assert resolved(lab["client"], "ns.test")  # by now its proof is stale
            assert_flowing(sockets.tcp())
        finally:
            restart(lab["router-a"])


@pytest.fixture
def brief_records(lab):
    with configured(lab["router-a"], 'dns.max_ttl = "1s"'):
        yield


@pytest.mark.usefixtures("brief_records")
def test_a_name_admits_only_its_ports_and_answers_from_an_ephid_of_its_own(lab, sockets):
    admitted, other = sockets.listener(socket.SOCK_DGRAM), sockets.listener(socket.SOCK_STREAM)
    name = "narrow.apna.test"
    report(lab["server"], "host", "publish", name, f"--port=udp/{admitted.getsockname()[1]}")
    with pytest.raises(ConnectionRefusedError):
        sockets.calling(other, name=name)
    assert "does not publish this port" in last_failure(lab)["cause"]
    near = sockets.calling(admitted, name=name)
    near.send(b"welcome")
    assert admitted.recv(64) == b"welcome"
    usual = sockets.flow_of("client", sockets.calling(other))
    assert sockets.flow_of("client", near)["peer_ephid"] != usual["peer_ephid"]

    report(lab["server"], "host", "unpublish", name)
    with pytest.raises(OSError, match="No route to host"):
        near.recv(64)
    eventually(lambda: apnactl(lab["client"], "host", "resolve", name).returncode)
    with pytest.raises(ConnectionRefusedError):  # at the address that it had
        sockets.calling(other, name=name)
    assert last_failure(lab)["cause"] == f"{name} has no APNA record"
    assert resolved(lab["client"], name) == []


def test_a_name_outside_dns_can_be_mapped_by_hand(lab, sockets):
    published = apnactl(lab["server"], "host", "publish", "private.example")
    assert "host map" in published.stderr
    mapped = report(lab["client"], "host", "map", "private.example", published.stdout)
    assert_flowing(pair := sockets.tcp(name="private.example"))
    assert pair[0].getpeername()[0] == mapped["address"]
    report(lab["client"], "host", "map", "private.example", "--remove")
    assert resolved(lab["client"], "private.example") == []


def test_an_update_that_is_refused_publishes_nothing(lab, tmp_path):
    (tmp_path / "key").touch(0o600)
    (tmp_path / "key").write_text("hmac-sha256:lab:AAAA")
    zones = f'dns.zones = [{{ name = "wrong.test", key_file = "{tmp_path}/key" }}]'
    with configured(lab["client"], zones):
        assert_explained(apnactl(lab["client"], "host", "publish", "a.wrong.test"), "dns.zones")
        assert ask(lab["client"], "status")["published"] == []


@contextmanager
def relaying_resolver(sockets, asked):
    front, back = sockets.on("server"), sockets.on("server")
    front.bind(("198.18.0.1", 53))
    front.settimeout(None)
    back.connect((sockets.lab["dns"].addresses["to-b"], 53))

    def relay():
        while (received := front.recvfrom(4096))[0]:
            asked.append(received[0])
            back.send(received[0])
            front.sendto(back.recv(4096), received[1])

    (thread := threading.Thread(target=relay)).start()
    try:
        yield
    finally:
        with suppress(OSError):
            front.shutdown(socket.SHUT_RD)
        thread.join()


def test_a_resolver_in_another_as_keeps_questions_from_ones_own(lab, sockets):
    report(lab["server"], "host", "publish", "resolver.apna.test", "--port=53")
    asked = []
    with (
        configured(lab["client"], 'dns.resolver = "resolver.apna.test"'),
        relaying_resolver(sockets, asked),
        Capture(lab["dns"], "to-a") as own,
    ):
        assert_flowing(sockets.tcp())
    assert b"\5_apna\6server" in b"".join(asked)
    assert b"\x08resolver" in b"".join(own.frames)
    assert b"\6server" not in b"".join(own.frames)
