"""The Python API, and its example as a user would run it."""

import asyncio
import grp
import socket
import subprocess
import sys

import pytest

from apnactl import api
from apnactl.lab import probes
from apnactl.runtime.shipped import shipped
from tests.support.labs import configured, run_on

EXAMPLE = sys.executable, str(shipped("examples") / "echo.py")


def test_the_example(lab):
    command = probes.command_on(lab, "server", *EXAMPLE, "serve")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout.readline() == "serving echo.apna.test\n"
            hello, spam = (run_on(lab, "client", *EXAMPLE, it).stdout for it in ("hello", "spam"))
            assert hello == server.stdout.readline() + "hello\n"
            assert spam.startswith(server.stdout.readline())
        finally:
            server.terminate()
    assert hello.split()[1] != spam.split()[1]
    (revoked,) = probes.report(lab["router-a"], "ephid", "revoked")
    assert spam.endswith(f"EphID {revoked['ephid']} was shut off\n")


def test_failures_are_told_apart(lab):
    config = lab["client"].config
    with lab["client"].entered():
        with pytest.raises(api.Error, match="no APNA record"):
            asyncio.run(api.connect("nobody.apna.test", 7, config=config))
        with pytest.raises(ConnectionRefusedError):
            asyncio.run(api.connect("server.apna.test", 1, config=config))
    with pytest.raises(api.Error, match="does not exist"):
        asyncio.run(api.listen("a.apna.test", 7, config="/nowhere"))


def test_only_root_and_the_configured_group_reach_the_agent(lab):
    def can_ask(gid):
        program = (
            "import os, sys, pathlib, apnactl.runtime.control_socket as admin\n"
            f"os.setgroups([]); os.setgid({gid}); os.setuid(65534)\n"
            "admin.call(pathlib.Path(sys.argv[1]), 'status')"
        )
        done = run_on(
            lab, "client", sys.executable, "-c", program, lab["client"].run_dir / "host.sock"
        )
        assert done.returncode == 0 or "PermissionError" in done.stderr
        return done.returncode == 0

    users = grp.getgrnam("users").gr_gid
    with configured(lab["client"], 'group = "users"'):
        assert (can_ask(users), can_ask(65534)) == (True, False)
    assert not can_ask(users)


def test_a_listener_takes_only_its_own_name_and_closing_it_ends_the_wait(lab, sockets):
    async def serve():
        listener = await api.listen("Own.apna.test", 7002, config=lab["server"].config)
        waiting = asyncio.create_task(listener.accept())
        stranger.connect((address, 7002))
        assert await asyncio.to_thread(stranger.recv, 1) == b""
        await listener.close()
        await waiting

    stranger, address = sockets.on("client", socket.SOCK_STREAM), sockets.address()
    with lab["server"].entered(), pytest.raises(api.Error, match="is closed"):
        asyncio.run(serve())
