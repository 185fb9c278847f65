"""The daemon shares Linux's neighbour table with the operator's routing software."""

import asyncio
import subprocess
from contextlib import closing

import pytest
from pyroute2 import AsyncIPRoute, netns

from apnactl.lab import namespaces
from apnactl.lab.waiting import eventually
from apnactl.router import bpf, neighbours
from apnactl.system import links
from tests.support.labs import tool, unique_name

HASH = 1
HOP = "192.0.2.2"


def ip(words):
    command = [tool("ip"), *words.split()]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.fixture
def index():
    netns.create(name := unique_name())
    try:
        with namespaces.entered(name):
            ip("link add near up type veth peer name far")
            ip("link set far up")
            ip("address add 192.0.2.1/24 dev near")
            eventually(lambda: "state UP" in ip("link show near"))
            yield links.index_of("near")
    finally:
        namespaces.remove(name)


def confirm(index):
    async def run(used):
        async with AsyncIPRoute() as netlink:
            await neighbours.confirm(netlink, used, [(index, HOP)])

    with closing(bpf.Map.create(bpf.MapKind(HASH, 8, 1, 1, 0, "used_hops"))) as used:
        asyncio.run(run(used))


@pytest.mark.parametrize(
    ("how", "shown"),
    [
        ("lladdr 02:00:00:00:00:02 nud stale extern_learn", "extern_learn"),
        ("managed", "managed"),
    ],
)
def test_an_entry_that_another_keeps_stays_theirs(index, how, shown):
    ip(f"neighbour add {HOP} dev near {how}")
    confirm(index)
    assert shown in ip("neighbour show nud all dev near").split()
