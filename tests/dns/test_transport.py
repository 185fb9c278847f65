"""Messages over real sockets on the loopback device."""

import asyncio
import socket
from contextlib import asynccontextmanager, closing
from functools import wraps
from pathlib import Path

import dns.message
import dns.name
import dns.rcode
import dns.tsig
import dns.update
import pytest

from apnactl.dns import records, transport
from apnactl.dns.dnssec import Validator
from apnactl.dns.server import serving
from apnactl.dns.transport import Client
from apnactl.dns.upstreams import Upstreams
from apnactl.errors import UserError
from apnactl.lab.waiting import eventually
from apnactl.runtime.config import ListenAddress
from tests.dns.zones import LOCAL, free_port

QUERY = b"id" + bytes(10)
FRAMED = b"\0\x0c" + QUERY


async def echo(query, arrival):
    return query + (b"tcp" if arrival.by_tcp else b"udp")


@asynccontextmanager
async def server(handle=echo):
    address = ListenAddress(f"{LOCAL}:{free_port()}")
    async with asyncio.timeout(10), serving(address, handle):
        yield address.pair


def in_a_loop(test):
    return wraps(test)(lambda **fixtures: asyncio.run(test(**fixtures)))


@pytest.fixture
def udp():
    with socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as it:
        it.bind((LOCAL, 0))
        yield it


@in_a_loop
async def test_a_relay_passes_over_a_dead_server_and_keeps_the_transport():
    async with server(lambda *_: asyncio.sleep(0)) as mute, server() as live:
        assert await Upstreams(0.4).relay(QUERY, True, [mute, live]) == QUERY + b"tcp"
        assert await Upstreams(0.4).relay(QUERY, True, [mute]) is None
        assert (
            await Upstreams(0.4).relay(QUERY, False, [(LOCAL, free_port()), live]) == QUERY + b"udp"
        )


@in_a_loop
async def test_a_server_that_has_been_quick_is_asked_again_sooner(monkeypatch):
    async def losing(query, arrival):
        return await echo(query, arrival) if next(fates, True) else None

    fates = iter([True, False, False, True])
    monkeypatch.setattr(transport, "_RETRY_INTERVAL", 600)
    monkeypatch.setattr(transport, "_QUICKEST_RETRY", 0.2)
    async with server(losing) as address:
        with Client(address) as client:
            for _ in range(2):
                assert await client.exchange(QUERY, attempts=1) == QUERY + b"udp"


def test_an_answer_with_another_id_is_passed_over(udp):
    async def main():
        with Client(udp.getsockname()) as client:
            asking = asyncio.create_task(client.exchange(QUERY))
            _, sender = await asyncio.get_running_loop().sock_recvfrom(udp, 100)
            for answer in (b"", b"id", b"no" + QUERY[2:], QUERY + b"answer"):
                udp.sendto(answer, sender)
            return await asking

    assert asyncio.run(main()) == QUERY + b"answer"


def answer_to(name, kind="A", rdclass="IN", id=1):
    return dns.message.make_response(dns.message.make_query(name, kind, rdclass, id=id)).to_wire()


@pytest.mark.parametrize("by_tcp", [False, True])
@pytest.mark.parametrize(
    "wrong",
    [
        answer_to("other.test"),
        answer_to("www.test", "MX"),
        answer_to("www.test", rdclass="CH"),
        answer_to("www.test", id=2),
        answer_to("www.test")[:15],
    ],
    ids=["name", "type", "class", "id", "cut short"],
)
@in_a_loop
async def test_an_answer_to_another_question_is_not_relayed(monkeypatch, wrong, by_tcp):
    monkeypatch.setattr(transport, "_RETRY_INTERVAL", 0.2)
    query, right = dns.message.make_query("www.test", "A", id=1).to_wire(), answer_to("WWW.test")
    async with (
        server(lambda *_: asyncio.sleep(0, wrong)) as confused,
        server(lambda *_: asyncio.sleep(0, right)) as live,
    ):
        assert await Upstreams(0.4).relay(query, by_tcp, [confused, live]) == right


@pytest.mark.parametrize("by_tcp", [False, True])
@pytest.mark.parametrize("zones_named", [0, 1])
@in_a_loop
async def test_the_answer_to_an_update_need_not_name_the_zone(zones_named, by_tcp):
    update = dns.update.UpdateMessage("test")
    response = dns.message.make_response(update)
    del response.question[zones_named:]
    async with server(lambda *_: asyncio.sleep(0, response.to_wire())) as address:
        assert await Upstreams(0.4).relay(update.to_wire(), by_tcp, [address]) == response.to_wire()


def test_a_silent_server_is_asked_three_times_from_one_port(udp, monkeypatch):
    monkeypatch.setattr(transport, "_RETRY_INTERVAL", 0.01)
    assert asyncio.run(Upstreams(0.4).relay(QUERY, False, [udp.getsockname()])) is None
    assert len({udp.recvfrom(100) for _ in range(3)}) == 1
    with pytest.raises(BlockingIOError):
        udp.recv(100)


@in_a_loop
async def test_the_next_server_is_asked_before_a_silent_one_is_again(udp):
    async with server() as live:
        assert await Upstreams(0.4).relay(QUERY, False, [udp.getsockname(), live]) == QUERY + b"udp"
    assert udp.recv(100) == QUERY
    with pytest.raises(BlockingIOError):
        udp.recv(100)


@pytest.mark.parametrize("failure", [None, dns.rcode.SERVFAIL, dns.rcode.REFUSED])
@in_a_loop
async def test_the_second_server_serves_and_is_preferred_for_a_while(failure, monkeypatch):
    asked, upstreams = [], Upstreams(0.01 if failure is None else 5)

    async def failing(query, _):
        asked.append(query)
        return failure and transport.failure(query, failure)

    async with server(failing) as first, server() as second:
        assert await upstreams.relay(QUERY, False, [first, second]) == QUERY + b"udp"
        upstreams._stagger = 5
        assert await upstreams.relay(QUERY, False, [first, second]) == QUERY + b"udp"
        assert len(asked) == 1
        monkeypatch.setattr("apnactl.dns.upstreams.AVOIDED_FOR", 0)
        upstreams._stagger = 0.01 if failure is None else 5
        await upstreams.relay(QUERY, False, [first, second])
        assert len(asked) == 2


@in_a_loop
async def test_a_failure_of_every_server_is_passed_on():
    async def failing(query, _):
        return transport.failure(query, dns.rcode.SERVFAIL)

    async with server(failing) as first, server(failing) as second:
        assert (await Upstreams(5).relay(QUERY, False, [first, second]))[
            3
        ] & 15 == dns.rcode.SERVFAIL


@in_a_loop
async def test_one_owners_queries_leave_room_for_the_others(monkeypatch, udp):
    async def slow_for_the_greedy(query, arrival):
        held.append(query)
        return await (asyncio.Future() if arrival.client[0] == LOCAL else echo(query, arrival))

    monkeypatch.setattr("apnactl.dns.server.MAX_QUERIES", 8)
    held, address = [], ListenAddress(f"{LOCAL}:{free_port()}")
    async with asyncio.timeout(10), serving(address, slow_for_the_greedy, owner_of=str):
        for _ in range(20):
            udp.sendto(QUERY, address.pair)
        with Client(address.pair) as modest:
            modest._socket.bind(("127.0.0.9", 0))
            assert await modest.exchange(QUERY) == QUERY + b"udp"
    assert len(held) == 4 + 1


@in_a_loop
async def test_an_answer_counts_that_comes_while_the_next_server_is_asked(udp):
    async def answer_late(*_):
        udp.sendto(QUERY + b"late", udp.recvfrom(100)[1])

    async with server(answer_late) as mute:
        assert (
            await Upstreams(0.4).relay(QUERY, False, [udp.getsockname(), mute]) == QUERY + b"late"
        )


@in_a_loop
async def test_once_datagrams_are_lost_a_client_keeps_to_tcp(monkeypatch):
    monkeypatch.setattr(transport, "_RETRY_INTERVAL", 0.01)
    by_udp = []

    async def handle(query, arrival):
        return await echo(query, arrival) if arrival.by_tcp else by_udp.append(query)

    async with server(handle) as address:
        with Client(address) as client:
            for query in (QUERY + b"1", QUERY + b"2"):
                assert await client.ask(query) == query + b"tcp"
    assert by_udp == [QUERY + b"1"] * 2


@in_a_loop
async def test_a_server_that_is_silent_by_both_is_reported(monkeypatch):
    monkeypatch.setattr(transport, "_RETRY_INTERVAL", 0.01)
    monkeypatch.setattr(transport, "_TCP_TIMEOUT", 0.01)
    async with server(lambda *_: asyncio.Event().wait()) as address:
        with Client(address) as client, pytest.raises(records.UnansweredError) as raised:
            await records.QuerySession(Validator([], None), client).response(dns.name.root, "TXT")
    assert raised.value.cause == "the DNS service is unreachable: it does not answer"


@in_a_loop
async def test_runts_and_queries_beyond_the_limit_are_dropped(monkeypatch):
    monkeypatch.setattr("apnactl.dns.server.MAX_QUERIES", 2)
    seen = []

    async def handle(query, arrival):
        seen.append(query)
        return query

    async with server(handle) as address:
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            for query in (QUERY[:-1], QUERY + b"1", QUERY + b"2", QUERY + b"3"):
                sender.sendto(query, address)  # all are waiting before the server has a turn
            for _ in range(2):
                await asyncio.get_running_loop().sock_recv(sender, 100)
        await Upstreams(0.4).relay(QUERY, False, [address])
    assert seen == [QUERY + b"1", QUERY + b"2", QUERY]


@in_a_loop
async def test_a_tcp_client_beyond_the_limit_is_turned_away(monkeypatch):
    monkeypatch.setattr("apnactl.dns.server.MAX_TCP_CLIENTS", 1)
    async with server() as address:
        reader, writer = await asyncio.open_connection(*address)
        with closing(writer):
            writer.write(FRAMED * 2)
            assert await reader.readexactly(34) == (b"\0\x0f" + QUERY + b"tcp") * 2
            assert await Upstreams(0.4).relay(QUERY, True, [address]) is None
            writer.write_eof()
            assert await reader.read() == b""
        assert await Upstreams(0.4).relay(QUERY, True, [address]) == QUERY + b"tcp"


@in_a_loop
async def test_a_tcp_client_that_stalls_or_sends_a_runt_is_hung_up_on(monkeypatch):
    monkeypatch.setattr("apnactl.dns.server._TCP_IDLE_TIMEOUT", 0.02)
    async with server() as address:
        for sent in (b"", FRAMED[:-1], b"\0\2id"):
            reader, writer = await asyncio.open_connection(*address)
            with closing(writer):
                writer.write(sent)
                assert await reader.read() == b""


@in_a_loop
async def test_the_time_that_a_tcp_client_idled_is_not_taken_from_its_query(monkeypatch):
    async def let_pass(seconds):
        monkeypatch.setattr(loop, "time", lambda before=loop.time: before() + seconds)
        for _ in range(3):  # the turns that a timer needs to end a task
            await asyncio.sleep(0)

    async def slow(query, _):
        await let_pass(2.1)
        return query

    loop = asyncio.get_running_loop()
    monkeypatch.setattr("apnactl.dns.server._TCP_IDLE_TIMEOUT", 4)
    async with server(slow) as address:
        reader, writer = await asyncio.open_connection(*address)
        with closing(writer):
            for _ in range(2):
                writer.write(FRAMED)
                assert await reader.readexactly(len(FRAMED)) == FRAMED
                await let_pass(2.1)


@in_a_loop
async def test_a_tcp_client_that_never_reads_does_not_keep_a_descriptor(monkeypatch):
    async def long_answer(*_):
        asked.set()
        return bytes(0xFFFF)

    def descriptors():
        return len(list(Path("/proc/self/fd").iterdir()))

    monkeypatch.setattr("apnactl.dns.server._TCP_IDLE_TIMEOUT", 0.5)
    async with server(long_answer) as address:
        asked = asyncio.Event()
        with socket.create_connection(address) as client:
            before = descriptors()
            client.sendall(FRAMED * 1000)
            await asked.wait()
            await asyncio.to_thread(eventually, lambda: descriptors() <= before)


@in_a_loop
async def test_a_port_in_use_is_reported():
    async with server() as (host, port):
        with pytest.raises(UserError) as raised:
            await serving(ListenAddress(f"{host}:{port}"), echo).__aenter__()
    assert raised.value.cause == f"cannot answer DNS on {host}:{port}: Address already in use"


@pytest.mark.parametrize("edns", [-1, 0])
def test_a_failure_has_the_question_and_the_edns_of_its_query(edns):
    query = dns.message.make_query("www.test", "A", use_edns=edns)
    reply = dns.message.from_wire(transport.failure(query.to_wire(), dns.rcode.SERVFAIL))
    assert (query.is_response(reply), reply.rcode()) == (True, dns.rcode.SERVFAIL)
    assert (reply.question, reply.edns) == (query.question, edns)


def test_a_failure_is_a_bare_header_if_the_query_is_malformed_long_or_signed():
    query, long = dns.message.make_query("www.test", "A"), dns.update.UpdateMessage("test")
    long.add("www", 60, "TXT", " ".join(["x" * 200] * 3))
    signed = dns.update.UpdateMessage("test", keyring=dns.tsig.Key("key", b"secret"))
    for message, end in ((query, -1), (long, None), (signed, None)):
        wire = transport.failure(message.to_wire()[:end], dns.rcode.REFUSED)
        reply = dns.message.from_wire(wire)
        assert (message.is_response(reply), reply.rcode()) == (True, dns.rcode.REFUSED)
        assert len(wire) == transport.HEADER_SIZE


def test_a_bad_line_of_resolv_conf_costs_no_other_server(tmp_path):
    (path := tmp_path / "resolv.conf").write_text(
        "search a..b\nnameserver 192.0.2.1\nnameserver 192.0.2.2:53\noptions edns0 ndots:2\n"
        "nameserver fe80::1%eth0\n"
    )
    assert transport.nameservers(path) == [("192.0.2.1", 53), ("fe80::1%eth0", 53)]


def test_system_resolvers_come_from_the_first_list_that_exists(tmp_path, monkeypatch):
    monkeypatch.setattr(transport, "BEHIND_RESOLVED", tmp_path / "b")
    monkeypatch.setattr(transport, "RESOLV_CONF", tmp_path / "c")
    assert transport.system_resolvers() == []
    (tmp_path / "b").write_text("# nameserver 192.0.2.9\nnameserver\n\nnameserver 192.0.2.1 # x\n")
    (tmp_path / "c").write_text("nameserver 192.0.2.2\n")
    assert transport.system_resolvers() == [("192.0.2.1", 53)]
