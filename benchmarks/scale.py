"""An AS with as many hosts as the paper's, on SQLite and on etcd."""

import os
import re
import secrets
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing
from ipaddress import IPv4Address
from pathlib import Path

from apnactl.cli.common import note
from apnactl.crypto.mac import MacAlgorithm
from apnactl.crypto.primitives import ExchangeKey, kdf
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.node import LabNode
from apnactl.lab.waiting import eventually
from apnactl.store.records import (
    Binding,
    Host,
    Login,
    Occupant,
    Record,
    RegistryKey,
    Subscriber,
)
from apnactl.store.store import Store
from benchmarks import storm
from benchmarks.labs import running
from benchmarks.ms_hosts import ADDRESSES, route_addresses
from benchmarks.rows import Row

PAPERS_HOSTS = 1_266_598

_SLOTS = 1 << 21
_STORM = 6000  # hosts
_CALM = 8  # at a time
_ETCD = """
[nodes.etcd]
role = "etcd"
[[links]]
a = { node = "etcd", interface = "eth0", address = "192.0.2.2/30" }
b = { node = "router-a", interface = "etcd", address = "192.0.2.1/30" }
"""


def measure(hosts: int) -> list[Row]:
    """Compares etcd with SQLite, and SQLite's cold start with a bare read of the hosts' rows."""
    os.environ["ETCD_QUOTA_BACKEND_BYTES"] = str(8 << 30)
    with running(extra=_ETCD) as lab:
        router = lab["router-a"]
        for node in ("client", "server", "router-b", "router-a"):
            lab[node].stop()
        route_addresses(lab["client"], router)
        _configure(router, f"tables.hosts = {_SLOTS}")
        with open_store(as_config.load(router.config)) as store:
            _fill(store, hosts, int(IPv4Address(router.addresses["inside"])))
        bare, sqlite = _bare_read(router), _figures(router, lab["client"])
        _configure(router, lab["etcd"].etcd.configuration())
        probes.report(router, "as", "move-store")
        etcd = _figures(router, lab["client"])
    return [
        Row("cold-start/sqlite", "s", sqlite["cold-start", "s"], bare),
        Row("storm", "1/s", sqlite["storm", "1/s"], sqlite["bootstraps", "1/s"]),
        *(Row(f"{case}/etcd", unit, etcd[case, unit], it) for (case, unit), it in sqlite.items()),
    ]


def _configure(router: LabNode, line: str) -> None:
    router.config.write_text(f"{router.config.read_text()}\n{line}")


def _key_of(number: int) -> ExchangeKey:
    return ExchangeKey(kdf(bytes(32), number.to_bytes(4), 32))


def _fill(store: Store, hosts: int, machine: int) -> None:
    """Fills the store with the five records that each enrolled host has."""
    now, taken = int(time.time()), {host.hid % _SLOTS for host in store.scan(Host)}

    def records() -> Iterator[Record]:
        free = (slot for slot in range(_SLOTS) if slot not in taken)
        for number, slot in zip(range(hosts), free, strict=False):
            hid, name, address = _SLOTS + slot, f"customer-{number}", int(ADDRESSES[number])
            key = _key_of(number).public if number < _STORM else secrets.token_bytes(32)
            yield Subscriber(name, now, token_used=True, host_key=key, hid=hid, served_by=machine)
            yield Login(key, name)
            yield Host(hid, name, key, MacAlgorithm.UMAC, address, now, now + 86400, 0, key[:16])
            yield Binding(hid, name, address, now)
            yield Occupant(address, 0, hid)

    with store.transaction():
        store.fill(records())


def _bare_read(router: LabNode) -> float:
    with closing(sqlite3.connect(router.directory / "state/store.db")) as database:
        started = time.monotonic()
        for _ in database.execute("SELECT value FROM records WHERE key GLOB 'host/*'"):
            pass
        return time.monotonic() - started


def _figures(router: LabNode, client: LabNode) -> dict[tuple[str, str], float]:
    probes.report(router, "router", "detach")
    started = time.monotonic()
    router.start()
    eventually(lambda: not router.pids or (router.run_dir / "as.sock").exists(), 1800)
    cold_start = time.monotonic() - started
    if not router.pids:
        raise router.failure("the daemon did not start", router.log.read_text())
    status = Path(f"/proc/{router.pids[0]}/status").read_text()
    (peak,) = re.findall(r"VmHWM:\s+(\d+)", status)
    config = as_config.load(router.config)
    with router.entered(), open_store(config) as store:
        key = ExchangeKey(store.require(RegistryKey).secret).public
        registry = str(config.inside_address), config.registry_port
        figures = {
            ("cold-start", "s"): cold_start,
            ("memory", "MB"): int(peak) / 1000,
            ("store", "MB"): store.size / 1e6,
            ("bootstraps", "1/s"): _bootstraps(client, registry, key, _CALM),
            ("storm", "1/s"): _bootstraps(client, registry, key, _STORM),
        }
    router.stop()
    note(", ".join(f"{case}: {it:.1f} {unit}" for (case, unit), it in figures.items()))
    return figures


def _bootstraps(client: LabNode, registry: tuple[str, int], key: bytes, at_once: int) -> float:
    hosts = [(str(ADDRESSES[number]), _key_of(number)) for number in range(_STORM)]
    with client.entered():
        return storm.bootstraps_per_second(hosts, registry, key, at_once)
