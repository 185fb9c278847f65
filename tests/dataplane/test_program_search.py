"""The search for a flow's program reads a bounded number of files before it returns."""

import asyncio
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from apnactl.dataplane import program_search, programs
from apnactl.dataplane.flow_table import FiveTuple
from apnactl.dataplane.program_search import ProgramSearch
from apnactl.dataplane.programs import APPLICATION_VARIABLE, OpenFile, Programs
from apnactl.wire.ipv4 import UDP

LOCAL = 0x7F000001
CALLER = """
import socket, sys
with socket.socket(type=socket.SOCK_DGRAM) as flow:
    flow.connect(("127.0.0.1", 9))
    print(flow.getsockname()[1], flush=True)
    sys.stdin.read()
"""


class CrowdedMachine(Programs):
    """No guess is right, and the socket of a flow from port n is the nth of its files."""

    read = 0

    def socket_of(self, ends):
        return f"socket:[{ends.port}]"

    def guess(self, target):
        return None

    def all_files(self):
        for number in range(10_000):
            self.read += 1
            yield OpenFile(os.getpid(), number, f"socket:[{number}]")


def ends_at(port):
    return FiveTuple(UDP, LOCAL, port, LOCAL, 9)


def test_flows_share_one_pass_of_which_only_the_start_is_read_at_once():
    async def run():
        search = ProgramSearch(machine := CrowdedMachine("lo"))
        assert search.start(ends_at(100), is_needed=False).result().pid == os.getpid()
        findings = [search.start(ends_at(port), is_needed=False) for port in (9000, 8000, 7000)]
        assert machine.read == 101 + 1024
        await search.finish()
        assert [it.result().pid for it in findings] == [os.getpid()] * 3
        assert machine.read == 101 + 9001

    asyncio.run(run())


def test_the_next_pass_finds_what_this_one_has_passed_and_a_closed_socket_has_no_program():
    async def run():
        search = ProgramSearch(CrowdedMachine("lo"))
        closed, passed = (search.start(ends_at(port), is_needed=True) for port in (20_000, 5))
        assert (await search.wait_for(passed)).pid == os.getpid()
        assert closed.result() is None

    asyncio.run(run())


def test_only_a_search_that_is_waited_for_goes_beyond_its_limits(monkeypatch):
    monkeypatch.setattr(program_search, "FILES_PER_SECOND", (0, 1000))
    monkeypatch.setattr(program_search, "MAX_SOUGHT", 1)

    async def run():
        search = ProgramSearch(machine := CrowdedMachine("lo"))
        search.start(ends_at(5000), is_needed=False)
        assert search.start(ends_at(6000), is_needed=False).result() is None
        for _ in range(10):
            await asyncio.sleep(0)
        assert machine.read == 1024
        assert await search.wait_for(search.start(ends_at(6000), is_needed=True))

    asyncio.run(run())


def test_a_programs_next_flows_are_found_without_a_search(monkeypatch):
    finder = Programs("lo")
    with ExitStack() as stack:
        for _ in range(200):  # they also fill the gaps between our descriptors
            stack.enter_context(socket.socket())
        for _ in range(3):
            flow = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            flow.connect(("127.0.0.1", 9))
            assert finder.process_of(ends_at(flow.getsockname()[1])) == os.getpid()
            monkeypatch.setattr(programs, "_numbers_in", pytest.fail)


def test_a_program_of_host_exec_is_described_with_its_application():
    environment = {f"NOT_{APPLICATION_VARIABLE}": "other", APPLICATION_VARIABLE: "abc"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    async def run(port):
        search = ProgramSearch(Programs("lo"))
        return await search.wait_for(search.start(ends_at(port), is_needed=True))

    with subprocess.Popen([sys.executable, "-Sc", CALLER], env=environment, **pipes) as child:
        program = asyncio.run(run(int(child.stdout.readline())))
    assert (program.pid, program.application) == (child.pid, b"abc")
    assert program.executable == os.path.realpath(sys.executable)
