"""What the caller log keeps and loses, and which caller a log line means."""

import asyncio
import math
import random
import sqlite3
import time
from collections import Counter
from contextlib import closing

import pytest

from apnactl.errors import UserError
from apnactl.host import caller_log
from apnactl.host.caller_log import CallerLog
from apnactl.host.caller_store import CallerStore, Proof, Query, Visit
from apnactl.host.callers import Callers
from apnactl.host.config import CallerSettings
from apnactl.host.log_fields import Span
from tests.support.tunnels import PLAN

ALL = Query(-math.inf, math.inf)
ADDRESS, T = "198.18.0.128", int(time.time()) - 1000


def visit(n, since=T, until=T + 1, *, aid=1, port=5000):
    ends = PLAN.for_callers[0], False, port, 6, "a.example", 22
    return Visit(since * 10**9 + n, f"{n:012x}", n, *ends, until, aid, n.to_bytes(16, "big"))


def proof(n, aid=1, until=math.inf, packet=b"evidence" * 40):
    return Proof(n, aid, until, packet, b"certificate", b"secret key")


def with_log(directory, visits=(), use=lambda log: log.find(ALL, 0, 500)):
    async def run():
        log = CallerLog(directory, CallerSettings())
        async with log.running():
            for it in visits:
                log.begin(it)
            return await use(log)

    return asyncio.run(run())


def caller(directory, at=None, port=None, address=ADDRESS):
    span = at and Span(at, at + 1)
    found = with_log(
        directory, (), lambda it: Callers(it, PLAN, None).at_address(address, port, span)
    )
    return found.connection


def test_a_flood_from_one_as_pushes_out_only_its_own_oldest_callers():
    store = CallerStore(None, 100)
    store.write([visit(n, aid=2 + n % 2) for n in range(20)], [proof(n, 2) for n in range(20)], T)
    store.write([visit(20, until=None)], [], T)
    for n in range(100, 1100):
        store.write([visit(n, until=T + n)], [proof(n, until=T + n, packet=bytes(3000))], T)
    kept = store.find(ALL, 0, -1)
    assert 95 <= len(kept) <= 101
    assert [it.connection for it in kept[:21]] == list(range(21))
    assert [it.connection for it in kept[21:]] == list(range(1121 - len(kept), 1100))
    assert Counter(it.aid for it in store.proofs())[2] == 20
    assert sum(len(it.packet) for it in store.proofs()) <= 100 * 256


def test_evidence_and_callers_are_erased_from_the_disk_in_their_time(tmp_path):
    def on_disk():
        return b"".join(it.read_bytes() for it in tmp_path.iterdir())

    ephid = bytes(range(16))
    with closing(CallerStore(tmp_path / "callers.db", 100)) as store:
        store.write([visit(1)._replace(ephid=ephid)], [proof(1, until=T + 600)], T)
        assert {it.stat().st_mode & 0o777 for it in tmp_path.iterdir()} == {0o600}
        assert store.tidy(3600, T + 599)
        assert store.proofs([1]) == [proof(1, until=T + 600)]
        assert store.tidy(3600, T + 601)
        assert [it in on_disk() for it in (b"evidence", b"secret key", ephid)] == [0, 0, 1]
        assert not store.tidy(3600, T + 3602)
        assert ephid not in on_disk()


def test_there_is_no_file_without_callers(tmp_path):
    assert with_log(tmp_path) == list(tmp_path.iterdir()) == []
    with_log(tmp_path, [visit(1, since=T - 8 * 86400, until=T - 8 * 86400)])
    assert with_log(tmp_path) == list(tmp_path.iterdir()) == []


def test_a_visit_that_a_kill_left_open_ends_when_the_agent_can_last_have_run(tmp_path):
    with closing(CallerStore(tmp_path / "callers.db", 100)) as store:
        store.write([visit(1, until=None)], [], T)
    assert with_log(tmp_path) == [visit(1, until=T + 60)]


def test_no_damage_keeps_the_log_from_starting(tmp_path):
    with_log(tmp_path, map(visit, range(200)))
    sound, chance = (file := tmp_path / "callers.db").read_bytes(), random.Random(1)
    for size in [1, 8, 64, 4096] * 10:
        at = chance.randrange(64, len(sound) - size)
        file.write_bytes(sound[:at] + chance.randbytes(size) + sound[at + size :])
        with_log(tmp_path, [visit(999)], CallerLog.recent_addresses)
    file.write_bytes(b"junk" * 4096)
    assert with_log(tmp_path, [visit(999)]) == with_log(tmp_path) == [visit(999)]


def test_a_file_of_a_later_format_is_left_alone(tmp_path):
    async def use(log):
        return await log.find(ALL, 0, 500), log.problems

    with closing(sqlite3.connect(file := tmp_path / "callers.db")) as database:
        database.execute("PRAGMA user_version = 2")
    before = file.read_bytes()
    found, (problem,) = with_log(tmp_path, [visit(1)], use)
    assert (found, file.read_bytes()) == ([visit(1)], before)
    assert "has format 2" in problem


def test_callers_wait_in_memory_until_the_disk_works_again(tmp_path, monkeypatch):
    async def use(log):
        assert await log.find(ALL, 0, 500) == [visit(1)]
        assert "cannot write" in log.problems[0]
        (tmp_path / "missing").mkdir()
        log.begin(visit(2))
        await log.find(ALL, 0, 500)
        return log.problems

    monkeypatch.setattr(caller_log, "_RETRY_DISK_AFTER", 0)
    assert with_log(tmp_path / "missing", [visit(1)], use) == []
    assert with_log(tmp_path / "missing") == [visit(1), visit(2)]


def test_the_time_picks_the_holder_of_a_reused_address(tmp_path):
    with_log(tmp_path, [visit(1, T, T + 10), visit(2, T + 20, T + 30), visit(3, T + 200, T + 200)])
    assert [caller(tmp_path, T + it) for it in (0, 10, 20, 199, 250)] == [1, 1, 2, 3, 3]
    assert caller(tmp_path, T, address="fd00::198.18.0.128") == 1
    for at in (None, T + 17):
        with pytest.raises(UserError, match="has had several callers"):
            caller(tmp_path, at)
    with pytest.raises(UserError, match="has nobody"):
        caller(tmp_path, T + 100)


def test_the_port_picks_one_of_those_who_shared_an_address(tmp_path):
    again = visit(3, port=3)._replace(connection=2)
    with_log(tmp_path, [visit(1, port=1), visit(2, port=2), again])
    assert [caller(tmp_path, T, port) for port in (1, 2, 3)] == [1, 2, 2]
    with pytest.raises(UserError, match=r"shared by several callers.*Add the caller's port"):
        caller(tmp_path, T)


@pytest.mark.parametrize("address", ["192.0.2.1", "198.18.0.1", "::198.18.0.128", "2001:db8::1"])
def test_an_ordinary_address_is_named_as_such(tmp_path, address):
    with pytest.raises(UserError, match="not the address of an APNA caller"):
        caller(tmp_path, address=address)


def test_a_long_list_comes_in_pages(tmp_path):
    async def use(log):
        first = await Callers(log, PLAN, None).page(None, None, None, 0)
        return first, await Callers(log, PLAN, None).page(None, None, None, first["next"])

    first, last = with_log(tmp_path, map(visit, range(700)), use)
    assert [int(it["id"], 16) for it in first["rows"] + last["rows"]] == list(range(700))
    assert last["next"] is None


def test_without_evidence_the_error_says_what_to_report(tmp_path):
    async def use(log):
        log.add_proof(proof(7, until=T + 600))
        callers = Callers(log, PLAN, None)
        (row,) = (await callers.page(ADDRESS, None, None, 0))["rows"]
        assert (row["peer_aid"], row["evidence_until"]) == ("0.0.0.1", None)
        with pytest.raises(UserError, match=rf"expired.*{row['peer_ephid']}.*AS 0\.0\.0\.1"):
            await callers.shut_off(await callers.with_id(row["id"]), None)

    with_log(tmp_path, [visit(7)], use)
