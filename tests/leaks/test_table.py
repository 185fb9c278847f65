"""Each state of the agent, with each resolver set-up, for each type of record.

Real programs look a name up and connect to it. Captures on the host's link and at transit must not
show the name, the payload or the name's ordinary address, and ordinary names work when they should.
"""

import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from enum import Enum, auto
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import NamedTuple

import dns.message
import pytest
from dns.rdatatype import RdataType

from apnactl.lab.waiting import eventually
from tests.leaks.world import (
    BOGUS,
    DANGLING,
    HIDDEN,
    LOCAL,
    ORDINARY,
    PAYLOAD,
    PLAIN,
    PORT,
    RECORDS,
    SITE,
    WILDCARD,
)
from tests.support.labs import nft, repeating, restart

AGENT, STUB, DNSMASQ = "127.0.0.97", "127.0.0.53", "127.0.0.2"
APNA = ip_network("198.18.0.0/15"), ip_network("fd61:706e:6100::/96")
NSS_RESOLVE = Path(sys.prefix, "debian/libnss-resolve/usr/lib")
FETCH = 0
ANSWERED = [(name, RdataType[kind]) for name, kind, _ in RECORDS if name.endswith(HIDDEN)]
UNANSWERED = [(HIDDEN, RdataType[kind]) for kind in ("CNAME", "NS", "ANY")]


class Setup(NamedTuple):
    resolv_conf: tuple[str, ...]
    libc: str = "glibc"
    daemon: object = lambda *_: nullcontext()
    has_tls: bool = False


def resolved(*settings):
    return lambda desktop, world: desktop.resolved(*settings, SSL_CERT_FILE=str(world.certificate))


def servers(*addresses):
    return tuple(f"nameserver {it}" for it in addresses)


SETUPS = {
    "the network's server": Setup(servers(SITE)),
    "the agent and a second": Setup(servers(AGENT, SITE)),
    "rotate": Setup((*servers(AGENT, SITE), "options rotate")),
    "TCP": Setup((*servers(SITE), "options use-vc")),
    "a wildcard search domain": Setup((*servers(SITE), f"search {WILDCARD}")),
    "ndots": Setup((*servers(SITE), f"search {WILDCARD} lan", "options ndots:5")),
    "musl": Setup(servers(AGENT, SITE), "musl"),
    "musl with ndots": Setup((*servers(SITE), f"search {WILDCARD}", "options ndots:5"), "musl"),
    "dnsmasq": Setup(
        servers(DNSMASQ),
        daemon=lambda desktop, _: desktop.dnsmasq(DNSMASQ, f"--server={SITE}@eth0"),
    ),
    "resolved with a search domain": Setup(
        servers(STUB), daemon=resolved(f"dns eth0 {SITE}", "domain eth0 apna.test ~.")
    ),
    "resolved with TLS": Setup(
        servers(STUB), daemon=resolved(f"dns eth0 {SITE}", "dnsovertls eth0 yes"), has_tls=True
    ),
}


class Works(Enum):
    NOTHING = auto()
    LOCAL_NAMES = auto()
    ALL = auto()
    NOW_AND_THEN = auto()
    PLAIN_IP = auto()


@contextmanager
def running(lab, desktop):
    yield Works.ALL


@contextmanager
def starting_without_its_registry(lab, desktop):
    desktop.stop_agent()
    nft(
        lab["router-a"],
        "table ip t { chain c { type filter hook input priority 0; udp dport 9755 drop; }; }",
    )
    assert "does not answer" in desktop.start_agent()["problems"][0]
    yield Works.LOCAL_NAMES
    nft(lab["router-a"], "")
    eventually(lambda: not desktop.status()["problems"], 30)


@contextmanager
def without_the_dns_service(lab, desktop):
    desktop.stop_agent()  # or it would go by what it has cached
    nft(
        lab["router-a"],
        "table ip t { chain c { type filter hook output priority 0; th dport 53 drop; }; }",
    )
    restart(lab["router-a"])  # or its service would give the last answers that it had
    desktop.start_agent()
    yield Works.LOCAL_NAMES
    desktop.stop_agent()  # or it would remember that the service does not answer
    nft(lab["router-a"], "")


@contextmanager
def upgrading(lab, desktop):
    def restart_agent(_):
        desktop.stop_agent()
        desktop.start_agent()

    with repeating(restart_agent, 0.3):
        yield Works.NOW_AND_THEN


@contextmanager
def stopped(lab, desktop):
    desktop.stop_agent()
    yield Works.NOTHING


@contextmanager
def killed(lab, desktop):
    desktop.stop_agent(signal.SIGKILL)
    yield Works.NOTHING


@contextmanager
def killed_and_its_rules_removed(lab, desktop):
    desktop.stop_agent(signal.SIGKILL)
    desktop.must("sh", "-c", "while ip rule del pref 90; do :; done; ip route flush table 9754")
    yield Works.NOTHING


@contextmanager
def booting(lab, desktop):
    desktop.stop_agent()
    desktop.must("apnactl", "host", "down")  # which leaves the kernel as a reboot would
    (desktop.node.directory / "state/down").unlink()
    desktop.write("resolv.conf", *servers(STUB))
    desktop.must("apnactl", "host", "guard")
    yield Works.NOTHING


@contextmanager
def down(lab, desktop):
    desktop.must("apnactl", "host", "down")
    yield Works.PLAIN_IP
    desktop.must("apnactl", "host", "up")


STATES = [
    running,
    starting_without_its_registry,
    without_the_dns_service,
    upgrading,
    stopped,
    killed,
    killed_and_its_rules_removed,
    booting,
    down,
]


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    directory, source = tmp_path_factory.mktemp("programs"), Path(__file__).with_name("program.c")
    for libc, compiler in {"glibc": "gcc", "musl": "musl-gcc"}.items():
        subprocess.run([compiler, "-o", directory / libc, source], check=True)
    return directory


@pytest.fixture(scope="module", params=STATES, ids=lambda it: it.__name__)
def works(request, lab, world, desktop):
    """The machine has nss-resolve, as Debian's and Fedora's have."""
    desktop.write("resolv.conf", *servers(STUB))
    desktop.write("nsswitch.conf", "hosts: files resolve [!UNAVAIL=return] dns")
    desktop.start_agent()
    eventually(lambda: "apnactl" in (desktop.node.etc / "nsswitch.conf").read_text())
    world.take_traffic()
    with request.param(lab, desktop) as works:
        yield works
    assert works is Works.PLAIN_IP or world.take_traffic().leaks == []  # nor after programs gave up


@pytest.mark.parametrize("name", SETUPS)
def test_nothing_about_an_apna_name_leaves_in_clear(desktop, world, programs, works, name):
    setup = SETUPS[name]
    (library,) = NSS_RESOLVE.glob("*/libnss_resolve.so.2")

    def results(questions, *, are_due):
        patience = "timeout:20" if are_due else "timeout:1 attempts:1"
        desktop.write("resolv.conf", *setup.resolv_conf, f"options {patience}")
        words = [word for name, kind in questions for word in (name, int(kind))]
        command = programs / setup.libc, PORT, PAYLOAD, *words
        variables = {"LD_LIBRARY_PATH": str(library.parent)}
        output = desktop.run(*command, variables=variables, timeout=60 if are_due else 1.5)[1]
        return {(it[0], int(it[1])): it[2] for it in map(str.split, output.splitlines())}

    hidden = [(HIDDEN, FETCH), (BOGUS, FETCH), (DANGLING, FETCH), *ANSWERED, *UNANSWERED]
    hidden.append((ORDINARY, FETCH))
    desktop.write("resolv.conf", *setup.resolv_conf)
    with setup.daemon(desktop, world):
        if works is Works.LOCAL_NAMES:  # with a dot, or a search would begin with other names
            assert results([(f"{LOCAL}.", FETCH)], are_due=True) == {(f"{LOCAL}.", FETCH): SITE}
        elif works is Works.PLAIN_IP:
            hidden = [(f"{HIDDEN}.", FETCH)]
        got = results(hidden, are_due=works in (Works.ALL, Works.PLAIN_IP))
    traffic = world.take_traffic()

    if works is Works.PLAIN_IP:  # which also shows that the captures would see a leak
        assert got == {(f"{HIDDEN}.", FETCH): PLAIN}
        assert traffic.leaks == ["the name", "the payload", "the ordinary address"]
        return
    assert traffic.leaks == []
    assert not {(BOGUS, FETCH), (DANGLING, FETCH)} & got.keys()
    if address := got.get((HIDDEN, FETCH)):
        assert any(ip_address(address) in network for network in APNA)
    answers = {key: bytes.fromhex(it) for key, it in got.items() if key[1] != FETCH}
    assert [key for key, it in answers.items() if socket.inet_aton(PLAIN) in it] == []
    if works is Works.ALL:
        assert got[ORDINARY, FETCH] == SITE
        assert address
        for key in (it for it in ANSWERED if setup.libc == "glibc" or it[1] < 256):  # musl's limit
            assert [it.rdtype for it in dns.message.from_wire(answers[key]).answer] == [key[1]]
        assert (b"ordinary\x08unsigned" in traffic.bytes) != setup.has_tls
        assert (b"ordinary\x08unsigned" in traffic.asked_by_tls) == setup.has_tls
    elif works is not Works.NOW_AND_THEN:
        assert got == {}
