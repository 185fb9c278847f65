"""The shipped jails, with the real fail2ban, sshd and nginx.

The servers run in a mount namespace of their own, in which the only accounts are made up.
"""

import base64
import http.client
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import pytest

from apnactl.lab import probes
from apnactl.lab.probes import ask
from apnactl.lab.waiting import eventually
from apnactl.runtime.shipped import shipped
from tests.support.labs import (
    NAME,
    TWO_AS,
    link,
    repeating,
    run_on,
    running,
    tool,
)

PASSWORD = "made up"
# From `openssl passwd -5`.
HASH = "$5$madeup$560OINJ9NaCvDXJLJL78qVbyA3qeKSo15J9JNPJtHe."

CALLERS = {"honest": "10.0.1", "web-guesser": "10.0.2", "ssh-guesser": "10.0.3"}
TOPOLOGY = TWO_AS.replace('inside = ["inside"]', 'inside = ["inside", "in0", "in1", "in2"]', 1)
for number, (name, network) in enumerate(CALLERS.items()):
    TOPOLOGY += f'[nodes.{name}]\nrole = "host"\nsubscriber_of = "router-a"\n'
    TOPOLOGY += link(f"{name} eth0 {network}.2/24", f"router-a in{number} {network}.1/24")

FILES = {
    "passwd": "root:x:0:0::/:/bin/sh\nsshd:x:900:900::/:/bin/false\n"
    "nobody:x:65534:65534::/:/bin/false\nalice:{hash}:901:901::/:/bin/sh",
    "htpasswd": "alice:{hash}",
    "index.html": "hello",
    "askpass": '#!/bin/sh\necho "$PASSWORD"',
    "sshd_config": "HostKey {here}/key\nPidFile none\nUsePAM no",
    "nginx.conf": """
        daemon off; master_process off; pid /run/nginx.pid; events {{}}
        http {{
            access_log {here}/access.log;
            client_body_temp_path /run; proxy_temp_path /run; fastcgi_temp_path /run;
            uwsgi_temp_path /run; scgi_temp_path /run;
            server {{
                listen [::]:80 ipv6only=off; root {here};
                auth_basic test; auth_basic_user_file {here}/htpasswd;
            }}
        }}""",
    "fail2ban/fail2ban.local": "[Definition]\nlogtarget = {here}/fail2ban.log\ndbfile = :memory:\n"
    "socket = {here}/fail2ban.sock\npidfile = {here}/fail2ban.pid",
    "fail2ban/action.d/apna.local": "[Init]\napnactl = apnactl",
    "fail2ban/jail.d/apna.local": "[DEFAULT]\nsyslog_authpriv = {here}/auth.log\n"
    "nginx_access_log = {here}/access.log\n[sshd]\nenabled = false\n"
    "[apna-sshd]\nenabled = true\n[apna-nginx]\nenabled = true",
    "auth.log": "",
    "access.log": "",
    "dev/null": "",
}
CONFINED = (
    "mount --bind passwd /etc/passwd && mount --bind /dev/null dev/null && mount --rbind dev /dev"
    ' && mount -t tmpfs -o mode=755 run /run && mkdir /run/sshd && exec "$@"'
)


@pytest.fixture(scope="module")
def lab():
    with running(TOPOLOGY) as up:
        yield up


@pytest.fixture
def site(lab):
    """Runs the two servers and fail2ban on the node `server`."""
    with ExitStack() as stack:
        here = Path(stack.enter_context(TemporaryDirectory()))
        stock = Path(tool("fail2ban-server")).parent.parent / "debian/fail2ban/etc/fail2ban"
        for source in (stock, shipped("deploy") / "fail2ban"):
            shutil.copytree(source, here / "fail2ban", dirs_exist_ok=True)
        (here / "dev").mkdir()
        for name, text in FILES.items():
            (here / name).write_text(text.format(here=here, hash=HASH) + "\n" * bool(text))
        (here / "askpass").chmod(0o700)
        subprocess.run([tool("ssh-keygen"), "-qN", "", "-ted25519", "-f", here / "key"], check=True)
        stack.enter_context(syslog(stack, here))

        def start(*command):
            words = probes.command_on(lab, "server", *map(str, command))
            process = stack.enter_context(subprocess.Popen(words, cwd=here))
            stack.callback(process.terminate)

        start("sh", "-c", CONFINED, "-", tool("sshd"), "-Df", here / "sshd_config")
        start(
            "sh",
            "-c",
            CONFINED,
            "-",
            tool("nginx"),
            "-e",
            here / "error.log",
            "-c",
            here / "nginx.conf",
        )
        start(tool("fail2ban-server"), "-f", "-c", here / "fail2ban", "start")
        log = here / "fail2ban.log"
        eventually(lambda: log.exists() and log.read_text().count("' started") == 2)
        eventually(lambda: "Server listening" in (here / "auth.log").read_text())
        eventually(lambda: get(lab["server"], "127.0.0.1") == 401)
        yield SimpleNamespace(here=here, log=log)
        assert "ERROR" not in log.read_text(), log.read_text()


def syslog(stack, here):
    """Writes what sshd sends to its /dev/log into a file, as a syslog daemon would."""
    listener = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    listener.bind(str(here / "dev/log"))
    listener.settimeout(0.05)

    def copy(_):
        with suppress(TimeoutError), (here / "auth.log").open("a") as log:
            print(re.sub(r"^<\d+>(.{15})", r"\1 server", listener.recv(4096).decode()), file=log)

    return repeating(copy, 0)


def get(node, address=None, login=None, **headers):
    """Returns the status of one request on a new connection, or None if there is no answer."""
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    address = address or ask(node, "resolve", name=NAME)["address"]
    client = http.client.HTTPConnection(address, timeout=15)
    with node.entered(), closing(client), suppress(OSError):
        client.request("GET", "/", headers=headers)
        return client.getresponse().status


def ssh(lab, site, node, password):
    options = "StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "PubkeyAuthentication=no"
    asking = {"SSH_ASKPASS": str(site.here / "askpass"), "SSH_ASKPASS_REQUIRE": "force"}
    done = run_on(
        lab,
        node,
        *(tool("ssh"), "-nF/dev/null", "-oNumberOfPasswordPrompts=1"),
        *(f"-o{it}" for it in options),
        *(f"alice@{NAME}", "echo hello"),
        env=os.environ | asking | {"PASSWORD": password},
    )
    return done.stdout + done.stderr


def shutoffs_of(node):
    return len(ask(node, "status")["recent_shutoffs"])


def test_an_ssh_guesser_is_locked_out_and_a_neighbour_who_mistypes_once_is_not(lab, site):
    for node, count in (("client", 1), *(("ssh-guesser", n) for n in (1, 2, 3))):
        assert "hello" not in ssh(lab, site, node, "wrong")
        eventually(lambda node=node, count=count: shutoffs_of(lab[node]) == count)
    eventually(lambda: "connect to host" in ssh(lab, site, "ssh-guesser", PASSWORD))
    assert ask(lab["ssh-guesser"], "status")["blocks"]
    assert "hello" in ssh(lab, site, "client", PASSWORD)


def test_a_web_guesser_is_locked_out_whatever_it_puts_into_the_log(lab, site):
    guesser, honest = lab["web-guesser"], lab["honest"]
    assert (get(honest), get(honest, login=f"alice:{PASSWORD}")) == (401, 200)
    assert get(lab["server"], "127.0.0.2", "alice:wrong") == 401
    assert get(lab["server"], lab["server"].addresses["eth0"], "alice:wrong") == 401
    innocent = probes.report(lab["server"], "host", "callers")[-1]["address"]
    line = f'{innocent} - alice [{time.strftime("%d/%b/%Y:%H:%M:%S %z")}] "GET /" 401 1'
    logins = "alice:wrong", f"$(touch made)`touch made`\n{innocent} - x [:wrong", 'a" b:wrong'
    for count, login in enumerate(logins, 1):
        assert get(guesser, login=login, Referer=line) == 401
        eventually(lambda count=count: shutoffs_of(guesser) == count)
    eventually(lambda: get(guesser, login=f"alice:{PASSWORD}") is None)
    assert get(honest, login=f"alice:{PASSWORD}") == 200
    assert (shutoffs_of(honest), site.log.read_text().count(" Ban ")) == (0, 3)
    assert not (site.here / "made").exists()
