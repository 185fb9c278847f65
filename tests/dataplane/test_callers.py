"""Callers' addresses, and the rules of `auto_shutoff` that count their connections."""

import asyncio
import random
import secrets
from collections import Counter

import pytest

from apnactl.client import auto_shutoff
from apnactl.client.auto_shutoff import AutoShutoff
from apnactl.client.settings import ShutoffRule
from apnactl.dataplane.callers import CallerAddresses
from apnactl.wire.ipv4 import UDP
from tests.dataplane.test_flow_limits import share_one_connection
from tests.support.memory import Certifier
from tests.support.tunnels import OUT, two_tunnels


@pytest.fixture
def net():
    return two_tunnels()


def test_an_address_rests_for_half_a_round_even_if_it_was_held_for_long(net):
    net.near.send(UDP, OUT, 5000, 7, b"")
    (connection,), addresses = net.server.connections, CallerAddresses(range(100, 200))
    lasting = addresses.address_of(connection, net.now)
    net.near.send(UDP, OUT, 5001, 7, b"")
    (other,) = set(net.server.connections) - {connection}

    def short_ones(count):
        for _ in range(count):
            yield addresses.address_of(other, net.now)
            addresses.release(other)

    assert len(set(short_ones(98))) == 98
    addresses.release(connection)
    assert lasting not in short_ones(100)
    assert lasting in short_ones(100)

    addresses.resume(recent := [150, 7, 199, 101, *range(160, 190)])
    assert not {*recent, 151} & set(short_ones(45))


def with_rule(net, scenario, shut_off, **rule):
    async def run():
        net.far.tunnel.meter = AutoShutoff([ShutoffRule(**rule)], shut_off)
        for _ in scenario():
            await asyncio.sleep(0)

    asyncio.run(run())


def test_flooders_are_drawn_until_their_as_blocks_them_and_an_occasional_caller_is_not(
    net, monkeypatch
):
    monkeypatch.setattr(secrets, "randbelow", random.Random(1).randrange)
    shutoffs, owners, calls = Counter(), {}, Counter()

    async def shut_off(connection):
        shutoffs[owners[connection.first_caller]] += 1
        connection.close(net.now)

    def call(who):
        calls[who] += 1
        net.near.send(UDP, OUT, 5000 + calls.total(), 7, b"")
        owners[net.near.flows[-1].connection.local.address] = who
        net.near.tunnel.end(net.near.flows[-1], "done", net.now)

    def scenario():
        for tick in range(1000):
            callers = [it for it in "abc" if shutoffs[it] < 3] + ["honest"] * (tick % 50 == 0)
            yield from map(call, callers)
            net.run(0.02)

    with_rule(net, scenario, shut_off, connections_per_second=10)
    assert shutoffs == {"a": 3, "b": 3, "c": 3}
    assert max(calls.values()) < 400


@pytest.mark.parametrize(("port", "caught_at"), [(7, 21), (8, None)])
def test_a_caller_with_too_many_flows_in_one_connection_is_always_shut_off(net, port, caught_at):
    caught = []

    async def shut_off(connection):
        caught.append(len(net.far.tunnel.flows.on(connection)))

    def scenario():
        yield share_one_connection(net)
        for n in range(40):
            yield net.near.send(UDP, OUT, 5000 + n, port, b"")

    with_rule(net, scenario, shut_off, ports=(7,), connections_per_second=10)
    assert caught == ([caught_at] if caught_at else [])


def test_an_as_whose_aa_is_silent_holds_up_no_other(net):
    asked = Counter()
    net.descriptors[3] = (third := Certifier(3)).descriptor

    async def shut_off(connection):
        asked[connection.first_caller.aid] += 1
        await asyncio.Future()

    def scenario():
        for n, provider in enumerate([net.a] * 30 + [third]):
            net.near.provider = provider
            for _ in range(5):
                yield net.near.send(UDP, OUT, 5000 + n, 7, b"")

    with_rule(net, scenario, shut_off, packets_per_second=1)
    assert asked == {1: auto_shutoff.MAX_REQUESTS_PER_AID, 3: 1}
