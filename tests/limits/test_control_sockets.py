"""Whom the daemons' control sockets admit, and what a client can cost them."""

import asyncio
import grp
import json
import os
import re
import resource
import select
import socket
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest

from apnactl.errors import UserError
from apnactl.lab import probes
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from apnactl.runtime import control_socket, files
from tests.support.labs import restart

pytestmark = pytest.mark.system

STRANGER, USERS = 61234, grp.getgrnam("users").gr_gid
DAEMONS = "router-a", "ap", "client", "guest", "server"  # the last has `group = "users"`


@contextmanager
def as_stranger(gid=STRANGER, groups=()):
    before = os.getegid(), os.getgroups()
    os.setgroups(groups)
    os.setegid(gid)
    os.seteuid(STRANGER)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(before[0])
        os.setgroups(before[1])


def socket_of(node):
    (path,) = node.run_dir.glob("*.sock")
    return path


def connected(path):
    client = socket.socket(socket.AF_UNIX)
    client.connect(str(path))
    client.settimeout(60)
    return client


def admits(path, **identity):
    with as_stranger(**identity), suppress(PermissionError):
        return "problems" in control_socket.call(path, "status")
    return False


@contextmanager
def capped(node):
    """It may take 64 MiB and 5 s of the processor more than it has."""
    (pid,) = node.pids
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    seconds = (int(fields[11]) + int(fields[12])) // os.sysconf("SC_CLK_TCK")
    caps = {resource.RLIMIT_AS: int(fields[20]) + (64 << 20), resource.RLIMIT_CPU: seconds + 6}
    before = {it: resource.prlimit(pid, it, (cap, -1)) for it, cap in caps.items()}
    try:
        yield
    finally:
        for it, limits in before.items():
            resource.prlimit(pid, it, limits)


@pytest.mark.parametrize("name", DAEMONS)
def test_only_root_and_the_configured_group_are_admitted(lab, name):
    path, has_group = socket_of(lab[name]), name == "server"
    identities = {}, {"gid": 0}, {"gid": USERS}, {"groups": [USERS]}
    expected = [False, False, has_group, has_group]
    assert [admits(path, **it) for it in identities] == expected
    assert "problems" in ask(lab[name], "status")
    assert path.parent.stat().st_mode & 0o777 == (0o710 if has_group else 0o700)
    path.parent.chmod(path.parent.stat().st_mode | 0o1)  # the socket must hold without it
    try:
        assert [admits(path, **it) for it in identities] == expected
    finally:
        path.parent.chmod(path.parent.stat().st_mode & ~0o1)


@pytest.mark.parametrize("name", DAEMONS)
def test_a_daemon_listens_on_no_other_local_socket(lab, name):
    table = Path(f"/proc/{lab[name].pids[0]}/net/unix").read_text()
    named = {Path(it).name for it in re.findall(r"(?m) ([/@]\S*)$", table)}
    assert named == {socket_of(lab[name]).name}


def test_the_group_may_give_commands_and_may_not_touch_the_agent_s_files(lab):
    path, name = socket_of(lab["server"]), "group.example"
    with as_stranger(USERS):
        assert control_socket.call(path, "publish", name=name, ports=None, to=None)["name"] == name
        control_socket.call(path, "unpublish", name=name)
        for attempt in (
            path.unlink,
            (path.parent / "other.sock").touch,
            (path.parent / "names").read_bytes,
            (path.parent.parent / "state/host.json").read_bytes,
        ):
            with pytest.raises(PermissionError):
                attempt()


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        (b"x" * (128 << 20), "cannot read"),
        (b"[" * 100_000 + b"\n", "cannot read"),
        (b'["no such command", {}]\n', "cannot read"),
        (b'["resolve", {"name": 5}]\n', "cannot read"),
        (
            b'["echo", {"name": "a", "series": "", "size": 0, "hops": 1, "timeout": 1e9}]\n',
            "cannot",
        ),
        (b'["revoke", {"ephid": "not hex"}]\n', "refuses an argument"),
        (b'["publish", {"name": "a", "ports": null, "to": "b"}]\n', "refuses an argument"),
        (b'["publish", {"name": "a", "ports": [[99, 80]], "to": null}]\n', "only TCP and UDP"),
        (b'["admit", {"name": "a", "protocol": 6, "port": 65536}]\n', "cannot read"),
    ],
    ids=lambda it: repr(it[:20]),
)
def test_a_bad_or_endless_request_is_refused(lab, request_, cause):
    with capped(lab["client"]), connected(socket_of(lab["client"])) as client:
        with suppress(ConnectionError):
            client.sendall(request_)
        assert cause in json.loads(client.recv(1000))["error"][0]
        assert ask(lab["client"], "status")["published"] == []


def test_every_port_fits_in_a_request_and_a_larger_one_is_not_sent(lab):
    ports = [[protocol, port] for protocol in (6, 17) for port in range(1, 65536)]
    assert ask(lab["client"], "publish", name="all.example", ports=ports, to=None)["certificate"]
    ask(lab["client"], "unpublish", name="all.example")
    with pytest.raises(UserError, match="the request is larger than 2 MiB"):
        ask(lab["client"], "resolve", name="a" * control_socket.MAX_REQUEST)


def test_an_endless_request_for_metrics_is_cut_off(lab):
    router = lab["router-a"]
    with capped(router), probes.socket_on(router, socket.SOCK_STREAM) as client:
        client.connect(probes.DEFAULT_METRICS.pair)
        with pytest.raises(ConnectionError):
            client.sendall(b"x" * (128 << 20))
        assert probes.http_get(router, "/metrics")[0] == 200


def served(path, client, group=None):
    """What `client` returns, which runs in a thread beside a socket that is served here."""

    async def serve():
        async with control_socket.serving(path, {"status": lambda: "x" * (1 << 20)}, group):
            return await asyncio.to_thread(client)

    return asyncio.run(serve())


def test_silent_members_of_the_group_leave_room_for_root(tmp_path, monkeypatch):
    def client():
        with ExitStack() as stack:
            with as_stranger(USERS):
                for _ in range(control_socket.MAX_CLIENTS):
                    stack.enter_context(connected(path))
                with pytest.raises(UserError, match="the daemon has 128 clients"):
                    control_socket.call(path, "status")
            return control_socket.call(path, "status")

    path = Path("host.sock")
    monkeypatch.setattr(control_socket, "CLIENT_TIMEOUT", 1000)
    monkeypatch.chdir(tmp_path)  # no other user can pass through its parents
    assert len(served(path, client, "users")) == 1 << 20


@pytest.mark.parametrize("sent", [b"", b'["status"', b'["status", {}]\n'])
def test_a_client_that_does_not_write_or_does_not_read_is_hung_up_on(tmp_path, monkeypatch, sent):
    def client():
        with connected(path) as stuck:
            stuck.sendall(sent)
            (poll := select.poll()).register(stuck, select.POLLHUP)
            return eventually(lambda: poll.poll(0))

    path = Path("host.sock")
    monkeypatch.setattr(control_socket, "CLIENT_TIMEOUT", 0.05)
    monkeypatch.chdir(tmp_path)
    assert served(path, client)


@pytest.mark.parametrize(("before", "after"), [(0o700, 0o710), (0o755, 0o755)])
def test_the_socket_is_never_more_open_than_it_ends_up(tmp_path, before, after):
    def look(*_):  # as each function, of Python or of C, is entered or left
        with suppress(FileNotFoundError):
            found = os.stat(name)  # noqa: PTH116
            seen[found.st_mode & 0o777, found.st_gid] = True

    tmp_path.chmod(before)
    name, seen, umask = str(tmp_path / "host.sock"), {}, os.umask(0)
    sys.setprofile(look)
    try:
        served(Path(name), lambda: None, "users")
    finally:
        sys.setprofile(None)
        os.umask(umask)
    assert list(seen) == [(0o600, 0), (0o600, USERS), (0o660, USERS)]
    assert tmp_path.stat().st_mode & 0o777 == after


def test_a_directory_in_which_anyone_could_plant_a_socket_is_refused(tmp_path):
    tmp_path.chmod(0o1777)
    with pytest.raises(UserError, match="every user can write to"):
        files.private_directory(tmp_path)


def test_no_other_user_can_take_a_daemon_s_lock(lab):
    locks = [path for name in DAEMONS for path in lab[name].directory.glob("state/*.lock")]
    assert [path.stat().st_mode & 0o777 for path in locks] == [0o600] * len(DAEMONS)


def test_a_daemon_may_open_more_descriptors_than_a_shell_allows(lab):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        restart(lab["client"])
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert resource.prlimit(*lab["client"].pids, resource.RLIMIT_NOFILE)[0] == limits[1] > 1024


@pytest.mark.parametrize("turns", range(8))
def test_no_command_runs_after_the_socket_is_closed(tmp_path, turns):
    """However far a client had got, from waiting to be accepted to the middle of its command."""
    path, ran = tmp_path / "as.sock", []

    async def main():
        async def status():
            await closed.wait()
            ran.append("late")

        closed = asyncio.Event()
        async with control_socket.serving(path, {"status": status}):
            client = connected(path)
            client.sendall(b'["status", {}]\n')
            for _ in range(turns):
                await asyncio.sleep(0)
        closed.set()
        with client:
            for _ in range(16):
                await asyncio.sleep(0)

    asyncio.run(main())
    assert not ran
