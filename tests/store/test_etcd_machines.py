"""Machines of one AS that keep step through etcd."""

import asyncio
import socket
import time
from contextlib import closing

import pytest

from apnactl.control import cluster
from apnactl.control.cluster import ClusterMachine
from apnactl.control.keys import authority, ephid_keys
from apnactl.control.ms.issuer import Issuer
from apnactl.control.port_probes import PortProbes
from apnactl.crypto.ephid import Kind, key_slot
from apnactl.crypto.primitives import SignatureKey
from apnactl.lab.waiting import eventually
from apnactl.store.etcd.client import under
from apnactl.store.followers import Announcement, Fitness, Run
from apnactl.store.records import Peer, Place

LOOPBACK = 0x7F000001


@pytest.fixture
def store(site):
    profile = authority.Profile(1, 64496, False, 1468)
    authority.establish(founded := site.store(), profile, SignatureKey.generate(), time.time())
    return founded


@pytest.fixture
def machine(store):
    with closing(ClusterMachine(store, Place(1), ("ms",))) as made:
        yield made


def bound():
    port = socket.socket(type=socket.SOCK_DGRAM)
    port.bind(("127.0.0.2", 0))
    return port


def follow(store):
    store.refresh()
    store.followers.announce("0.0.0.2", max(event.revision for event in store.changes(0, [])), 30)


def test_no_iv_comes_again_after_etcd_is_given_older_records(site, store):
    def issue():
        return Issuer(site.store(), bool).ephids(Kind.DATA, 7, 1 << 31, 60)

    client = site.client()
    kept = client.call("Range", under(client.prefix + b"data/")).kvs
    before = issue()
    client.call(
        "Txn", {"success": [{"request_put": {"key": it.key, "value": it.value}} for it in kept]}
    )
    assert len({ephid[8:12] for ephid in before + issue()}) == 120


def test_a_new_key_is_used_once_other_routers_have_it_and_the_old_one_till_then(
    site, store, machine
):
    follow(slow := site.store())
    issuer = Issuer(store, machine.others_have)

    def slot():
        return key_slot(issuer.ephid(Kind.DATA, 7, 1 << 31))

    async def run():
        async with machine.joined():
            assert (slot(), machine.live) == (0, {1, 2})
            store.put(Peer(1, b""))
            ephid_keys.rotate(store, time.time())
            assert (await machine.others_have_followed(0.01), slot()) == (False, 0)
            follow(slow)
            assert (await machine.others_have_followed(10), slot()) == (True, 1)

    asyncio.run(run())


def test_a_machine_that_nobody_waits_for_is_not_healthy(machine, monkeypatch):
    async def join_briefly():
        async with machine.joined():
            return machine.problems

    monkeypatch.setattr(cluster, "LIVE_FOR", 2)
    with asyncio.Runner() as runner:
        runner.run(join_briefly())
        eventually(lambda: "does not count as live" in str(machine.problems))
        monkeypatch.undo()
        assert runner.run(join_briefly()) == []


def test_a_router_is_waited_for_while_its_daemon_may_still_follow(site, store):
    async def run(own, other, port):
        async with own.joined():
            async with other.joined():
                other.publish(Fitness(True, True))
                while own.siblings != {LOOPBACK + 1: Fitness(True, True)}:
                    await own.others_have_followed(0)
            port.close()
            store.put(Peer(1, b""))
            assert not await own.others_have_followed(0.6)  # since it ended in order

            with bound() as port:
                killed = Run(7, port.getsockname()[1])
                store.followers.announce("127.0.0.2", 0, 300, killed)
                assert not await own.others_have_followed(0.6)  # since it is only slow
            assert await own.others_have_followed(30)
            assert own.live == {LOOPBACK}

    with (
        bound() as port,
        closing(ClusterMachine(store, Place(LOOPBACK), ())) as own,
        closing(ClusterMachine(site.store(), Place(LOOPBACK + 1, port.getsockname()[1]), ())) as it,
    ):
        asyncio.run(asyncio.wait_for(run(own, it, port), 60))


def test_a_refusal_is_not_believed_of_a_machine_that_goes_on_announcing():
    with bound() as port:
        first = Announcement(1, Run(7, port.getsockname()[1]))
    with closing(PortProbes("127.0.0.1", believed_for=0.5)) as probes:
        assert eventually(lambda: probes.dead({"127.0.0.2": first})) == ["127.0.0.2"]
        assert probes.dead({"127.0.0.2": first._replace(position=2)}) == []
        eventually(lambda: not probes.dead({"127.0.0.2": first}))
