"""Targets for the files that people hand to a command."""

import gzip
import io
import json
import re
import struct
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryDirectory

import msgspec

from apnactl.admin import descriptor_list, proof, subscriber_csv
from apnactl.ap import config as ap
from apnactl.cli.decode import decode
from apnactl.client.registry_contact import RegistryContact
from apnactl.dns.dnssec import parse_anchor
from apnactl.dns.records import read_key
from apnactl.dns.settings import ROOT_ANCHORS
from apnactl.dns.stored_publication import Publication
from apnactl.host import config as host
from apnactl.host.state import HostState
from apnactl.isp import config as isp
from apnactl.lab import topology as lab
from apnactl.policy import Policy
from apnactl.runtime import config, files, spreadsheets
from apnactl.runtime.shipped import shipped
from apnactl.store import backup as backups
from apnactl.store import records
from apnactl.store.sqlite import SqliteEngine
from apnactl.store.store import Store
from apnactl.wire.descriptor import Descriptor
from tests.capture import samples, specimens
from tests.fuzz.target import no_refusal, target
from tests.support.memory import Certifier


@contextmanager
def saved(data):
    with NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        yield Path(file.name)


def _pcap(link_type, frame):
    header = struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, link_type)
    return header + struct.pack("<4I", 1, 2, len(frame), len(frame)) + frame


@target(
    *(specimens.capture([specimens.frame(packet)]) for packet, *_ in specimens.SOUND),
    gzip.compress(specimens.capture(samples.FRAMES), mtime=0),
    samples.section(">")
    + samples.interface((9, b"\x09"), (14, bytes(8)), order=">")
    + samples.enhanced(samples.FRAMES[-1], order=">"),
    _pcap(1, samples.FRAMES[-1]),
    _pcap(101, samples.IN_UDP.encode()),
)
def capture(data):
    with saved(data) as path, redirect_stderr(io.StringIO()):
        with redirect_stdout(io.StringIO()) as listed:
            decode(str(path), as_json=True)
        with redirect_stdout(io.StringIO()) as printed, no_refusal():
            decode(str(path), as_json=False)
    numbers = [str(packet["frame"]) for packet in json.loads(listed.getvalue())]
    assert re.findall(r"(?m)^frame (\d+)$", printed.getvalue()) == numbers


def _with_every_key(template):
    """What `init` or `join` writes, without the explanations and with no key commented out."""
    text = template.format(
        aid='"203.0.113.1"', asn=64496, inside='"in"', outside='"out"',
        inside_address='"198.51.100.1"', state_dir='"state"', run_dir='"run"',
    )  # fmt: skip
    return "\n".join(re.findall(r"(?m)^(?:# +)?([\w.]+ = .*)$", text)).encode()


@target(_with_every_key(isp.TEMPLATE))
def as_config(data):
    with saved(data) as path:
        loaded = isp.load(path)
    assert loaded.router_plan.ports.keys() == {*loaded.inside, *loaded.outside}


@target(_with_every_key(host.TEMPLATE))
def host_config(data):
    with saved(data) as path:
        host.load(path)


@target(_with_every_key(ap.TEMPLATE))
def ap_config(data):
    with saved(data) as path:
        is_ours = ap.is_at(path)
        ap.load(path)
    assert is_ours


def _without_comments(directory):
    paths = sorted(directory.glob("*.toml"))
    return [re.sub(rb"(?m)(^| +)#.*", b"", path.read_bytes()) for path in paths]


@target(*_without_comments(shipped("policies")))
def policy(data):
    with saved(data) as path:
        loaded = config.load(path, Policy)
    loaded.warnings()
    text = "".join(f"{key} = {json.dumps(value)}\n" for key, value in loaded.settings().items())
    with no_refusal():
        assert config.parse(text, path, Policy) == loaded


@target(*_without_comments(shipped("apnactl") / "lab/topologies"))
def topology(data):
    with saved(data) as path:
        loaded = lab.load(str(path))
    for node in loaded.nodes:
        loaded.routes(node)


@target(*(anchor.encode() for anchor in ROOT_ANCHORS))
def trust_anchor(data):
    parse_anchor(data.decode(errors="replace"))


@target(b"hmac-sha256:example.org:c2VjcmV0")
def tsig_key(data):
    with saved(data) as path:
        read_key(path)


PEER = Certifier(2).descriptor.to_text()


def _descriptors_in(data):
    lines = descriptor_list.read(io.BytesIO(data), "a list")
    return [it.content for it in lines if isinstance(it.content, Descriptor)]


@target(f'Peers\n{PEER} # one\r\n\n"{PEER[:99]}"\n"{PEER[99:]}"\n'.encode(), PEER.encode("utf-16"))
def list_of_descriptors(data):
    found = _descriptors_in(data)
    with no_refusal():
        assert _descriptors_in("\n".join(it.to_text() for it in found).encode()) == found


@target(b"0\x00", b"MAA=", b"-----BEGIN CMS-----\nMAA=\n-----END CMS-----\n")
def checklist_file(data):
    checklist = proof.checklist_in(data, "a file")
    with no_refusal():
        assert proof.checklist_in(checklist, "a file") == checklist


STATE = HostState(
    bytes(32),
    RegistryContact("198.51.100.1", 9755, bytes(32), others=("198.51.100.2",)),
    {"example.org": Publication([(6, 80)], renew_at=1.5)},
)


@target(msgspec.json.encode(STATE))
def state_file(data):
    with saved(data) as path:
        state = files.restore(path, HostState, "")
    assert msgspec.json.decode(msgspec.json.encode(state), type=HostState) == state


def _unpacked_backup():
    with TemporaryDirectory() as directory:
        engine = SqliteEngine.create(Path(directory, "db"))
        with closing(Store(engine, bytes(32))) as store:
            store.put(
                records.Peer(1, b"descriptor"),
                records.Subscriber("zoë", 1, host_key=b"key"),
                records.Standing("zoë", [records.Strike(b"ephid", 1, 2)], 0, 3),
                records.Revocation(b"ephid", 1, 2, 3, "shutoff"),
                records.Services(1, {"ms": []}),
            )
            backups.write(file := io.BytesIO(), store, backups.Contents(1, "asn = 1", bytes(32)))
    return gzip.decompress(file.getvalue())


@target(_unpacked_backup())
def backup(data):
    """It is compressed here, or no mutation would get past the checksum."""
    _read_backup(gzip.compress(data, 1))


def _read_backup(data):
    _, batches = backups.read(io.BytesIO(data), "a backup")
    assert all(it.KIND for batch in batches for it in batch)


@target(gzip.compress(backup.seeds[0], mtime=0))
def packed_backup(data):
    _read_backup(data)


def _table(rows):
    spreadsheets.write_table(file := io.BytesIO(), ("name", "class", "state"), rows)
    return file.getvalue()


def _changes_in(data):
    rows = list(subscriber_csv.read_rows(io.BytesIO(data), "a table"))
    return [subscriber_csv.change_of(it.cells, Policy()) for it in rows if not it.problem]


TABLE = _table([("zoë", "default", "active"), ('=a, "b"', "", "suspended"), ("c;d", "", "")])
STATES = {None: "", False: "active", True: "suspended"}


@target(
    TABLE,
    TABLE.decode("utf-8-sig").encode("utf-16"),
    b'sep=;\nSubscribers\nName;Note\n"a" ;\nb;"two\nlines"\n',
)
def subscriber_import(data):
    changes = _changes_in(data)
    exported = _table((it.name, it.class_name or "", STATES[it.suspended]) for it in changes)
    with no_refusal():
        assert _changes_in(exported) == changes
