import re
from typing import get_args

import msgspec
import pytest

from apnactl.errors import UserError
from apnactl.host import config as host_config
from apnactl.host.config import HostConfig
from apnactl.isp import config as as_config
from apnactl.isp.config import AsConfig
from apnactl.lab import topology
from apnactl.policy import Policy
from apnactl.runtime import config, files
from apnactl.runtime.shipped import shipped

AS = """aid = "203.0.113.1"
asn = 64496
inside = ["in"]
outside = ["out"]
inside_address = "198.51.100.1"
"""
AS6 = AS.replace('address = "198.51.100.1"', 'address6 = "2001:db8::1"')
ETCD = """[etcd]
endpoints = ["https://192.0.2.70:2379"]
ca_file = "ca.crt"
cert_file = "etcd.crt"
key_file = "etcd.key"
"""
TOPOLOGY = (shipped("apnactl") / "lab/topologies/two-as.toml").read_text()


@pytest.fixture
def load(tmp_path):
    def load(content, kind=AsConfig):
        path = tmp_path / "file.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return config.load(path, kind)

    return load


def test_ipv6_needs_no_inside_address_and_makes_room_for_its_header(load):
    only6 = load(AS6 + 'dns.upstream = ["[2001:db8::53]:53"]')
    assert (only6.inside_address, only6.dns.upstream[0].pair) == (only6.aid, ("2001:db8::53", 53))
    texts = AS, AS6, AS + 'outside_address6 = "fd00::1"', AS6 + "max_packet = 3000"
    assert [load(it).max_packet for it in texts] == [1468, 1448, 1448, 3000]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding, newline):
    assert load(f"# Zürich\n{AS}".replace("\n", newline).encode(encoding)) == load(AS)


@pytest.mark.parametrize(
    ("content", "kind", "message"),
    [
        (
            AS + "max_paket = 1",
            AsConfig,
            "unknown key 'max_paket'.*nearest known key is 'max_packet'",
        ),
        (AS + ETCD + 'prefx = "/b/"', AsConfig, "line 11: unknown key 'etcd.prefx'.*'etcd.prefix'"),
        (AS + "[tables]\nHOST = 1", AsConfig, "'tables.HOST'.*'tables.hosts'"),
        (
            AS + "tables.hosts = 100",
            AsConfig,
            "tables: hosts and replay_sets must be powers of two",
        ),
        (AS + 'inside_address6 = "fe80::1"', AsConfig, "inside_address6 must be a global or"),
        (AS + 'outside_address6 = "::ffff:1.2.3.4"', AsConfig, "outside_address6 must be a global"),
        (AS6 + ETCD, AsConfig, "each needs an inside_address of its own"),
        (
            AS6.replace('"out"', '"in"') + 'outside_address6 = "2001:db8::1"',
            AsConfig,
            "inside_address6 must differ from outside_address6",
        ),
        (AS + 'dns.upstream = ["2001:db8::53:53"]', AsConfig, "needs brackets and a port"),
        (AS + "max_packet = 100", AsConfig, "max_packet: Expected `int` >= 1248"),
        (AS + 'metrics = "9754"', AsConfig, "metrics: '9754' is not an address and port"),
        (AS + "state_dir = 5", AsConfig, "state_dir: Expected a quoted string"),
        (AS + "icmp = ", AsConfig, "not valid TOML.*end of document"),
        (AS + "oops\n", AsConfig, "not valid TOML.*line 6"),
        (AS.replace("113.1", "113.256"), AsConfig, "aid: Octet 256"),
        (
            AS.replace('"out"', '"in"').replace("198.51.100", "203.0.113"),
            AsConfig,
            "must differ from the aid",
        ),
        (AS.replace('["in"]', '"in"'), AsConfig, "inside: Expected `array`"),
        ("", AsConfig, "'inside' is missing.*the right file"),
        (b"# Z\xfcrich", AsConfig, "not UTF-8"),
        ('addresses = "198.18.0.1/15"', HostConfig, "addresses: .*has host bits set"),
        ('encapsulation = "tcp"', HostConfig, "encapsulation cannot be 'tcp'.*'gre', 'udp'"),
        ('lifetimes.short = "15"', Policy, "lifetimes.short: '15' is not a duration"),
        ('lifetimes.short = "3h"', Policy, "must not decrease"),
        ('replay.ingress = "7s"', Policy, "at least 8s"),
        (TOPOLOGY.replace("asn = 64496", "ans = 1"), topology.Topology, "'nodes.router-a.asn'"),
        (TOPOLOGY.replace('role = "transit"', ""), topology.Topology, "'nodes.transit.role' is"),
        (TOPOLOGY.replace("asn = 64496", ""), topology.Topology, "needs asn"),
        (TOPOLOGY.replace('of = "router-a"', 'of = "transit"'), topology.Topology, "is no AS"),
        (
            TOPOLOGY.replace('"to-b"', '"to-a"', 1),
            topology.Topology,
            "to-a of transit is used twice",
        ),
        (TOPOLOGY.replace(".140/", ".14/"), topology.Topology, "not in one subnet"),
        (TOPOLOGY.replace("interface", "port", 1), topology.Topology, "unknown key 'links.a.port'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_a_mistake_is_named(load, content, kind, message):
    with pytest.raises(UserError, match=rf"file\.toml.*{message}"):
        load(content, kind)


def test_relative_paths_count_from_the_file(load, tmp_path):
    assert load(AS + 'run_dir = "run"').run_dir == tmp_path / "run"


def test_any_path_survives_being_written_into_a_file(load):
    odd = '/a "b"\\\n\x7f ü 🙂'
    assert str(load(f"state_dir = {config.quoted(odd)}", HostConfig).state_dir) == odd


def test_the_shipped_policy_states_every_default():
    text = (shipped("policies") / "default.toml").read_text()
    new = Policy(packet_mac="umac", peer_proofs=("rpki", "dnssec"))
    assert config.load(shipped("policies") / "default.toml", Policy) == new
    keys = {key.rpartition(".")[2] for key in Policy().settings()}
    assert set(re.findall(r"^(\w+) =", text, re.MULTILINE)) == keys


def keys_of(kind):
    for field in msgspec.structs.fields(kind):
        inner = get_args(field.type)[0] if field.default is None else field.type
        if isinstance(inner, type) and issubclass(inner, config.Section):
            yield from (f"{field.name}.{key}" for key in keys_of(inner))
        else:
            yield field.name


@pytest.mark.parametrize(
    ("template", "kind"), [(as_config.TEMPLATE, AsConfig), (host_config.TEMPLATE, HostConfig)]
)
def test_a_new_configuration_shows_every_key_with_its_default(load, template, kind):
    required = {"aid": '"203.0.113.1"', "asn": 1, "inside": '"in"', "outside": '"out"'}
    text = template.format(**required, inside_address='"192.0.2.1"', state_dir='"/"', run_dir='"/"')
    defaults, examples = (re.sub(rf"(?m)^#{gap}([\w.]+ = )", r"\1", text) for gap in (" ", " +"))
    assert set(re.findall(r"(?m)^([\w.]+) =", examples)) == set(keys_of(kind))
    assert load(defaults, kind) == load(text, kind) != load(examples, kind)


def test_a_file_that_names_neither_keeps_plain_gre_and_the_small_table_of_umac_keys(load):
    assert load(AS).encapsulation == load("", HostConfig).encapsulation == "gre"
    assert load(f"{AS}tables.hosts = 4096").tables.umac_capacity == 1024
    assert load(f'{AS}tables = {{ hosts = 4096, umac_hosts = "all" }}').tables.umac_capacity == 4096


def test_a_state_file_is_private_and_a_newer_one_is_refused(tmp_path):
    path = tmp_path / "state.json"
    files.save(path, files.Versioned())
    assert path.stat().st_mode & 0o777 == 0o600
    assert files.restore(path, files.Versioned, "").format == 1
    for content, message in (('{"format": 2}', "has format 2.*Upgrade"), ("{", "is damaged")):
        path.write_text(content)
        with pytest.raises(UserError, match=message):
            files.restore(path, files.Versioned, "")
