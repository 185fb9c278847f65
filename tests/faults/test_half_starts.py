"""Random kills seldom fall between two given steps of a start, so these end it at each in turn."""

import asyncio
import itertools
import json
import os
import subprocess
from contextlib import suppress
from functools import partial
from subprocess import CalledProcessError
from types import SimpleNamespace
from unittest import mock

import pytest
from pyroute2 import AsyncIPRoute

from apnactl.guard.description import Guard
from apnactl.host import switch
from apnactl.host.config import HostConfig
from apnactl.linux import links, reconciler
from apnactl.linux.interfaces import Bridge, BridgePort, Link
from apnactl.router.program.datapath import Pins
from tests.support.labs import tool
from tests.support.namespaces import empty_namespace, ip


class Killed(BaseException):
    pass


class Mortal:
    """Stands for an object, until so many of its methods have been called."""

    def __init__(self, real, calls):
        self._real, self._calls = real, calls

    def __getattr__(self, name):
        self._calls -= 1
        if self._calls < 0:
            raise Killed
        return getattr(self._real, name)


@pytest.fixture
def _namespace():
    with empty_namespace():
        ip("link set lo up", "link add lan type veth peer name far", "link set lan up")
        yield


def after_each_kill(needs, between, check):
    """Each pass over the needs is ended one step later than the last, and then made in full."""

    async def in_turn():
        async with AsyncIPRoute() as netlink:
            for calls in itertools.count():
                await reconciler.apply(await between())
                with suppress(Killed):
                    mortal = Mortal(netlink, calls)
                    for need in await needs():
                        await need.restore(mortal)
                    break
                check(is_whole=False)
                await reconciler.apply(await needs())
                check(is_whole=True)
        assert calls > 1

    asyncio.run(in_turn())


@pytest.mark.usefixtures("_namespace")
def test_a_gateway_forwards_only_to_apna_wherever_it_was_killed(tmp_path):
    config = HostConfig(run_dir=tmp_path, lan=("lan",))
    ip("address add 192.0.2.1/24 dev lan", "tuntap add apna0 mode tun", "link set apna0 up")
    ip("address add 198.18.0.1/15 dev apna0", "address add fd61:706e:6100::c612:1/96 dev apna0")
    links.forwarding("lan").write_text("0")

    async def running():
        return await Guard(config.guard_settings).running(SimpleNamespace(needs=[]))

    async def removed():
        return Guard(config.guard_settings).removed()

    def check(is_whole):
        forwards = links.forwarding("lan").read_text() == "1\n"
        assert forwards >= is_whole
        assert ("iif lan lookup 9754 prohibit" in ip("rule")) >= forwards

    after_each_kill(running, removed, check)
    asyncio.run(switch.remove(config))
    assert (links.forwarding("lan").read_text(), "975" in ip("rule")) == ("0\n", False)


@pytest.mark.usefixtures("_namespace")
def test_a_bridges_port_is_never_up_without_isolation_wherever_it_was_killed():
    async def bridged():
        return [Bridge("ours", 1), Link("ours"), BridgePort("lan", "ours", is_isolated=True)]

    async def unbridged():
        with suppress(CalledProcessError):
            ip("link set lan up", "link del ours")
        return []

    def check(is_whole):
        (port,) = json.loads(
            subprocess.check_output([tool("ip"), "-j", "-d", "link", "show", "lan"])
        )
        is_open = port.get("master") == "ours" and "UP" in port["flags"]
        assert is_open >= is_whole
        assert not is_open or port["linkinfo"]["info_slave_data"]["isolated"]

    after_each_kill(bridged, unbridged, check)


def test_the_pins_of_a_router_are_whole_or_absent_wherever_it_was_killed(tmp_path):
    for calls in range(8):
        root = tmp_path / "bpf"
        for copy, name in itertools.product(("current", "staged"), ("settings", "verdicts")):
            (root / copy).mkdir(parents=True, exist_ok=True)
            (root / copy / name).write_text(copy)
        mortal = Mortal(SimpleNamespace(unlink=os.unlink, rmdir=os.rmdir, rename=os.rename), calls)
        steps = {it: partial(_call, mortal, it) for it in ("unlink", "rmdir", "rename")}
        with suppress(Killed), mock.patch.multiple(os, **steps):
            Pins(tmp_path).commit()
        if (root / "current").exists():
            assert len(list((root / "current").iterdir())) == 2
    assert [(it.parent.name, it.read_text()) for it in root.glob("*/*")] == [
        ("current", "staged")
    ] * 2


def _call(mortal, name, *arguments, **options):
    return getattr(mortal, name)(*arguments, **options)
