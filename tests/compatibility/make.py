"""Makes the directory of this version: what it stores, and the names that it promises."""

import base64
import re
import shutil
import sys
import tempfile
import time
from pathlib import Path

from apnactl.control.audit import Act
from apnactl.control.subscribers import imports
from apnactl.lab import setup, topology
from apnactl.lab.lab import Lab
from apnactl.lab.probes import Capture, apnactl, ask, report
from apnactl.store.etcd.client import under
from apnactl.store.records import KINDS, Change
from tests.compatibility import declared, observed
from tests.compatibility.release import (
    EPOCH,
    HERE,
    STORES,
    Release,
    clock_at,
    printed,
    put_on_etcd,
    records_in,
    store_of,
)
from tests.support import etcd
from tests.support.labs import NAME, Sockets, connects, restart, saved, unique_name


def live(lab, to):
    """Leaves records of every kind in the stores. Returns what the tests need to know of them."""
    a, b = lab["router-a"], lab["router-b"]
    report(a, "as", "rotate-keys", "--leaked=keys", "--reason=a drill")
    report(b, "as", "trust", "add", report(a, "as", "descriptor")["descriptor"])
    restart(lab["client"], lab["ap"])
    restart(lab["guest"], lab["server"])
    report(a, "as", "rotate-keys", "--only=ephid-key")
    invitation = report(a, "subscriber", "add", "Zoë Müller", "--class=business")["invitation"]
    report(a, "subscriber", "add", "late payer")
    report(a, "subscriber", "suspend", "late payer", "--reason=unpaid")
    report(lab["server"], "host", "publish", "mail.apna.test", "--port=tcp/25")
    with Sockets(lab) as sockets:
        with Capture(lab["client"], "eth0") as capture:
            near, far = sockets.udp()
            report(lab["client"], "ping", NAME, "-c1")
        sending = sockets.flow_of("client", near)["local_ephid"]
        assert connects(sockets, client="guest")
        revoked = {}
        for client in ("client", "guest"):
            flow = sockets.flow_of("server", sockets.udp(client)[1])
            revoked[client] = ask(lab["server"], "shutoff", flow_id=flow["id"])["peer_ephid"]
        far.send(b"unwanted")
        near.recv(64)
        ask(lab["client"], "shutoff", flow_id=sockets.flow_of("client", near)["id"])
    saved(capture, to / "traffic.pcapng")
    observed.monitored_drop(lab, f"--write={to / 'drops.pcapng'}")
    (b.directory / "state/root.key").rename(to / "offline-root.key")
    (to / "draft.txt").write_text(apnactl(b, "as", "rotate-keys", "--only=key-set").stdout)
    return {"invitation": invitation, "sending": sending, "revoked": revoked}


def keep_files(lab, to):
    for node in lab.nodes.values():
        if node.config.exists():
            node.stop()
            place = to / "nodes" / node.name
            shutil.copytree(
                node.directory / "state", place / "state", ignore=shutil.ignore_patterns("*.lock")
            )
            text = node.config.read_text().replace(f"{node.directory}/", "")
            (place / "config.toml").write_text(re.sub(r"(?m)^(#.*)?\n", "", text))


def interrupt_an_import(config, unix):
    """Also leaves the file that only a machine on etcd has."""
    with store_of(config) as store:
        changes = [Change("late payer", "business", None)]
        imports.commit(store, changes, "billing.csv", Act("root", "a new tariff", unix))


def dump_of_etcd(place, site):
    config, prefix = place / "nodes/router-a/config.toml", site.settings.prefix.encode()
    put_on_etcd(config, site)
    printed(place, "router-a", "as", "move-store")
    found = site.client().call("Range", under(prefix + b"data/")).kvs
    keys = {it.key[len(prefix) :].decode(): base64.b64encode(it.value).decode() for it in found}
    with store_of(config) as store:
        return {"keys": keys, "records": records_in(store)}


def questions(facts):
    """A trace adds to the audit log, so that comes first."""
    for command in (
        "as audit", "as descriptor", "as invitation", "as reports", "as trust list",
        "subscriber list", "subscriber show client", "policy show", "ephid revoked",
        f"ephid trace {facts['revoked']['guest']} --reason=abuse",
        "ephid trace traffic.pcapng --reason=abuse", "decode traffic.pcapng", "decode drops.pcapng",
    ):  # fmt: skip
        yield "router-a", *command.split(), "--json"
    yield "router-a", "subscriber", "export"
    yield "router-b", "ephid", "revoked", "--pairs", "--json"
    yield "ap", "ephid", "trace", facts["revoked"]["guest"], "--reason=abuse", "--json"


def make(release, scratch):
    to, lab, began = release.directory, Lab(unique_name()), time.time()
    for name in ("topology.toml", "policy.toml"):
        shutil.copy(HERE / name, to)
    with clock_at(EPOCH):
        setup.up(lab, topology.load(str(to / "topology.toml")))
        try:
            facts = live(lab, to)
            keep_files(lab, to)
        finally:
            lab.down()
    stopped = facts["stopped"] = round(EPOCH + time.time() - began)
    release["facts"] = facts
    interrupt_an_import(to / "nodes/router-a/config.toml", stopped)

    records = {}
    for node in STORES:
        with store_of(release.copied_to(scratch / node) / f"nodes/{node}/config.toml") as store:
            records[node] = records_in(store)
    assert {kind for it in records.values() for kind in it if it[kind]} == set(KINDS)
    release["records"] = records
    with clock_at(stopped):
        place = release.copied_to(scratch / "backup")
        printed(place, "router-a", "as", "backup", str(to / "router-a.backup"))
        with store_of(place / "nodes/router-a/config.toml") as store:
            release["backup"] = records_in(store)
    release["answers"] = release.answered(scratch / "answers", questions(facts))
    with etcd.running(scratch / "etcd") as server, etcd.Site(server) as site:
        release["etcd"] = dump_of_etcd(release.copied_to(scratch / "moved"), site)
        with release.resumed(place := scratch / "lab") as lab:
            tour = observed.Tour(lab, place, release["facts"])
            lines = {*declared.lines(), *tour.complete(release["answers"], etcd.Site(server))}
    typed = {line.rpartition(": ")[0] for line in lines}
    (to / "interface.txt").write_text("".join(f"{line}\n" for line in sorted(lines - typed)))


def main():
    release = Release.current()
    if release.directory.exists():
        sys.exit(f"{release.directory} exists, and is never made anew: raise the version first")
    release.directory.mkdir()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            make(release, Path(scratch))
    except BaseException:
        shutil.rmtree(release.directory)
        raise
    print(f"Commit {release.directory}")


if __name__ == "__main__":
    main()
