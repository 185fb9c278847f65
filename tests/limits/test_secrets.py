"""After a lab's busy day, none of its secrets is where another user or a log could have it."""

import base64
import gzip
import json
import re
import stat
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec
import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from apnactl.ap import config as ap_config
from apnactl.host.state import HostState
from apnactl.isp import config as as_config
from apnactl.isp.state import open_store
from apnactl.lab import probes
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from apnactl.linux import namespaces
from apnactl.store import records
from apnactl.wire.invitation import Invitation
from tests.support.backups import read_backup
from tests.support.freeradius import SECRET, freeradius
from tests.support.labs import NAME, Sockets, assert_flowing, restart

PASSWORD = "correct horse battery"
DAEMONS = "router-a", "router-b", "ap", "client", "guest", "server"
SECRET_FIELDS = {
    "signing", "pair", "replay_key", "secret", "k_a", "k_ha", "keys", "key", "login",
}  # fmt: skip


def forms(secret):
    """Base64 has three, by where in a longer text the secret begins."""
    yield from (secret, secret.hex().encode(), secret.hex().upper().encode())
    yield repr(secret)[2:-1].encode()
    for start in range(3):
        whole = secret[start : start + (len(secret) - start) // 3 * 3]
        yield from (base64.b64encode(whole), base64.urlsafe_b64encode(whole))


def leaks(secrets, places):
    """Also across the ends of lines, at which PEM breaks."""
    texts = {place: content + content.replace(b"\n", b"") for place, content in places.items()}
    return {
        (what, place)
        for secret, what in secrets.items()
        for form in set(forms(secret))
        for place, text in texts.items()
        if form in text
    }


def secrets_in(value, field=""):
    if isinstance(value, bytes) and value and field in SECRET_FIELDS:
        yield from ((value[at : at + 32], field) for at in range(0, len(value), 32))
    elif isinstance(value, msgspec.Struct):
        yield from secrets_in(msgspec.structs.asdict(value))
    elif hasattr(value, "_asdict"):
        yield from secrets_in(value._asdict())
    elif isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from secrets_in(item, name)


def stored_secrets(lab):
    """Those in etcd come from a backup, since only the lab's namespaces reach it."""
    for path in lab.directory.glob("backup"):
        yield from secrets_in(read_backup(path)[1])
    for name, module in (("router-a", as_config), ("ap", ap_config)):
        with open_store(module.load(lab[name].config)) as store:
            yield from secrets_in(
                [it for kind in records.KINDS.values() for it in store.scan(kind)]
            )
    for path in lab.directory.glob("*/state/*.key"):
        yield base64.b64decode(json.loads(path.read_text())["key"]), path.name
    for path in lab.directory.glob("*/state/host.json"):
        yield from secrets_in(msgspec.json.decode(path.read_bytes(), type=HostState))
    for path in lab.directory.glob("_etcd/*.key"):
        key = load_pem_private_key(path.read_bytes(), None)
        yield key.private_numbers().private_value.to_bytes(32), "etcd"
    yield base64.b64decode(lab["dns"].knot.key_file.read_text().rpartition(":")[2]), "TSIG"


def invitations_in(text):
    for invitation in re.findall(r"apna1-\w{96}", text):
        yield Invitation.from_text(invitation).token, "token"
        yield invitation[-32:].encode(), "invitation"  # the rest is the same for everyone


def exposed(lab):
    """A file counts by its own mode, whatever its directory's is."""
    places = {
        f"metrics of {it}": probes.http_get(lab[it], "/metrics")[1].encode() for it in DAEMONS
    }
    logs = {node.log for node in lab.nodes.values()}
    for path in lab.directory.rglob("*"):
        with suppress(FileNotFoundError):
            mode = path.lstat().st_mode
            if stat.S_ISREG(mode) and (mode & stat.S_IROTH or path in logs):
                places[str(path.relative_to(lab.directory))] = path.read_bytes()
    for pid in namespaces.processes_in(node.netns for node in lab.nodes.values()):
        with suppress(FileNotFoundError, ProcessLookupError):
            places[f"arguments of {pid}"] = Path(f"/proc/{pid}/cmdline").read_bytes()
    return places


@pytest.fixture(scope="module")
def day(lab, typed, tmp_path_factory):
    """Every secret with its kind, and what the commands were given and printed."""

    def run(node, *arguments, statuses=(0,), **options):
        done = probes.apnactl(lab[node], *map(str, arguments), **options)
        assert done.returncode in statuses, done
        said[f"{node}: {arguments}"] = f"{arguments} {done.stdout} {done.stderr}".encode()

    secrets = dict(stored_secrets(lab)) | {SECRET: "RADIUS", PASSWORD.encode(): "password"}
    said, private, here = {}, tmp_path_factory.mktemp("radius"), lab.directory
    for number, (command, output) in enumerate(typed):
        secrets |= invitations_in(output)
        is_asked_for = command.arguments[:2] == ["subscriber", "add"]
        said[f"step {number}"] = f"{command.arguments} {'' if is_asked_for else output}".encode()

    (private / "secret").touch(0o600)
    (private / "secret").write_bytes(SECRET)
    with lab["ap"].config.open("a") as config:
        config.write(
            f'radius = {{ servers = ["127.0.0.1:1812"], secret_file = "{private}/secret" }}'
        )
    with ExitStack() as stack:
        with lab["ap"].entered():
            stack.enter_context(freeradius(private, {"dora": (PASSWORD, None)}, port=1812))
        lab["client"].stop()
        restart(lab["ap"])
        token = next(it.input for it, _ in typed if it.node.name == "client")
        public = Invitation.from_text(token)._replace(token=bytes(18)).to_text()
        run("client", "host", "join", public, "--user=dora", stdin=f"{PASSWORD}!", statuses=[1])
        run("client", "host", "join", public, "--user=dora", stdin=PASSWORD)
        restart(lab["client"])

        sockets = stack.enter_context(Sockets(lab))
        assert_flowing(pair := sockets.udp())
        flow = sockets.flow_of("server", pair[1])
        run("server", "host", "flows")
        run("server", "host", "shutoff", flow["id"])
        run("server", "host", "publish", f"other.{NAME}", "--json")
        run("client", "host", "status")
        run("ap", "subscriber", "show", "dora")
        run("router-a", "ephid", "trace", flow["peer_ephid"], "--reason=test")
        run("router-a", "subscriber", "import", "-", "--invitations", here / "new", stdin="name\na")
        run("router-a", "router", "maps", "host_info")
        run("router-a", "router", "maps", "peer_keys")
        run("router-a", "router", "maps", "ephid_keys")
        run("router-b", "as", "rotate-keys")
        run("router-b", "as", "backup", here / "backup")
        run("router-b", "as", "audit")
        run("router-b", "doctor", "--bundle", here / "bundle", statuses=[0, 1])
        said["bundle"] = gzip.decompress((here / "bundle").read_bytes())
        for name in DAEMONS:
            said[f"status of {name}"] = json.dumps(ask(lab[name], "status")).encode()
        secrets |= stored_secrets(lab)
        secrets |= invitations_in((here / "new").read_text())
        yield secrets, said


def test_no_secret_is_exposed(lab, day):
    secrets, said = day
    assert set(secrets.values()) == SECRET_FIELDS | {
        "root.key", "store.key", "seed.key", "etcd", "TSIG", "RADIUS", "password", "token",
        "invitation",
    }  # fmt: skip
    assert leaks(secrets, said | exposed(lab)) == set()


def test_the_search_finds_planted_secrets(lab, day):
    secrets, _ = day
    one = {what: secret for secret, what in secrets.items()}
    planted = {
        "raw": one["k_a"],
        "repr": repr(one["k_ha"]).encode(),
        "base64": base64.b64encode(b"x" + one["store.key"]),
        "pem": (lab.directory / "_etcd/client.key").read_bytes(),
    }
    with ExitStack() as stack:
        for name, content in planted.items():
            (path := lab.directory / name).write_bytes(content)
            stack.callback(path.unlink)
            path.chmod(0o604)
        log = lab["ap"].log
        stack.callback(log.write_bytes, log.read_bytes())
        log.write_text(f"the password is {PASSWORD}")
        with lab["plain"].entered():
            command = [sys.executable, "-c", "input()", one["TSIG"].hex()]
            process = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE))
        stack.callback(process.kill)
        eventually(Path(f"/proc/{process.pid}/cmdline").read_bytes)
        assert leaks(secrets, exposed(lab)) == {
            ("k_a", "raw"),
            ("k_ha", "repr"),
            ("store.key", "base64"),
            ("etcd", "pem"),
            ("password", "ap/daemon.log"),
            ("TSIG", f"arguments of {process.pid}"),
        }
