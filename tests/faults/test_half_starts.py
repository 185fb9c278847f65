"""Random kills seldom fall between two given steps of a start, so these end it at each in turn."""

import asyncio
import itertools
import os
import socket
from contextlib import suppress
from functools import partial
from ipaddress import IPv4Network
from types import SimpleNamespace
from unittest import mock

import pytest
from pyroute2 import AsyncIPRoute

from apnactl.ap.bridge import _bridge
from apnactl.host.gateway import _forwarding
from apnactl.router.datapath import Pins
from apnactl.system import links
from tests.support.networks import empty_namespace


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
        yield


def start_after_each_kill(serving, while_serving, when_stopped):
    """A stop counts too, since a start begins with the same steps if it finds leftovers."""

    async def in_turn():
        async with AsyncIPRoute() as netlink:
            for calls in itertools.count():
                with suppress(Killed):
                    async with serving(Mortal(netlink, calls)):
                        pass
                    break
                async with serving(netlink):
                    await while_serving(netlink)
                await when_stopped(netlink)
        assert calls > 1

    asyncio.run(in_turn())


@pytest.mark.usefixtures("_namespace")
def test_a_gateway_forwards_only_to_apna_wherever_it_was_killed():
    def having(forwarding, rules):
        async def check(netlink):
            assert links.forwarding("lo").read_text() == f"{forwarding}\n"
            assert (
                sum([it.get("iifname") == "lo" async for it in await netlink.rule("dump")]) == rules
            )

        return check

    links.forwarding("lo").write_text("0")
    to = IPv4Network("198.18.0.0/15")
    start_after_each_kill(lambda it: _forwarding(it, "lo", to), having(1, 2), having(0, 0))


@pytest.mark.usefixtures("_namespace")
def test_an_access_point_takes_over_its_bridge_wherever_it_was_killed():
    def having(*interfaces):
        async def check(_):
            assert [name for _, name in socket.if_nameindex()] == ["lo", *interfaces]

        return check

    start_after_each_kill(lambda it: _bridge(it, "ours"), having("ours"), having())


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
