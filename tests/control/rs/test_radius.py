import asyncio
import hashlib
import hmac
import socket
import subprocess
import sys
from contextlib import ExitStack
from socketserver import BaseRequestHandler, UDPServer
from threading import Thread

import pytest

from apnactl.control.rs.radius import Accepted, Radius
from apnactl.errors import UserError
from apnactl.lab.waiting import eventually
from tests.support.freeradius import SECRET, free_port, freeradius

pytestmark = pytest.mark.system

CALLER = "192.0.2.7"
ODD = {
    "0x616c696365": (b"0x41", "0x42"),
    "zoë": ("пароль".encode(), "größer"),
    "nul\0inside": (b"nul\0\xff100%", "it's %{quoted}"),
    "n" * 253: (b"p" * 128, None),
}
USERS = {"alice": (b"wonderland", None), "bob": (b"builder", "gold"), **ODD}
FOREVER = 600  # longer than a test may take, so a test that passes never waited for it
BRIEF = 0.1


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with freeradius(tmp_path_factory.mktemp("radius"), USERS) as address:
        yield address


class Relay(UDPServer):
    """Loses the first `lose` requests, and answers with what `tamper` makes of each reply."""

    def __init__(self, server, lose=0, tamper=lambda request, reply: [reply]):
        super().__init__(("127.0.0.1", 0), BaseRequestHandler)
        self.server, self.lose, self.tamper = server, lose, tamper
        self.address, self.requests = self.server_address, []

    def finish_request(self, received, client):
        request = received[0]
        self.requests.append(request)
        if len(self.requests) > self.lose:
            with socket.socket(type=socket.SOCK_DGRAM) as upstream:
                upstream.settimeout(15)
                upstream.sendto(request, self.server)
                for reply in self.tamper(request, upstream.recv(4096)):
                    self.socket.sendto(reply, client)


@pytest.fixture
def relay(server):
    def start(**behaviour):
        made = stack.enter_context(Relay(server, **behaviour))
        Thread(target=made.serve_forever, args=[0.01]).start()
        stack.callback(made.shutdown)
        return made

    with ExitStack() as stack:
        yield start


def client(*servers, secret=SECRET, timeout=FOREVER, attempts=2):
    return Radius(servers, secret, "as-1", timeout, attempts)


def check(radius, user="alice", password=b"wonderland", caller=CALLER):
    return asyncio.run(radius.check(user, password, caller))


def accepted(*filter_ids):
    return Accepted(filter_ids)


def dead():
    return "127.0.0.1", free_port()


def attributes(packet):
    found, rest = [], packet[20:]
    while rest:
        found.append((rest[0], rest[2 : rest[1]]))
        rest = rest[rest[1] :]
    return found


def rebuilt(request, code=2, ident=0, mac=lambda right: right, more=b""):
    """A reply with a valid Response Authenticator, the Filter-Id "rebuilt" and `mac`'s choice."""

    def unsigned(value):
        body = (bytes([80, 2 + len(value)]) + value if value else b"") + b"\x0b\x09rebuilt" + more
        head = bytes([code, request[1] ^ ident]) + (20 + len(body)).to_bytes(2)
        return head + request[4:20] + body

    reply = unsigned(mac(hmac.digest(SECRET, unsigned(bytes(16)), "md5")))
    return reply[:4] + hashlib.md5(reply + SECRET).digest() + reply[20:]


INVALID = {
    "stripped mac": lambda request: rebuilt(request, mac=lambda _: b""),
    "altered mac": lambda request: rebuilt(request, mac=lambda right: right[::-1]),
    "short mac": lambda request: rebuilt(request, mac=lambda right: right[:8]),
    "other id": lambda request: rebuilt(request, ident=1),
    "other code": lambda request: rebuilt(request, code=5),
    "no authenticator": lambda request: rebuilt(request)[:4] + bytes(16) + rebuilt(request)[20:],
    "truncated": lambda request: rebuilt(request)[:-1],
    "overrun": lambda request: rebuilt(request, more=b"\x0b\x07gold"),
    "swallowed service": lambda request: rebuilt(request, more=b"\x12\xffx\x06\x06\0\0\0\x06"),
    "overrun into padding": lambda request: rebuilt(request, more=b"\x0b\x07gold") + b"x",
    "echo": lambda request: request,
    "empty": lambda request: b"",
}


def test_the_right_password_is_accepted(server):
    assert check(client(server)) == accepted()


def test_an_acceptance_carries_the_filter_id(server):
    assert check(client(server), "bob", b"builder") == accepted("gold")


@pytest.mark.parametrize(
    ("user", "password"),
    [("alice", b"builder"), ("carol", b"x"), ("alice\0x", b"wonderland"), ("bob", b"builder\0x")],
)
def test_a_wrong_name_or_password_is_refused_and_no_other_server_is_asked(
    server, relay, user, password
):
    second = relay()
    assert check(client(server, second.address), user, password) is None
    assert second.requests == []


@pytest.mark.parametrize("user", ODD, ids=["hexadecimal", "non-ascii", "nul", "longest"])
def test_odd_text_arrives_as_it_is(server, user):
    password, filter_id = ODD[user]
    assert check(client(server), user, password) == accepted(*filter(None, [filter_id]))


@pytest.mark.parametrize(
    "given",
    [
        {"user": ""},
        {"user": "é" * 127},
        {"user": "\ud800"},
        {"password": b""},
        {"password": b"p" * 129},
        {"password": b"wonderland\0"},
        {"caller": ""},
    ],
)
def test_what_radius_cannot_carry_is_refused_without_asking(relay, given):
    watched = relay()
    assert check(client(watched.address), **given) is None
    assert watched.requests == []


def test_a_request_begins_with_its_message_authenticator(relay):
    watched = relay()
    check(client(watched.address))
    (sent,) = map(attributes, watched.requests)
    assert [kind for kind, _ in sent] == [80, 1, 2, 32, 31]
    assert [dict(sent)[kind] for kind in (1, 32, 31)] == [b"alice", b"as-1", CALLER.encode()]


def test_a_wrong_secret_is_an_error_that_reveals_nothing(server):
    with pytest.raises(UserError) as raised:
        check(client(server, secret=b"mistaken", timeout=BRIEF))
    assert str(raised.value) == (
        f"no RADIUS server gave a valid answer (127.0.0.1 port {server[1]}). "
        "Check that one is running, has the same secret and sends Message-Authenticator."
    )


@pytest.mark.parametrize(("code", "verdict"), [(2, accepted("rebuilt")), (3, None), (11, None)])
def test_a_valid_reply_accepts_unless_it_rejects_or_challenges(relay, code, verdict):
    honest = relay(tamper=lambda request, _: [rebuilt(request, code)])
    assert check(client(honest.address)) == verdict


@pytest.mark.parametrize(
    ("service", "verdict"),
    [*((it, accepted("rebuilt")) for it in (1, 2, 8)), *((it, None) for it in (4, 6, 7, 99))],
)
def test_an_acceptance_for_another_service_is_a_refusal(relay, service, verdict):
    attribute = b"\x06\x06" + service.to_bytes(4)
    honest = relay(tamper=lambda request, _: [rebuilt(request, more=attribute)])
    assert check(client(honest.address)) == verdict


def test_an_acceptance_carries_every_filter_id_in_order(relay):
    honest = relay(tamper=lambda request, _: [rebuilt(request, more=b"\x0b\x06gold")])
    assert check(client(honest.address)) == accepted("rebuilt", "gold")


def test_padding_and_a_vendors_attributes_are_ignored(relay):
    vendors = b"\x1a\x0b" + (9).to_bytes(4) + b"\x0b\x05odd"
    honest = relay(tamper=lambda request, _: [rebuilt(request, more=vendors) + b"padding"])
    assert check(client(honest.address, timeout=15)) == accepted("rebuilt")


@pytest.mark.parametrize("fault", INVALID)
def test_an_invalid_reply_is_ignored_while_waiting_goes_on(relay, fault):
    meddler = relay(tamper=lambda request, reply: [INVALID[fault](request), reply])
    assert check(client(meddler.address, attempts=1)) == accepted()


@pytest.mark.parametrize("fault", ["stripped mac", "altered mac"])
def test_replies_without_a_valid_message_authenticator_are_no_answer(relay, fault):
    meddler = relay(tamper=lambda request, _: [INVALID[fault](request)])
    with pytest.raises(UserError, match="no RADIUS server gave a valid answer"):
        check(client(meddler.address, timeout=BRIEF))


def test_a_lost_request_is_repeated_byte_for_byte(relay):
    lossy = relay(lose=1)
    assert check(client(lossy.address, timeout=BRIEF, attempts=100)) == accepted()
    assert set(lossy.requests) == {lossy.requests[0]}


def test_a_dead_server_is_passed_over_at_once(server):
    assert check(client(dead(), server)) == accepted()


def test_a_silent_server_is_passed_over_and_the_one_that_answered_is_asked_first(server, relay):
    silent = relay(lose=100)
    radius = client(silent.address, server, timeout=0.5)
    for _ in range(2):
        assert check(radius) == accepted()
        eventually(lambda: len(silent.requests) >= 2)  # its thread may not have read them yet
        assert len(silent.requests) == 2


def test_the_error_names_every_server_when_all_are_dead():
    first, second = dead(), dead()
    with pytest.raises(UserError) as raised:
        check(client(first, second))
    assert raised.value.cause == (
        "no RADIUS server gave a valid answer "
        f"(127.0.0.1 port {first[1]}, 127.0.0.1 port {second[1]})"
    )


def test_concurrent_checks_each_get_their_own_answer(server):
    radius = client(dead(), server, timeout=1, attempts=10)
    logins = [("alice", b"wonderland"), ("bob", b"builder"), ("bob", b"wrong")] * 30

    async def together():
        return await asyncio.gather(*(radius.check(*login, CALLER) for login in logins))

    assert asyncio.run(together()) == [accepted(), accepted("gold"), None] * 30


@pytest.mark.parametrize(
    ("count", "secret", "nas"),
    [(0, SECRET, "as-1"), (1, b"", "as-1"), (1, SECRET, ""), (1, SECRET, "n" * 254)],
)
def test_unusable_settings_are_refused(server, count, secret, nas):
    with pytest.raises(UserError, match="the RADIUS settings are unusable"):
        Radius([server] * count, secret, nas)


def test_without_pyrad_the_module_imports_and_the_constructor_names_the_extra():
    script = (
        "import sys; sys.modules['pyrad'] = None\n"
        "from apnactl.control.rs.radius import Radius\n"
        "Radius([], b'', '')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr.splitlines()[-1] == (
        "apnactl.errors.UserError: RADIUS needs pyrad, which is not installed. "
        "Install apnactl with the extra `radius`."
    )
