"""The seven steps of the demo, each with real daemons and each checked."""

import secrets
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from ipaddress import IPv4Address

from apnactl.demo.narrator import Narrator
from apnactl.errors import UserError
from apnactl.lab import probes, setup, topology
from apnactl.lab.lab import Lab
from apnactl.lab.node import LabNode
from apnactl.lab.probes import Capture, report, verdicts
from apnactl.lab.waiting import eventually
from apnactl.transport.identity import Sender
from apnactl.wire.packet import Packet, PacketType, dotted

NAME = "server.apna.test"
URL = f"http://{NAME}:8000/secret.txt"
UNWANTED, WANTED, RETURNING, OPEN = range(9001, 9005)  # UDP ports
_BURST = 20

_MAP = """
client ---- router-a ---- transit ---- router-b ---- server
\\_______ AS A _______/   plain IPv4   \\_______ AS B _______/
"""


def run() -> None:
    lab = Lab(f"apna-demo-{secrets.token_hex(2)}")
    if not shutil.which("curl"):
        raise UserError("the demo needs curl", "Install it: on Debian, `apt install curl`")
    tell = Narrator()
    tell.title("APNA: packets that their ISP can answer for, and nobody else can trace")
    tell.say(f"{_MAP}\nBuilding this network from namespaces, with the router in XDP ...")

    typed: list[tuple[setup.Command, str]] = []
    with ExitStack() as stack:
        stack.callback(lab.down)
        setup.up(lab, topology.load("two-as"), lambda *entry: typed.append(entry))
        story = _Story(lab, tell, stack)
        try:
            story.join(typed)
            story.fetch()
            story.eavesdrop()
            story.forge()
            ephid = story.shut_off()
            story.block()
            story.trace(ephid)
        except TimeoutError:
            tell.check(False, "the network answers in time")
    tell.title(f"\nAll {tell.checks} checks passed, and the lab is gone.")
    tell.say("To try it by hand: apnactl lab up")


class _Story:
    def __init__(self, lab: Lab, tell: Narrator, stack: ExitStack) -> None:
        self._lab = lab
        self._tell = tell
        self._stack = stack
        self._client, self._server = lab["client"], lab["server"]
        self._router_a, self._router_b = lab["router-a"], lab["router-b"]
        self._marker = f"for your eyes only {secrets.token_hex(8)}\n".encode()
        self._file = self._marker * 500

    def join(self, typed: list[tuple[setup.Command, str]]) -> None:
        self._tell.step(
            "Two hosts join their ASes",
            "An AS is an ISP's network. Its operator gives each subscriber an invitation. The host "
            "trades it for a key shared with the AS, and for EphIDs: short-lived addresses that "
            "only this AS can read.",
        )
        for (node, arguments, _), output in typed:
            if arguments[:2] == ["subscriber", "add"]:
                self._tell.command(node.name, f"apnactl {' '.join(arguments)}", f"{output[:12]}...")
            elif arguments[:2] == ["host", "join"]:
                self._tell.command(node.name, "apnactl host join INVITATION", output)
        for host, router in ((self._client, self._router_a), (self._server, self._router_b)):
            status = report(host, "host", "status")
            self._tell.check(
                status["spare_ephids"] and status["aid"] == router.addresses["outside"],
                f"{host.name} holds {status['spare_ephids']} EphIDs of AS {status['aid']}",
            )

    def fetch(self) -> None:
        self._tell.step(
            "Unmodified programs talk over APNA",
            "The agent on each host takes TCP and UDP from a TUN device, and encrypts each flow "
            "under an EphID of its own. The border routers check every packet in the kernel.",
        )
        site = self._server.directory / "www"
        site.mkdir()
        (site / "secret.txt").write_bytes(self._file)
        serve = sys.executable, "-m", "http.server", "8000", "--directory", str(site)
        quiet = subprocess.DEVNULL
        command = probes.command_on(self._lab, "server", *serve)
        subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)  # ends with the lab
        self._tell.command("server", "python3 -m http.server 8000 &")
        eventually(lambda: _listens(self._server, 8000))

        before = verdicts(self._router_a, "egress")
        self._tell.command("client", f"curl {URL}")
        self._tell.check(self._curl() == self._file, f"all {len(self._file)} bytes arrived intact")
        checked = (verdicts(self._router_a, "egress") - before)["forwarded"]
        self._tell.check(checked, f"router-a checked and forwarded {checked} packets in XDP")

    def eavesdrop(self) -> None:
        self._tell.step(
            "The network in between learns nothing",
            "We fetch the file twice more, and record every frame at the transit router.",
        )
        with Capture(self._lab["transit"], "to-a") as transit:
            fetched = [self._curl(), self._curl()]
        seen = b"".join(transit.frames)
        self._tell.check(
            fetched == [self._file] * 2 and len(seen) > 2 * len(self._file),
            f"the capture holds both downloads: {len(transit.frames)} frames, {len(seen)} bytes",
        )
        ends = {dotted(end) for d in transit.datagrams for end in (d.source, d.destination)}
        hosts = [host.addresses["eth0"] for host in (self._client, self._server)]
        self._tell.check(
            ends == {router.addresses["outside"] for router in (self._router_a, self._router_b)}
            and not any(IPv4Address(address).packed in seen for address in hosts),
            f"it shows only the ASes, and neither {hosts[0]} nor {hosts[1]}",
        )
        self._tell.check(
            not any(text in seen for text in (self._marker, b"secret.txt", NAME.encode())),
            "it holds neither the file's text, nor its name, nor the server's",
        )
        ephids = list({p.source.ephid: 0 for p in transit.packets if p.type == PacketType.INIT})
        for number, ephid in enumerate(ephids, 1):
            self._tell.say(f"flow {number} comes from EphID {ephid.hex()}", "dim")
        words = {ephid[at : at + 4] for ephid in ephids for at in range(0, 16, 4)}
        self._tell.check(len(words) == 8, "the client's two EphIDs have no part in common")

    def forge(self) -> None:
        self._tell.step(
            "Forgeries do not leave the AS",
            "Someone on the client's LAN copies its packets, and even uses its IP address, but "
            "lacks its key.",
        )
        sender = self._flow_to(self._listener(9000))

        def stolen(packet: Packet) -> bytes:
            thief = Sender(packet.source, mac_key=secrets.token_bytes(16))
            return thief.packet(PacketType.DATA, packet.destination, b"it was not me", time.time())

        def altered(packet: Packet) -> bytes:
            ephid = bytes([packet.source.ephid[0] ^ 1]) + packet.source.ephid[1:]
            return packet._replace(source=packet.source._replace(ephid=ephid)).encode()

        for what, forgery, reason in (
            ("a new packet with the stolen EphID", stolen, "bad_mac"),
            ("a packet with one bit of the EphID altered", altered, "bad_ephid"),
            ("an exact copy of a packet", Packet.encode, "replay"),
        ):
            self._tell.check(
                self._verdict_on([forgery(self._next_packet(sender))], reason),
                f'{what} is dropped by router-a as "{reason}"',
            )

    def shut_off(self) -> str:
        self._tell.step(
            "The server shuts off an unwanted flow",
            "The client sends two flows. The server shows one packet of the unwanted one to the "
            "client's AS, which verifies that its own host sent it, and revokes that EphID.",
        )
        unwanted_sink, wanted_sink = self._listener(UNWANTED), self._listener(WANTED)
        unwanted, wanted = self._flow_to(unwanted_sink), self._flow_to(wanted_sink)
        sample = self._next_packet(unwanted)
        flows = report(self._server, "host", "flows")
        (flow,) = (flow for flow in flows if flow["local_port"] == UNWANTED)
        done = probes.apnactl(self._server, "host", "shutoff", flow["id"])
        self._tell.command(
            "server", f"apnactl host shutoff {flow['id']}", done.stdout + done.stderr
        )
        revoked = [entry["ephid"] for entry in report(self._router_a, "ephid", "revoked")]
        self._tell.check(revoked == [flow["peer_ephid"]], "AS A has revoked it, and nothing else")

        self._tell.say("The client is told. Here it sends on regardless, with its true key.")
        spammer = Sender(sample.source, probes.keys_of("client", self._router_a).mac)
        with Capture(self._lab["transit"], "to-a") as transit:
            burst = [
                spammer.packet(PacketType.DATA, sample.destination, sample.payload, time.time())
                for _ in range(_BURST)
            ]
            dropped = self._verdict_on(burst, "revoked")
            wanted.send(b"still here")
            goes_on = wanted_sink.recv(64) == b"still here"
        self._tell.check(
            dropped and all(packet.source != sample.source for packet in transit.packets),
            f'router-a drops all {_BURST} packets as "revoked", and none reaches transit',
        )
        self._tell.check(goes_on, "the client's other flow goes on")
        self._tell.check(self._curl() == self._file, "and so does curl")
        return sample.source.ephid.hex()

    def block(self) -> None:
        self._tell.step(
            "A sender that keeps coming back is blocked",
            "Each new socket has a new EphID, so the server cannot count to three. The client's AS "
            "can, and then refuses this client's new calls to this server, and nothing else.",
        )
        sink, wanted_sink = self._listener(RETURNING), self._listener(OPEN)
        wanted = self._flow_to(wanted_sink)
        for _ in range(2):
            self._flow_to(sink).send(b"me again")
            _, (caller, _) = sink.recvfrom(64)  # the address that a log would show
            done = probes.apnactl(self._server, "host", "shutoff", caller)
            self._tell.command(
                "server", f"apnactl host shutoff {caller}", done.stdout + done.stderr
            )
        blocks = report(self._router_a, "subscriber", "blocks")
        self._tell.check(
            [it["name"] for it in blocks] == ["client"], "after the third shutoff, AS A has a block"
        )
        self._tell.command("client", f"curl {URL}")
        self._tell.check(self._curl() == b"", "the client's next call fails")
        (told,) = eventually(lambda: report(self._client, "host", "status")["blocks"])
        self._tell.check(
            told["until"] == blocks[0]["until"],
            f"it is told that {told['name']} has had it blocked until {told['until']}",
        )
        wanted.send(b"still here")
        self._tell.check(
            wanted_sink.recv(64) == b"still here",
            "its open flow goes on, so the server cannot tell whose that is",
        )

    def trace(self, ephid: str) -> None:
        self._tell.step(
            "Only the sender's AS knows who it was",
            "An EphID is the host's identifier, encrypted under a key of its AS. Each trace is "
            "written to an audit log.",
        )
        arguments = "ephid", "trace", ephid, "--reason", "abuse"
        line = f"apnactl {' '.join(arguments)}"
        foreign = probes.apnactl(self._router_b, *arguments)
        self._tell.command("router-b", line, foreign.stderr)
        self._tell.check(
            foreign.returncode == 1 and "not issued here" in foreign.stderr, "AS B cannot read it"
        )
        traced = report(self._router_a, *arguments)
        self._tell.command("router-a", line, f"subscriber  {traced['subscriber']}")
        self._tell.check(traced["subscriber"] == "client", "AS A names its subscriber")

    def _curl(self) -> bytes:
        curl = "curl", "--disable", "--silent", "--max-time", "20", URL
        command = probes.command_on(self._lab, "client", *curl)
        return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True).stdout

    def _listener(self, port: int) -> socket.socket:
        listener = self._stack.enter_context(probes.socket_on(self._server))
        listener.bind(("", port))
        return listener

    def _flow_to(self, listener: socket.socket) -> socket.socket:
        mapping = report(self._client, "host", "resolve", NAME)
        sender = self._stack.enter_context(probes.socket_on(self._client))
        sender.connect((mapping["address"], listener.getsockname()[1]))
        sender.send(b"hello")
        listener.recv(64)
        return sender

    def _next_packet(self, sender: socket.socket) -> Packet:
        """Returns the APNA packet that carries a datagram, which its unusual size identifies."""
        with Capture(self._client, "eth0") as lan:
            sender.send(bytes(777))
            return eventually(lambda: [p for p in lan.packets if 777 < len(p.payload) < 877])[0]

    def _verdict_on(self, packets: list[bytes], reason: str) -> bool:
        before = verdicts(self._router_a, "egress")[reason]
        for packet in packets:
            probes.inject(self._client, packet, self._router_a.addresses["inside"])
        try:
            return eventually(
                lambda: verdicts(self._router_a, "egress")[reason] >= before + len(packets)
            )
        except TimeoutError:
            return False


def _listens(node: LabNode, port: int) -> bool:
    with probes.socket_on(node, socket.SOCK_STREAM) as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
