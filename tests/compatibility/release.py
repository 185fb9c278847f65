"""What a release has left for later ones to open, and a lab that carries on from it."""

import json
import shutil
import time
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import msgspec
import pytest

from apnactl.ap import config as ap_config
from apnactl.dns.settings import RESOLVER
from apnactl.isp import config as as_config
from apnactl.isp import state
from apnactl.lab import network, topology
from apnactl.lab.lab import Lab
from apnactl.store.records import KINDS
from tests.support.labs import cli, unique_name

HERE = Path(__file__).parent
STORES = ("router-a", "router-b", "ap")
# Every release is made at this time, long past, so that no test can come to depend on the date.
EPOCH = 1_577_836_800


@contextmanager
def clock_at(unix):
    """For the commands and daemons that are started meanwhile."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(HERE / "clock"), prepend=":")
        patch.setenv("CLOCK_OFFSET", str(unix - time.time()))
        yield


def put_on_etcd(config, site):
    config.write_text(config.read_text() + site.etcd.cluster.configuration(site.settings.prefix))
    return config


def records_in(store):
    """In an order that does not depend on the store's key."""
    return {
        name: msgspec.to_builtins(sorted(store.scan(kind), key=lambda it: it.key_fields))
        for name, kind in KINDS.items()
    }


def store_of(config):
    return state.open_store((ap_config if ap_config.is_at(config) else as_config).load(config))


def printed(place, node, *arguments):
    """By a command on the copy of a release at this place, with no daemon."""
    files = [place / it if (place / it).is_file() else it for it in arguments]
    done = cli(*files, APNACTL_CONFIG=str(place / "nodes" / node / "config.toml"))
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) if "--json" in arguments else done.stdout


class Release:
    def __init__(self, name):
        self.name = name
        self.directory = HERE / name

    @classmethod
    def current(cls):
        return cls(version("apnactl"))

    @classmethod
    def all(cls):
        names = [path.parent.name for path in HERE.glob("*/interface.txt")]
        return list(map(cls, sorted(names, key=lambda name: [*map(int, name.split("."))])))

    def __getitem__(self, name):
        return json.loads((self.directory / f"{name}.json").read_text())

    def __setitem__(self, name, value):
        (self.directory / f"{name}.json").write_text(json.dumps(value, indent=1) + "\n")

    @property
    def interface(self):
        return (self.directory / "interface.txt").read_text().splitlines()

    def copied_to(self, place):
        """Opening a store writes to it, and git keeps no file private."""
        shutil.copytree(self.directory, place, dirs_exist_ok=True)
        for path in place.rglob("*"):
            path.chmod(0o700 if path.is_dir() else 0o600)
        return place

    def answered(self, place, questions):
        """What today's commands print of its files."""
        self.copied_to(place)
        with clock_at(self["facts"]["stopped"]):
            return [[question, printed(place, *question)] for question in questions]

    @contextmanager
    def resumed(self, place):
        """Today's daemons on its files, a moment after it was made."""
        self.copied_to(place)
        lab, plan = Lab(unique_name()), topology.load(str(place / "topology.toml"))
        lab.claim(plan)
        try:
            network.build(plan, lab.netns)
            shutil.copytree(place / "nodes", lab.directory, dirs_exist_ok=True)
            for node in lab.nodes.values():
                node.etc.mkdir(parents=True)
                (node.etc / "resolv.conf").write_text(f"nameserver {RESOLVER.host}\n")
            with clock_at(self["facts"]["stopped"] + 15):
                for names in (plan.having("as", "bridge"), *plan.generations()):
                    for name in names:
                        lab[name].start()
                    for name in names:
                        lab[name].wait_until_ready()
                yield lab
        finally:
            lab.down()
