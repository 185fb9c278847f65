"""The JSON keys and the metrics, as a tour of every command in a lab shows them."""

import json
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from prometheus_client.parser import text_string_to_metric_families

from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.lab import Lab
from apnactl.lab.probes import ask
from apnactl.lab.rpki import Rpki
from apnactl.lab.waiting import eventually
from apnactl.router import inspection
from apnactl.store.records import Tally
from apnactl.wire.packet import Address, Packet, PacketType
from tests.compatibility.release import clock_at, put_on_etcd
from tests.support import reference
from tests.support.labs import NAME, Sockets, cli, unique_name

REPORTING = {
    path.removeprefix("apnactl ")
    for path, command in reference.commands()
    if any("--json" in it.opts for it in command.params)
}
TYPES = {dict: "object", list: "list", str: "string", bool: "bool", int: "number", float: "number"}


def shape(path, value):
    """Each key once bare, since it may be null, and once with its type."""
    yield path
    if value is not None:
        yield f"{path}: {TYPES[type(value)]}"
    if isinstance(value, dict):
        is_by_verdict = path.endswith((".packets.egress", ".packets.ingress"))  # any may be absent
        for key in ["forwarded"] if is_by_verdict else value:
            name = "NAME" if path.endswith((".nodes", ".addresses")) else key
            yield from shape(f"{path}.{name}", value[key])
    elif isinstance(value, list):
        for item in value:
            if isinstance(item, dict):
                yield from shape(f"{path}[]", item)


def monitored_drop(lab, *options):
    router, nobody = lab["router-a"], Address(7, bytes(16))
    command = "router", "monitor", "--json", "--verdict=wrong_source_aid", "-c1", *options
    with router.spawn(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as monitor:
        assert monitor.stderr.readline().startswith("Watching")
        junk = Packet(PacketType.DATA, nobody, nobody, b"junk", 0, 0).encode()
        probes.inject(lab["client"], junk, router.addresses["inside"])
        return json.loads(monitor.stdout.readline())


class Tour:
    """It uses up its lab. `place` has the copy of the release that the lab carries on from."""

    def __init__(self, lab, place, facts):
        self.lab, self.place, self.facts = lab, place, facts
        self.lines, self.visited = set(), set()

    def complete(self, answers, site):
        self.as_hosts()
        self.scrape()
        self.with_new_files(site)
        self.at_the_router()
        self.at_the_desk(answers)
        self.of_labs()
        self.lab["router-a"].stop()
        self.run("router-a", "router detach")
        assert self.visited == REPORTING, "each command with --json needs a stop on this tour"
        return self.lines

    def note(self, command, result, variant=""):
        self.visited.add(command)
        self.lines.update(shape(f"json {command} {variant}$", result))
        return result

    def run(self, node, command, *arguments, variant="", stdin=""):
        words = *command.split(), *map(str, arguments), "--json"
        done = probes.apnactl(self.lab[node], *words, stdin=stdin)
        assert done.stdout, (words, done.stderr)
        return self.note(command, json.loads(done.stdout), variant)

    def run_here(self, command, *arguments):
        done = cli(*command.split(), *arguments, "--json")
        assert done.stdout, (command, done.stderr)
        self.note(command, json.loads(done.stdout))

    def as_hosts(self):
        with Sockets(self.lab) as sockets:
            self.run("client", "host resolve", NAME)
            _, far = sockets.udp()
            self.run("client", "host flows")
            self.run("server", "host callers")
            self.run("server", "host shutoff", sockets.flow_of("server", far)["id"])
            eventually(lambda: ask(self.lab["client"], "status")["recent_shutoffs"])
            self.run("client", "host status")
            self.run(
                "client", "host revoke", sockets.flow_of("client", sockets.udp()[0])["local_ephid"]
            )
        self.run("client", "ping", NAME, "-c1", "-W15")
        self.run("client", "traceroute", NAME, "-W15")
        certificate = self.run("server", "host publish", "new.apna.test")["certificate"]
        self.run("client", "host map", "new.apna.test", certificate)
        self.run("client", "host map")
        self.run("client", "host map", "new.apna.test", "--remove", variant="--remove ")
        self.run("server", "host unpublish", "new.apna.test")
        self.run("client", "host down")
        self.run("client", "host up")
        self.run("ap", "ap status")
        self.run("bridge", "ap status", variant="of a bridge ")

    def at_the_router(self):
        self.run("router-a", "as status")
        self.run("router-a", "router health")
        with self.lab["client"].spawn("ping", NAME, "-i0.05", stdout=subprocess.DEVNULL) as ping:
            try:
                eventually(lambda: self.run("router-a", "subscriber top", "--seconds=0.5"), 30)
                self.run("router-a", "router top", "-c1", "-i0.5")
            finally:
                ping.terminate()
        self.note("router monitor", monitored_drop(self.lab))
        for table in inspection.TABLES:
            node = "router-b" if table == "blocked_pairs" else "router-a"
            assert self.run(node, "router maps", table, variant=f"{table} ")
        self.run("router-a", "router reload")

    def at_the_desk(self, answers):
        """The commands that only read are among the answers, and need not be run twice."""
        for (_, *words), result in answers:
            for command in REPORTING & {" ".join(words[:n]) for n in (1, 2, 3)}:
                self.note(command, result, "--pairs " * ("--pairs" in words))
        self.run(
            "router-b",
            "as shutoff",
            self.place / "traffic.pcapng",
            f"--ephid={self.facts['sending']}",
        )
        self.run("router-a", "ephid revoke", self.facts["sending"])
        self.run("router-a", "subscriber import", "-", stdin="name\nimported\n")
        self.run("router-a", "subscriber set", "imported", "--class=business")
        with open_store(as_config.load(self.lab["router-a"].config)) as store:
            store.put(Tally("imported", 7, bytes(16), 2**31, until=2**31))
        self.run("router-a", "subscriber blocks")
        self.run("router-a", "subscriber unblock", "imported")
        for verb in ("suspend", "resume", "pardon", "remove"):
            self.run("router-a", f"subscriber {verb}", "client" if verb != "remove" else "imported")
        self.run("router-a", "policy check", self.place / "policy.toml")
        self.run("router-b", "policy apply", self.place / "policy.toml", "--dry-run")
        descriptor = self.run("router-a", "as descriptor")["descriptor"]
        self.run("router-b", "as trust remove", "203.0.113.1")
        self.run("router-b", "as trust add", descriptor)
        for target in ("192.0.2.1", "AS64511"):
            self.run("router-b", "as trust block", target)
        self.run("router-b", "as trust blocks")
        for target in ("192.0.2.1", "AS64511"):
            self.run("router-b", "as trust unblock", target)
        draft = self.run("router-b", "as rotate-keys")["draft"]
        signed = self.run(
            "router-b", "as root sign", draft, "--key", self.place / "offline-root.key"
        )
        self.run("router-b", "as root install", signed["descriptor"])

    def with_new_files(self, site):
        def places(name):
            own = self.place / name
            return f"--config={own}.toml", f"--state-dir={own}", f"--run-dir={own}"

        invitation = self.run("ap", "subscriber add", "new")["invitation"]
        self.run("guest", "host join", "-", *places("host"), stdin=invitation)
        invitation = self.run("ap", "subscriber invite", "new")["invitation"]
        self.run("guest", "ap join", "-", "--inside=eth0", *places("ap"), stdin=invitation)
        self.run("guest", "doctor", places("host")[0])
        ports = "--inside=to-a", "--outside=to-b"
        self.run("transit", "as init", "--aid=203.0.113.6", "--asn=1", *ports, *places("as"))
        self.with_a_checklist(self.place / "as.toml")
        self.run("transit", "as backup", self.place / "new.backup", places("as")[0])
        self.run("transit", "as restore", self.place / "new.backup", "--replace", places("as")[0])
        put_on_etcd(self.place / "as.toml", site)
        with clock_at(time.time()):  # or every deadline of gRPC has passed
            self.run_here("as move-store", places("as")[0])

    def with_a_checklist(self, config):
        with TemporaryDirectory() as directory, clock_at(time.time()):  # as rpki-client has it
            Path(directory).chmod(0o755)  # for its user
            rpki, option = Rpki(Path(directory)), f"--config={config}"
            rpki.create()
            settings = f'discovery.rpki_cache = "{rpki.cache}"\ndiscovery.rpki_tals = "{rpki.tals}"'
            config.write_text(f"{settings}\n{config.read_text()}")
            asked = self.run("transit", "as proof request", option)
            rpki.add_holder("holder", [asked["prefix"]], [str(asked["asn"])])
            (file := self.place / "as.sig").write_bytes(
                rpki.sign("holder", asked["claim"].encode())
            )
            self.run("transit", "as proof install", file, option)
            self.run("transit", "as proof show", "--zone=0/26.113.0.203.in-addr.arpa", option)
            self.run("transit", "as proof remove", option)

    def of_labs(self):
        self.run_here("lab status", f"--name={self.lab.name}")
        (lone := self.place / "lone.toml").write_text('links = []\nnodes.one.role = "transit"')
        other = Lab(unique_name())
        try:
            self.run_here("lab up", lone, f"--name={other.name}")
        finally:
            other.down()

    def scrape(self):
        for node in ("router-a", "ap", "client"):
            text = probes.http_get(self.lab[node], "/metrics")[1]
            for family in text_string_to_metric_families(text):
                for sample in family.samples:
                    head = f"metric of {self.lab[node].role} {sample.name}"
                    self.lines.add(
                        f"{head}: {family.type} by {', '.join(sample.labels) or 'nothing'}"
                    )
                    if node != "ap" or "verdict" not in sample.labels:  # which has only those seen
                        self.lines.update(f"{head} has {k}={v}" for k, v in sample.labels.items())
