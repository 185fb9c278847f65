"""No packet stops a daemon. The lab's fixture also fails if one logs a traceback."""

import random
import socket
import time

from apnactl.crypto.primitives import ExchangeKey
from apnactl.host.config import HostConfig
from apnactl.lab import probes
from apnactl.lab.probes import Capture, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.transport.identity import Sender
from apnactl.wire.bootstrap import HostSide, step_of
from apnactl.wire.encapsulation import GRE_HEADER
from apnactl.wire.invitation import Invitation
from apnactl.wire.ipv4 import UDP
from apnactl.wire.packet import PacketType, dotted
from tests.support.labs import assert_flowing, configured, metric


def damaged(sample, generator, count):
    for _ in range(count):
        at = generator.randrange(len(sample))
        junk = generator.randbytes(generator.choice([1, 4, 40, 400]))
        yield generator.choice([sample[:at], sample[:at] + junk + sample[at + len(junk) :], junk])


def test_junk_from_an_accountable_host_reaches_every_service_and_peer_and_harms_none(lab, sockets):
    pair, generator = sockets.tcp(), random.Random(1)
    with Capture(lab["client"], "eth0") as lan:
        provoked = [sockets.udp() for _ in range(7)]  # the pool then asks for more
        assert_flowing(provoked[0])
        report(lab["client"], "host", "shutoff", sockets.flow_of("client", provoked[0][0])["id"])
    aid, key = 0xCB007101, probes.keys_of("client", lab["router-a"]).mac
    samples = {
        (p.type, p.destination): p
        for p in lan.packets
        if p.source.aid == aid and not any(p.hop_tag)
    }
    assert {kind for kind, _ in samples} == {PacketType.INIT, PacketType.DATA, PacketType.CTRL}

    counted = [
        (lab["router-a"], "apna_service_dropped_packets_total"),
        (lab["router-b"], "apna_service_dropped_packets_total"),
        (lab["server"], 'apna_host_packets_total{outcome="rejected"}'),
    ]
    before = [metric(*counter) for counter in counted]
    pids = {name: node.pids for name, node in lab.nodes.items()}
    for sample in samples.values():
        sender = Sender(sample.source, key)
        for payload in damaged(sample.payload, generator, 150):
            kind = generator.choice([sample.type, sample.type, generator.randrange(256)])
            packet = sender.packet(kind, sample.destination, payload, time.time())
            probes.inject(lab["client"], packet, lab["router-a"].addresses["inside"])
    for counter, earlier in zip(counted, before, strict=True):
        eventually(lambda counter=counter, earlier=earlier: metric(*counter) > earlier + 50)
    assert {name: node.pids for name, node in lab.nodes.items()} == pids
    assert_flowing(pair, sockets.tcp())


def test_junk_at_the_registry_and_the_metrics_port_harms_neither(lab, sockets):
    router, generator, sender = lab["router-a"], random.Random(2), sockets.on("client")
    before = metric(router, "apna_service_dropped_packets_total")
    for step in range(5):
        for junk in damaged(bytes([1, step]) + bytes(96), generator, 40):
            sender.sendto(junk, (router.addresses["inside"], 9755))
    eventually(lambda: metric(router, "apna_service_dropped_packets_total") >= before + 150)
    for junk in (b"", b"\r\n\r\n", b"GET\r\n\r\n", generator.randbytes(20_000)):
        with sockets.on("router-a", socket.SOCK_STREAM) as client:
            client.connect(("127.0.0.1", 9754))
            client.sendall(junk)
    assert probes.http_get(router, "/healthz") == (200, "ok\n")
    assert probes.http_get(router, "/other")[0] == 404


def test_a_host_cannot_be_reached_around_its_router(lab, sockets):
    with Capture(lab["transit"], "to-b") as transit:
        pair = sockets.udp()
    init = next(packet for packet in transit.packets if packet.type == PacketType.INIT)
    server, rejected = lab["server"], 'apna_host_packets_total{outcome="rejected"}'
    before, address = metric(server, rejected), server.addresses["eth0"]
    hosts = report(lab["router-b"], "router", "maps", "host_info")
    (port,) = (it["udp_port"] for it in hosts if it["address"] == address)

    with Capture(server, "eth0") as lan:
        probes.inject(lab["transit"], init.encode(), address)
        eventually(lambda: verdicts(lab["router-b"], "ingress")["bypass"] == 1)
        sockets.on("router-b").sendto(GRE_HEADER + init.encode(), (address, port))  # from its LAN
        eventually(lambda: metric(server, rejected) > before)
        assert_flowing(pair)
    handshakes = PacketType.INIT, PacketType.RESP
    assert [packet.type for packet in lan.packets if packet.type in handshakes] == [init.type]


def test_a_drop_shows_in_the_status_the_metrics_and_the_debug_log(lab, sockets):
    client, reason = lab["client"], "no_flow"
    unnamed = HostConfig().addresses[-2]  # among those of callers
    with configured(client, 'log_level = "debug"'):
        sockets.on("client").sendto(b"to no name", (str(unnamed), 9))
        eventually(lambda: f"debug dropped 1 at egress as {reason}" in client.log.read_text())
        assert report(client, "host", "status")["drops"]["egress"][reason] == 1
        assert f"{reason}: 1" in probes.apnactl(client, "host", "status").stdout
        assert metric(client, f'apna_host_drops_total{{direction="egress",reason="{reason}"}}') == 1


def test_the_registry_does_not_answer_the_outside(lab, sockets):
    router, outsider, insider = lab["router-a"], sockets.on("transit"), sockets.on("client")
    key = Invitation.from_text(report(router, "subscriber", "add", "x")["invitation"]).registry_key
    with Capture(router, "outside") as port:
        for sender in (outsider, insider):  # it reads them in this order
            step1 = HostSide(ExchangeKey.generate(), key).step1
            sender.sendto(step1, (router.addresses["inside"], 9755))
            eventually(lambda: any(it.protocol == UDP for it in port.datagrams))
        assert step_of(insider.recv(2048)) == 2
    datagrams = [it for it in port.datagrams if it.protocol == UDP]
    assert [dotted(it.destination) for it in datagrams] == [router.addresses["inside"]]
